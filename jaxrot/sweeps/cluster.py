"""The command line's connection to a Dask scheduler."""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from jaxrot.core.pytrees import PytreeDataclass, user_classes

_CONNECT_SECONDS = 10


def _unpack_and_call(packed: bytes) -> Any:
    return pickle.loads(packed)()


class _Packing(Executor):
    """Packs each call itself, because Dask would send a module's classes only by name."""

    def __init__(self, inner: Executor, pack: Callable[[Any], bytes]) -> None:
        self.inner, self.pack = inner, pack

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self.inner.submit(
            _unpack_and_call, self.pack(functools.partial(function, *args, **kwargs))
        )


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
        yield _Packing(client.get_executor(pure=False), cloudpickle.dumps)
