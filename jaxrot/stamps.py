"""A stamp shows whether code has changed. It is a hash of the program that JAX exports for it.

JAX finds a compiled program by the classes of its arguments. After `%autoreload`, or a change to a
helper or a global, the class is the same, and JAX would run the old code. So the user's code is
stamped afresh at each call, and JAX reuses only what it made under the same stamps.
"""

import contextlib
import functools
import hashlib
import pickle
import random
import time
import uuid
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxrot.backend import forms, jax_releases

_UNIQUE = "unique:"
_GENERATORS: list[Callable[[], Any]] = [
    functools.partial(np.random.get_state, legacy=False),
    random.getstate,
]

_running = jax.make_user_context(())  # JAX adds its value to the key of each of its caches
_seen_twice: set[str] = set()


def running(*stamps: Hashable) -> contextlib.AbstractContextManager[None]:
    """Let this thread reuse only what JAX made under the same stamps. Empty ones do not count."""
    return _running((*_running.value, *filter(None, stamps)))


def unique() -> str:
    """Make a stamp that equals no other, for code that has not been exported."""
    return _UNIQUE + uuid.uuid4().hex[:16]


def is_unique(stamp: str) -> bool:
    """Tell whether a stamp is from `unique`."""
    return stamp.startswith(_UNIQUE)


def in_one_form() -> contextlib.AbstractContextManager[None]:
    """Trace in the form that stamps are of, on any device. With no branches, it is the quicker."""
    return forms.using(accelerator=True)


def scalar(dtype: Any) -> Any:
    """Make an argument that stands for one number of this kind."""
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(dtype))


def stamp(function: Callable[..., Any], *args: Any, whose: str, instead: str) -> str:
    """Stamp a function as it now stands, with every helper, global and constant that it reads.

    Only the shapes and dtypes of `args` count. If it draws from outside JAX, the ValueError says
    `whose` code that is, and what to do `instead`.
    """
    export = functools.partial(_export_and_hash, function, args)
    before = list(map(_state_of, _GENERATORS))
    found = export()
    moved = [x for x, state in zip(_GENERATORS, before, strict=True) if _state_of(x) != state]
    # A drawn number is a constant of the program. One that only steers an `if` may not show there.
    is_unsteady = found and found not in _seen_twice and export() != found
    if is_unsteady or any(_is_moved_by(export, generator) for generator in moved):
        raise ValueError(
            f"{whose} takes numbers from outside JAX, as from np.random or random. They would be "
            f"drawn only once, and all seeds and steps would share them: {instead}"
        )
    _seen_twice.add(found)
    return found or unique()


def _export_and_hash(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    """Hash the function's program for a CPU. Empty if it cannot be exported."""

    def afresh(*args: Any) -> Any:
        # No earlier trace is reused. With jit disabled none is kept, but each `scan` is unrolled.
        with running(object()), jax.disable_jit(), in_one_form():
            return function(*args)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    try:
        with jax.disable_jit(False), jax_releases.without_mesh():
            exported = jax_releases.export_for_cpu(afresh, *shapes)
    except Exception:  # such as a callback. If it is a fault of the code, the run will show it
        return ""
    used = exported.module_kept_var_idx  # the program leaves out the arguments that it ignores
    return hashlib.sha256(f"{used}{jax_releases.program_text(exported)}".encode()).hexdigest()[:16]


def _state_of(generator: Callable[[], Any]) -> bytes:
    return pickle.dumps(generator())


def _is_moved_by(work: Callable[[], Any], generator: Callable[[], Any]) -> bool:
    """Tell whether a generator moves during the work and rests between: other threads draw too."""
    for turn in range(1, 7):
        before, began = _state_of(generator), time.perf_counter()
        work()
        after = _state_of(generator)
        if after == before:
            return False
        time.sleep(turn * (time.perf_counter() - began))  # ever longer, so that no rhythm fits
        if _state_of(generator) != after:
            return False
    return True
