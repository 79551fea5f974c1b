"""Remember what is slow to work out, such as a compiled program."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


@dataclasses.dataclass
class _Answer:
    lock: Any = dataclasses.field(default_factory=threading.Lock)
    is_known: bool = False
    value: Any = None


class Memo:
    """Like `functools.lru_cache`, where the key is not the arguments themselves.

    Threads that ask the same question at once work it out only once.
    """

    def __init__(self, size: int | None = None) -> None:
        """It keeps the last `size` answers, and by default all."""
        self._answer_to = functools.lru_cache(size)(lambda key: _Answer())
        self._lock = threading.Lock()

    def get(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """What `work_out` returned for this key. An error is not remembered."""
        with self._lock:
            answer = self._answer_to(key)
        with answer.lock:
            if not answer.is_known:
                answer.value, answer.is_known = work_out(), True
        return answer.value


def signature(arguments: Any) -> Hashable:
    """What `jit` tells arguments apart by: their structure, and each array's shape and dtype."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((x.shape, x.dtype) for x in leaves)
