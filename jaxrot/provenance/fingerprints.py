"""The one way in which jaxrot knows that code has changed: trace it, and hash the program.

JAX finds a compiled program by the classes of its arguments. After `%autoreload`, or a change to a
helper or a global, the class is the same, and JAX would run the old code. So the user's methods are
traced again, and JAX reuses only what it made under the same fingerprint.

A fingerprint fails closed: code that it cannot read in full is never taken to be unchanged.
"""

import contextlib
import functools
import pickle
import random
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from types import CodeType, FrameType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import rules
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.memo import Memo, signature
from jaxrot.measures import Measure, Step
from jaxrot.parameters.pytrees import PytreeDataclass, with_array_leaves
from jaxrot.provenance import callbacks, jaxprs
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.descriptions import digest

# JAX adds the value of this context to the key of each of its caches.
_in_jax_cache_keys = jax.make_user_context(())

_LIBRARIES = {"jaxrot", "jax", "jaxlib", "chex", "numpy", "ml_dtypes", *sys.stdlib_module_names}


class Fingerprint(NamedTuple):
    """A hash of some methods of a policy or an environment, whatever its traced parameters are."""

    hash: str  # of what decides their results; the same in every process
    cache_key: Hashable  # equal if a compiled program can be reused; None for built-in code
    results: Any = None  # their shapes and dtypes
    unreadable: bool = False  # whether the hash lacks a part of the program
    reads_host: bool = False  # whether a callback gives it values, which no hash shows
    impure: bool = False  # whether it takes numbers from outside JAX, as from `np.random`


def reusing_only(*fingerprints: Fingerprint) -> AbstractContextManager[None]:
    """Let this thread reuse only what JAX traced and compiled for the same fingerprints."""
    return _in_jax_cache_keys(tuple(x.cache_key for x in fingerprints if x.cache_key is not None))


def reusing_nothing() -> AbstractContextManager[None]:
    """Make JAX trace everything afresh in this thread, the user's own `jit` functions too."""
    return _in_jax_cache_keys(object())


class Snapshot:
    """The code as it stands for one call or one sweep. Each piece of it is traced only once."""

    _built_in = Memo(size=1024)  # that code cannot change, so all snapshots share it

    def __init__(self) -> None:
        self._taken = Memo()

    def fingerprint(
        self, function: Callable[..., Any], part: PytreeDataclass, *args: Any, **static: Any
    ) -> Fingerprint:
        """Fingerprint `function(part, *args, **static)`, for such shapes and dtypes."""
        args, call = (with_array_leaves(part), *args), functools.partial(function, **static)
        key = function, signature(args), *static.values(), settings.settings_version()

        def take() -> Fingerprint:
            if has_user_code(part):
                return _of_user_code(call, args, type(part))
            # With no key of its own, built-in code shares JAX's caches, and so compiles sooner.
            return self._built_in.get(key, lambda: _of_trace(call, args)._replace(cache_key=None))

        return self._taken.get(key, take)

    def of_measure(self, measure: Measure) -> Fingerprint:
        """Fingerprint a measure. Any fault of its function is raised here."""
        key = measure, settings.settings_version()
        return self._taken.get(key, lambda: _of_user_code(measure, (_any_step(),), Measure))


def for_one_call(
    part: PytreeDataclass, take: Callable[[Any, Snapshot], Sequence[Fingerprint]]
) -> Sequence[Fingerprint]:
    """Return the fingerprints that `take` takes of a part, or none where they are not needed.

    Built-in code needs none. Nor does any code while `jit` is disabled, as JAX then keeps nothing.
    """
    if not has_user_code(part) or settings.jit_is_disabled():
        return []
    with contextlib.suppress(Exception):  # the call itself will show the fault
        return take(part, Snapshot())
    return [Fingerprint(hash="", cache_key=object(), unreadable=True)]


def scalar(dtype: Any) -> Any:
    """Make an argument that stands for one number of this kind."""
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(dtype))


def _any_step() -> Step:
    count, number, flag = scalar(int), scalar(float), scalar(bool)
    return Step(
        t=count,
        horizon=count,
        slot=count,
        fresh=flag,
        n=count,
        mean=number,
        reward=number,
        regret=number,
        switched=flag,
    )


