"""Notice code that takes numbers from outside JAX, as from `np.random`.

JAX runs a method once, to trace it, and keeps whatever NumPy gave it then as a constant. Every seed
and step then shares that one draw, and the next trace has another.
"""

import functools
import pickle
import random
import uuid
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxrot.parameters import revisions
from jaxrot.parameters.pytrees import PytreeDataclass, with_array_leaves


def warning(whose: str, instead: str) -> str:
    """What to tell the user of code that `is_impure`."""
    return (
        f"{whose} takes numbers from outside JAX, as from np.random. They are drawn only once, so "
        f"all seeds and steps share them, and one key gives other results each time: {instead}"
    )


def is_impure(
    part: PytreeDataclass, revision: Hashable, fingerprint: Callable[..., Any], *args: Hashable
) -> bool:
    """Whether two traces of a user's part differ, or both draw from a global generator.

    `fingerprint(part, tag, *args)` traces it. The answer is kept for this `revision` of the code.
    """
    if not revisions.has_user_code(part):
        return False
    leaves, structure = jax.tree.flatten(part := with_array_leaves(part))
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    if not (answer := _answers((revision, structure, shapes, args))):
        answer.append(_traces_are_impure(lambda: fingerprint(part, uuid.uuid4().hex, *args)))
    return answer[0]


@functools.lru_cache(1024)
def _answers(question: Hashable) -> list[bool]:
    return []


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))  # noqa: NPY002


def _traces_are_impure(trace_anew: Callable[[], Any]) -> bool:
    # A draw that only steers a Python `if` often leaves two traces alike, but moves its generator.
    try:
        before = _global_generators()
        first, between = trace_anew(), _global_generators()
        second, after = trace_anew(), _global_generators()
    except Exception:  # the run itself will show the fault
        return False
    return first != second or before != between != after
