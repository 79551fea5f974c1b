"""The one way in which jaxrot knows that code has changed: trace it, and hash the program.

JAX finds a compiled program by the classes of its arguments. After `%autoreload`, or a change to a
helper or a global, the class is the same, and JAX would run the old code. So the user's methods are
traced afresh, and JAX reuses only what it made under the same fingerprint.

A fingerprint fails closed: code that it cannot read in full is never taken to be unchanged.
"""

import contextlib
import functools
import pickle
import random
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.backend import forms, settings
from jaxrot.backend.memo import Memo, signature
from jaxrot.parameters.pytrees import PytreeDataclass, with_array_leaves
from jaxrot.provenance import callbacks, jaxprs
from jaxrot.provenance.authors import is_unedited_built_in
from jaxrot.provenance.descriptions import digest

# JAX adds the value of this context to the key of each of its caches.
_in_jax_cache_keys = jax.make_user_context(())


class Fingerprint(NamedTuple):
    """What some methods of a policy or an environment do, whatever its traced parameters are."""

    hash: str  # of what decides their results; the same in every process
    cache_key: Hashable  # equal if a compiled program can be reused; None for built-in code
    results: Any = None  # their shapes and dtypes
    unreadable: bool = False  # whether the hash lacks a part of the program
    reads_host: bool = False  # whether a callback gives it values, which no hash shows
    impure: bool = False  # whether it takes numbers from outside JAX, as from `np.random`


def reusing_only(*fingerprints: Fingerprint) -> AbstractContextManager[None]:
    """In this thread, JAX reuses only what it traced and compiled for the same fingerprints."""
    return _in_jax_cache_keys(tuple(x.cache_key for x in fingerprints if x.cache_key is not None))


def reusing_nothing() -> AbstractContextManager[None]:
    """In this thread, JAX traces everything afresh, the user's own `jit` functions too."""
    return _in_jax_cache_keys(object())


class Snapshot:
    """The code as it stands for one call or one sweep. Each piece of it is traced only once."""

    _built_in = Memo(size=1024)  # that code cannot change, so all snapshots share it

    def __init__(self, quick: bool = False) -> None:
        """A `quick` one may reuse what JAX has kept of its own functions: see `_take_users`."""
        self._users, self._quick = Memo(), quick

    def fingerprint(
        self, function: Callable[..., Any], part: PytreeDataclass, *args: Any, **static: Any
    ) -> Fingerprint:
        """Of `function(part, *args, **static)`, for arguments of these shapes and dtypes."""
        args, call = (with_array_leaves(part), *args), functools.partial(function, **static)
        key = function, signature(args), *static.values(), settings.settings_version()
        if is_unedited_built_in(part):
            # With no key of its own, built-in code shares JAX's caches, and so compiles sooner.
            return self._built_in.get(
                key, lambda: _take(call, args).fingerprint._replace(cache_key=None)
            )
        return self._users.get(key, lambda: _take_users(call, args, type(part), self._quick))


def for_one_call(
    part: PytreeDataclass, take: Callable[[Snapshot], Sequence[Fingerprint]]
) -> Sequence[Fingerprint]:
    """The fingerprints that `take` takes of a part, or none where they are not needed.

    Built-in code needs none. Nor does any code while `jit` is disabled, as JAX then keeps nothing.
    """
    if is_unedited_built_in(part) or settings.jit_is_disabled():
        return []
    with contextlib.suppress(Exception):  # the call itself will show the fault
        return take(Snapshot(quick=True))
    return [Fingerprint(hash="", cache_key=object(), unreadable=True)]


def scalar(dtype: Any) -> Any:
    """An argument that stands for one number of this kind."""
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(dtype))


def impurity_warning(whose: str, instead: str) -> str:
    """What to tell the user of code that is `impure`."""
    return (
        f"{whose} takes numbers from outside JAX, as from np.random. They are drawn only once, so "
        f"all seeds and steps share them, and one key gives other results each time: {instead}"
    )


class _Taken(NamedTuple):
    fingerprint: Fingerprint
    moved_generator: bool  # NumPy's or Python's global one
    may_be_stale: bool  # unless JAX was `reusing_nothing`


def _take(function: Callable[..., Any], args: tuple[Any, ...]) -> _Taken:
    generators = _global_generators()
    with jax.disable_jit(False), forms.using(accelerator=False):
        # To JAX, a new `partial` is a function that it has not traced before.
        jaxpr, results = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    reading = jaxprs.read(jaxpr)
    givers = [callback.function for callback in reading.callbacks if callback.gives_values]
    of_results = digest([reading.arithmetic, *map(callbacks.code_hash, givers)])
    held = tuple(callbacks.identity(callback.function) for callback in reading.callbacks)
    fingerprint = Fingerprint(
        hash=of_results,
        cache_key=object() if reading.unreadable else (of_results, digest(reading.prints), held),
        results=results,
        unreadable=reading.unreadable,
        reads_host=bool(givers),
    )
    return _Taken(
        fingerprint=fingerprint,
        moved_generator=_global_generators() != generators,
        may_be_stale=reading.has_users_subprogram,
    )


_pure_programs: set[tuple[type, str]] = set()  # by class and hash


def _take_users(
    function: Callable[..., Any], args: tuple[Any, ...], cls: type, quick: bool
) -> Fingerprint:
    """Trace the user's code as often as it takes to be sure of it."""

    def is_familiar(taken: _Taken) -> bool:
        return (cls, taken.fingerprint.hash) in _pure_programs and not taken.moved_generator

    def take_afresh() -> _Taken:
        with reusing_nothing():
            return _take(function, args)

    # Tracing `jax.numpy` afresh is slow, and JAX never frees what it has traced. That would add up
    # in a loop over `simulate`.
    if quick and is_familiar(taken := _take(function, args)) and not taken.may_be_stale:
        return taken.fingerprint

    first = take_afresh()
    if is_familiar(first):
        return first.fingerprint

    # JAX keeps whatever NumPy gave a method during tracing as a constant, so two programs of impure
    # code differ. A draw that only steers a Python `if` may not show, but it moves its generator.
    second = take_afresh()
    both_drew = first.moved_generator and second.moved_generator
    if first.fingerprint.hash != second.fingerprint.hash or both_drew:
        return first.fingerprint._replace(impure=True)
    _pure_programs.add((cls, first.fingerprint.hash))
    return first.fingerprint


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))  # noqa: NPY002
