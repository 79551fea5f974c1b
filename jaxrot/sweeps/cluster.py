"""Tiles on a Dask cluster."""

import contextlib
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from jaxrot.core.pytrees import PytreeDataclass, user_classes

_CONNECT_SECONDS = 10


class _Call:
    """Unpickling this makes the call."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self.call


class DaskExecutor(Executor):
    """Sends each call as bytes. Dask would unpack it early, and a worker that cannot would die."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        import cloudpickle

        return self.inner.submit(pickle.loads, cloudpickle.dumps(_Call(function, *args)), **kwargs)


def adapted(executor: Executor | None) -> Executor | None:
    """The executor, wrapped if it is Dask's."""
    from_dask = type(executor).__module__.partition(".")[0] == "distributed"
    return DaskExecutor(executor) if from_dask else executor


@contextlib.contextmanager
def connect(address: str, parts: Iterable[PytreeDataclass]) -> Iterator[Executor]:
    """An executor whose workers need no copy of the modules that define the user's `parts`."""
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install jaxrot with its cluster extra") from None
    for part in parts:
        for cls in user_classes(part):
            cloudpickle.register_pickle_by_value(sys.modules[cls.__module__])
    with Client(address, timeout=_CONNECT_SECONDS) as client:
        yield client.get_executor(pure=False)
