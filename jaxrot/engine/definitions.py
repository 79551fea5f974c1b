"""What a policy and an environment are: the programs that they trace to, with their constants.

A trace covers helpers, globals and closures, needs no source, and ignores comments and names.
"""

import uuid
from collections.abc import Hashable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.backend import draws
from jaxrot.edits import fingerprints, purity
from jaxrot.edits.fingerprints import Fingerprint
from jaxrot.engine import loops
from jaxrot.env import Env, impurity_of
from jaxrot.parameters import revisions
from jaxrot.parameters.descriptions import array_digest, digest
from jaxrot.parameters.pytrees import PytreeDataclass, with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.rules import Action, pull, reset

# Read on import, because files may change under a running process. A checkout has no new number.
_PACKAGE = digest(
    sorted(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("[!.]*.py"))
)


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


def _start(policy: Policy, word: Array, rho: Array, best: Array, horizon: int) -> Any:
    key = draws.as_key(jnp.stack([word, word]))
    return loops.init(policy, key, rho, best, horizon)


def _step(policy: Policy, state: Any, t: Array, reward: Array) -> Any:
    action = loops.select(policy, state, t)
    return action, policy.update(state, t, action, reward)


def _start_and_step(policy: Policy, tag: Hashable, horizon: int) -> tuple[Fingerprint, Fingerprint]:
    number, t, word = map(fingerprints.scalar, (float, np.int32, np.uint32))
    start = fingerprints.of(tag, _start, policy, word, number, number, horizon=horizon)
    return start, fingerprints.of(tag, _step, policy, start.shapes, t, number)


def _pull(env: Env, word: Array, t: Array, action: Action, random: draws.Draws) -> Any:
    return pull(env, (word, word), reset(env, 1), t, action, random)


def _game(env: Env, tag: Hashable) -> Fingerprint:
    number, t, flag, word = map(fingerprints.scalar, (float, np.int32, bool, np.uint32))
    action, random = Action(t, flag), draws.Draws(number, number, number)
    return fingerprints.of(tag, _pull, env, word, t, action, random)


def impurities(policy: Policy, env: Env, horizon: int, revision: Hashable) -> list[str]:
    """A warning for each of the two whose traces keep draws from outside JAX."""
    found = impurity_of(env, revision)
    if purity.is_impure(policy, revision, _start_and_step, horizon):
        instead = (
            "keep init's key in the state of a jaxrot.Policy, and draw as in "
            "jax.random.normal(jax.random.fold_in(key, t))"
        )
        found.append(purity.warning(type(policy).__name__, instead))
    return found


def trace(policy: Policy, env: Env, horizon: int, occasion: str | None = None) -> Program:
    """The program of the present code. The user's is traced anew on each `occasion`."""
    policy, env = with_array_leaves(policy), with_array_leaves(env)
    occasion = occasion or uuid.uuid4().hex
    for_policy, for_env = (
        occasion if revisions.has_user_code(part) else revisions.revision(part)
        for part in (policy, env)
    )
    start, step = _start_and_step(policy, for_policy, horizon)
    game = _game(env, for_env)
    first = digest([start.hash, int(policy._padded_slots(horizon))])
    callbacks = start.callbacks + step.callbacks + game.callbacks
    calls = any(callbacks), occasion if callbacks else ""
    return Program(first, step.hash, game.hash, *calls, built_in=for_policy == for_env == 0)
