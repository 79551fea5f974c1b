"""Send tiles to other processes: a Dask cluster, or a pool.

Both can fail by hanging. A forked copy of JAX never finishes, a Dask worker dies over a tile that
it cannot unpack, and Dask's futures may outlive their scheduler. Each becomes an error here.
"""

import contextlib
import logging
import multiprocessing
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import cloudpickle
import jax

from jaxrot.backend import machine

_USE_SPAWN = 'make it with mp_context=multiprocessing.get_context("spawn")'
# With any of these, the user has said how much of a GPU's memory a process takes.
_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)
_CONNECT_SECONDS = 10
# These write pages when a scheduler dies.
_LOGGERS = "distributed", "distributed.client", "tornado.application", "asyncio"
_ASK_SECONDS, _ANSWER_SECONDS = 3, 40  # how often a scheduler is asked, and how long it may take


class ClusterError(ConnectionError):
    """The scheduler has gone."""


class _Call:
    """A call that is made when it is unpickled."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self.call


def is_remote(executor: Executor | None) -> bool:
    """Tell whether calls may leave this process."""
    return not isinstance(executor, ThreadPoolExecutor | None)


def submit(executor: Executor, function: Callable[..., Any], *args: Any) -> Future[Any]:
    """Submit a call. It leaves this process as cloudpickle's bytes, which can hold a `lambda`.

    Unpacking them is the call itself, as a worker dies of a call that it cannot unpack.
    """
    if is_remote(executor):
        return executor.submit(pickle.loads, cloudpickle.dumps(_Call(function, *args)))
    return executor.submit(function, *args)


class DaskExecutor(Executor):
    """Dask's executor, with a check that its scheduler is still there."""

    def __init__(self, inner: Any) -> None:
        self.inner, self._client = inner, inner._client
        self._address = getattr(self._client.scheduler, "address", "")
        self._asked, self._has_workers = time.monotonic(), True

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._client.status != "running":
            raise self.lost()
        return self.inner.submit(function, *args, **kwargs)

    def lost(self) -> ClusterError:
        return ClusterError(f"the Dask scheduler {self._address} has gone, or does not answer")

    def workers(self) -> int:
        """Ask the scheduler how many workers it has."""
        try:
            ask = self._client.scheduler.ncores
            return len(self._client.sync(ask, callback_timeout=_ANSWER_SECONDS))
        except Exception as error:  # Dask has many kinds for a lost connection
            raise self.lost() from error

    def check(self, say: Callable[[str], None]) -> None:
        """Ask the scheduler now and then if it is there: without it, futures may never end."""
        if self._client.status != "running":
            raise self.lost()
        if time.monotonic() > self._asked + _ASK_SECONDS:
            workers = self.workers()
            if self._has_workers and not workers:
                say(f"jaxrot: waiting for a worker to join the Dask scheduler {self._address}")
            self._asked, self._has_workers = time.monotonic(), bool(workers)


def count_workers(executor: Executor | None) -> int:
    """Count an executor's present workers. One that does not say has 1."""
    if isinstance(executor, DaskExecutor):
        return max(1, executor.workers())
    return getattr(executor, "_max_workers", 1)


def would_share_a_device(executor: Executor | None) -> bool:
    """Tell whether it is a pool of processes that would each claim the same device's memory."""
    if not isinstance(executor, ProcessPoolExecutor) or count_workers(executor) == 1:
        return False
    may_pick_a_gpu = getattr(executor, "_initializer", None) is not None
    return not (may_pick_a_gpu or any(name in os.environ for name in _MEMORY_VARIABLES))


def refuse_if_forking(executor: Executor) -> None:
    """Refuse a pool that forks, because a forked copy of JAX hangs."""
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork":
        raise ValueError(f"this pool forks, which JAX does not survive: {_USE_SPAWN}")


def refuse_if_forked() -> None:
    """Refuse to work if a fork server has passed JAX on to this worker without its threads."""
    jax.local_devices()  # if the back end starts only now, so do its threads
    if multiprocessing.parent_process() and machine.has_only_python_threads():
        raise ValueError(
            "this pool's workers were forked after JAX had started, as by a key at the top of the "
            f"script, and would hang: {_USE_SPAWN}"
        )


def adapted(executor: Executor | None) -> Executor | None:
    """Wrap the executor if it is Dask's."""
    from_dask = type(executor).__module__.partition(".")[0] == "distributed"
    return DaskExecutor(executor) if from_dask and hasattr(executor, "_client") else executor


@contextlib.contextmanager
def connect(address: str, modules: Iterable[str]) -> Iterator[Executor]:
    """An executor whose workers need no copy of these modules of the user's."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install jaxrot with its cluster extra") from None
    for module in modules:
        cloudpickle.register_pickle_by_value(sys.modules[module])
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    with Client(address, timeout=_CONNECT_SECONDS) as client:
        yield client.get_executor(pure=False)