def _one_pull(env: rules.Parts, key: Array, t: Array, fresh: Array, random: draws.Draws) -> Any:
    arms, action = rules.reset(env, slots=1), rules.Action(fresh=fresh)
    with forms.using(accelerator=True):  # it has no branches, and so is quicker to trace
        return rules.pull(env, draws.key_words(key), arms, t, action, random)


def of_environment(env: Any, snapshot: Snapshot) -> list[Fingerprint]:
    """Fingerprint an `Env` by one step of the rules, which asks its parts all that a run does."""
    random = draws.Draws(**dict.fromkeys(draws.Draws._fields, scalar(float)))
    key, t, fresh = draws.abstract_key(), scalar(jnp.int32), scalar(bool)
    return [snapshot.fingerprint(_one_pull, env, key, t, fresh, random)]


def impurity_warning(whose: str, instead: str) -> str:
    """Word the warning about code that is `impure`."""
    return (
        f"{whose} takes numbers from outside JAX, as from np.random. They are drawn only once, so "
        f"all seeds and steps share them, and one key gives other results each time: {instead}"
    )


def _of_trace(function: Callable[..., Any], args: tuple[Any, ...]) -> Fingerprint:
    """Trace the function once, with whatever JAX may reuse in this thread."""
    with jax.disable_jit(False), forms.using(accelerator=False):
        # To JAX, a new `partial` is a function that it has not traced before.
        jaxpr, results = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    reading = jaxprs.read(jaxpr)
    givers = [callback.function for callback in reading.callbacks if callback.gives_values]
    of_results = digest([reading.arithmetic, *map(callbacks.code_hash, givers)])
    held = tuple(callbacks.identity(callback.function) for callback in reading.callbacks)
    return Fingerprint(
        hash=of_results,
        cache_key=object() if reading.unreadable else (of_results, digest(reading.prints), held),
        results=results,
        unreadable=reading.unreadable,
        reads_host=bool(givers),
    )


class _Sighting(NamedTuple):
    """The outcome of one watched trace of the user's code."""

    hash: str
    calls: tuple[CodeType, ...] | None  # of the user's functions; None if they were not watched
    drew: bool  # whether it moved NumPy's or Python's global generator


_pure_sightings: dict[type, set[_Sighting]] = {}  # from traces that reused nothing


def _of_user_code(function: Callable[..., Any], args: tuple[Any, ...], cls: type) -> Fingerprint:
    """Trace the user's code as often as it takes to be sure of it."""
    known = _pure_sightings.setdefault(cls, set())

    # JAX never frees what it has traced afresh, which would add up in a loop. So it may first reuse
    # what it has. If that hides a function of the user's, the calls are not those of a fresh trace.
    if known:
        fingerprint, sighting = _watched_trace(function, args)
        if sighting in known and sighting.calls is not None:
            return fingerprint

    with reusing_nothing():
        fingerprint, first = _watched_trace(function, args)
    if first in known:
        return fingerprint

    # JAX keeps whatever NumPy gave a method during tracing as a constant, so two programs of impure
    # code differ. A draw that only steers a Python `if` may not show, but it moves its generator.
    with reusing_nothing():
        _, second = _watched_trace(function, args)
    if first.hash != second.hash or (first.drew and second.drew):
        return fingerprint._replace(impure=True)
    known.add(second._replace(drew=False))
    return fingerprint


def _watched_trace(
    function: Callable[..., Any], args: tuple[Any, ...]
) -> tuple[Fingerprint, _Sighting]:
    generators = _global_generators()
    with _watching_user_calls() as calls:
        fingerprint = _of_trace(function, args)
    return fingerprint, _Sighting(
        hash=fingerprint.hash,
        calls=None if calls is None else tuple(calls),
        drew=_global_generators() != generators,
    )


@functools.cache
def _is_user_module(name: str) -> bool:
    is_generated = name.startswith("namedtuple_")  # where Python puts a named tuple's constructor
    return name.partition(".")[0] not in _LIBRARIES and not is_generated


@contextlib.contextmanager
def _watching_user_calls() -> Iterator[list[CodeType] | None]:
    """List the user's functions that this thread calls. Under a profiler, give None."""
    calls: list[CodeType] = []

    def note(frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and _is_user_module(frame.f_globals.get("__name__") or ""):
            calls.append(frame.f_code)

    if sys.getprofile() is not None:
        yield None
        return
    sys.setprofile(note)
    try:
        yield calls
    finally:
        sys.setprofile(None)


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))  # noqa: NPY002
