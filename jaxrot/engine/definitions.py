"""What a policy and an environment are: the programs that they trace to, with their constants.

A trace covers helpers, globals and closures, needs no source, and ignores comments and names.
"""

import functools
import re
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.core import draws, forms, labels, revisions, settings
from jaxrot.core.descriptions import ADDRESS, array_digest, digest
from jaxrot.core.pytrees import PytreeDataclass, is_built_in, with_array_leaves
from jaxrot.engine import loops
from jaxrot.env import Env
from jaxrot.policies.base import Policy
from jaxrot.rules import Action, pull, reset

# Read on import, because files may change under a running process. A checkout has no new number.
_PACKAGE = digest(
    sorted(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("[!.]*.py"))
)
_PLACEMENT = re.compile("^name$|sharding|layout|mesh")  # parameters that change no number


class Definition(NamedTuple):
    """Hashes of all the code behind a run. They can be compared only under the same `toolchain`."""

    toolchain: str  # jaxrot and JAX
    environment: str
    policy: str

    def __str__(self) -> str:
        return "-".join(self)

    @classmethod
    def parse(cls, text: str) -> "Definition":
        """A run of format 1 has none, which reads as three empty hashes."""
        return cls(*(text.split("-") if text else ("", "", "")))


class Program(NamedTuple):
    """Hashes of the traces of a policy and an environment, with their parameters as arguments."""

    start: str
    step: str  # the same at horizons whose states have one shape
    environment: str
    reads_host: bool  # whether the user's Python gives it values as it runs, which no trace shows
    occasion: str  # set if it calls that Python at all: a compiled program holds the old function
    built_in: bool  # whether all of it is jaxrot's, unedited, so that its classes say what it is

    def _tagged(self, trace: str) -> AbstractContextManager[None]:
        return revisions.tagged(0 if self.built_in else (trace, self.environment, self.occasion))

    def starting(self) -> AbstractContextManager[None]:
        """Where its start may be traced and compiled."""
        return self._tagged(self.start)

    def stepping(self) -> AbstractContextManager[None]:
        """Where its main loop may be."""
        return self._tagged(self.step)

    def define(self, policy: Policy, env: Env) -> Definition:
        """Its definition with the parameters of these, which traced to it."""

        def with_values(part: PytreeDataclass, *traces: str) -> str:
            return digest([*traces, *map(array_digest, jax.tree.leaves(with_array_leaves(part)))])

        hashes = with_values(env, self.environment), with_values(policy, self.start, self.step)
        return Definition(digest([_PACKAGE, jax.__version__]), *hashes)


def _words(value: Any, callbacks: list[bool]) -> Iterator[str]:
    """A jaxpr, or a parameter of one of its operations, as text with no names or addresses."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _words(item, callbacks)
    elif hasattr(value, "eqns"):
        yield from map(array_digest, getattr(value, "consts", ()))
        yield from _operations(getattr(value, "jaxpr", value), callbacks)
    elif isinstance(value, np.ndarray | jax.Array):
        yield array_digest(value)
    elif hasattr(value, "callback_func") and not is_built_in(value.callback_func):
        callbacks.append(True)
        functions = revisions.functions_in([value.callback_func])
        yield digest(labels.contents([function.__code__ for function in functions]))
    elif not callable(value):  # the others are rules for `grad` and `vmap`
        yield ADDRESS.sub("", repr(value))


def _operations(jaxpr: Any, callbacks: list[bool]) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> str:
        if hasattr(variable, "val"):
            return f"{variable.aval.dtype}:{array_digest(variable.val)}"
        kind = [getattr(variable.aval, name, None) for name in ("dtype", "shape")]
        return f"{numbers.setdefault(variable, len(numbers))}:{kind}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for operation in jaxpr.eqns:
        primitive = operation.primitive.name
        if primitive.startswith(("debug_", "io_callback")) and not operation.outvars:
            callbacks.append(False)
            continue
        yield primitive
        if primitive.startswith(("random_", "threefry")):  # this setting acts only on lowering
            yield str(jax.threefry_partitionable.value)
        for parameter, value in sorted(operation.params.items()):
            if not _PLACEMENT.search(parameter):
                yield from _words(value, callbacks)
        yield from map(name, [*operation.invars, *operation.outvars])
    yield from map(name, jaxpr.outvars)


class _Trace(NamedTuple):
    hash: str
    callbacks: list[bool]  # for each call to the user's Python, whether it returns anything
    shapes: Any  # of its results


@functools.lru_cache(1024)
def _traces(key: Any) -> list[_Trace]:
    return []


def _trace(tag: Hashable, function: Callable[..., Any], *args: Any, **fixed: Any) -> _Trace:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    found = _traces((tag, function, structure, shapes, *fixed.values(), settings.stamp()))
    if not found:
        with revisions.tagged(tag):
            make = jax.make_jaxpr(functools.partial(function, **fixed), return_shape=True)
            jaxpr, results = make(*args)
        callbacks: list[bool] = []
        text = digest(list(_words(jaxpr, callbacks)))
        found.append(_Trace(text, callbacks, results))
    return found[0]


def _start(policy: Policy, word: Array, rho: Array, best: Array, horizon: int) -> Any:
    key = draws.as_key(jnp.stack([word, word]))
    return loops.init(policy, key, rho, best, horizon)


def _step(policy: Policy, state: Any, t: Array, reward: Array) -> Any:
    action = loops.select(policy, state, t)
    return action, policy.update(state, t, action, reward)


def _pull(env: Env, word: Array, t: Array, action: Action, random: draws.Draws) -> Any:
    return pull(env, (word, word), reset(env, 1), t, action, random)


def _scalar(dtype: Any) -> Any:
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(dtype))


def trace(policy: Policy, env: Env, horizon: int, occasion: str | None = None) -> Program:
    """The program of the present code. The user's is traced anew on each `occasion`."""
    policy, env = with_array_leaves(policy), with_array_leaves(env)
    occasion = occasion or uuid.uuid4().hex
    for_policy, for_env = (
        occasion if revisions.has_user_code(part) else revisions.revision(part)
        for part in (policy, env)
    )
    number, t, flag, word = map(_scalar, (float, np.int32, bool, np.uint32))
    with jax.disable_jit(False), forms.using(False):
        start = _trace(for_policy, _start, policy, word, number, number, horizon=horizon)
        step = _trace(for_policy, _step, policy, start.shapes, t, number)
        action, random = Action(t, flag), draws.Draws(number, number, number)
        game = _trace(for_env, _pull, env, word, t, action, random)
    first = digest([start.hash, int(policy._padded_slots(horizon))])
    callbacks = start.callbacks + step.callbacks + game.callbacks
    calls = any(callbacks), occasion if callbacks else ""
    return Program(first, step.hash, game.hash, *calls, built_in=for_policy == for_env == 0)
