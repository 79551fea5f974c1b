"""The fingerprints of what a run plays, which decide what must be compiled again."""

import dataclasses
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrot.backend import draws
from jaxrot.engine import loops
from jaxrot.env import Env
from jaxrot.measures import Measures
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.index_policy import IndexPolicy
from jaxrot.provenance import fingerprints, recipes
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.fingerprints import Fingerprint, Snapshot
from jaxrot.provenance.recipes import Code


class Program(NamedTuple):
    """The fingerprints of one policy, at one horizon, in one environment, with its measures."""

    start: Fingerprint
    step: Fingerprint  # the same at horizons whose states have one shape
    environment: Fingerprint
    measures: dict[str, Fingerprint]  # by name

    @classmethod
    def of(
        cls, policy: Policy, env: Env, horizon: int, snapshot: Snapshot, measures: Measures = ()
    ) -> Self:
        start, step = start_and_step(policy, horizon, snapshot)
        (environment,) = fingerprints.of_environment(env, snapshot)
        of_each = of_measures(measures, snapshot)
        return cls(start=start, step=step, environment=environment, measures=of_each)

    @property
    def fingerprints(self) -> list[Fingerprint]:
        return [self.start, self.step, self.environment, *self.measures.values()]

    @property
    def impure(self) -> bool:
        return any(fingerprint.impure for fingerprint in self.fingerprints)

    def starting(self) -> AbstractContextManager[None]:
        """Return the context in which to trace and compile the start of a run."""
        return fingerprints.reusing_only(self.start, self.environment)

    def stepping(self) -> AbstractContextManager[None]:
        """Return the main loop's context. Without the start's fingerprint, horizons share it."""
        return fingerprints.reusing_only(self.step, self.environment, *self.measures.values())

    def code(self, policy: Policy, env: Env) -> Code:
        """Hash the program with the parameters of its policy and its environment."""
        return Code(
            release=recipes.present_release(),
            environment=recipes.hash_of(env, [self.environment]),
            policy=recipes.hash_of(policy, [self.start, self.step]),
            measures=tuple(self.measures[name].hash for name in sorted(self.measures)),
        )


def _start(policy: Policy, key: Array, rho: Array, best: Array, horizon: int) -> Any:
    # Through `jit`, JAX would give its earlier program of the user's `init`, edited or not.
    init = loops.first_state if has_user_code(policy) else loops.init
    state = init(policy, key, rho, best, horizon)
    return state, jnp.zeros(policy._padded_slots(horizon))  # so that the number of slots counts


def _step(policy: Policy, state: Any, t: Array, reward: Array) -> Any:
    action = loops.select(policy, state, t)
    return action, policy.update(state, t, action, reward)


def start_and_step(policy: Policy, horizon: int, snapshot: Snapshot) -> list[Fingerprint]:
    """A policy's two fingerprints: of `init` and `slots`, and of `select` and `update`."""
    key = draws.abstract_key()
    t, number = fingerprints.scalar(jnp.int32), fingerprints.scalar(float)
    start = snapshot.fingerprint(_start, policy, key, number, number, horizon=horizon)
    state, _slots = start.results
    return [start, snapshot.fingerprint(_step, policy, state, t, number)]


def of_measures(measures: Measures, snapshot: Snapshot) -> dict[str, Fingerprint]:
    """Each measure's fingerprint, by its name."""
    return {measure.name: snapshot.of_measure(measure) for measure in measures}


def reusable(measures: Measures, code: dict[str, Fingerprint]) -> Measures:
    """Make the measures equal to any others that have these names and fingerprints."""
    return tuple(dataclasses.replace(x, version=code[x.name].cache_key) for x in measures)


def impure_measure_warnings(code: dict[str, Fingerprint]) -> list[str]:
    """Return a warning for each measure that takes numbers from outside JAX."""
    return [
        fingerprints.impurity_warning(f"Measure {name!r}", "use only the fields of its step")
        for name, fingerprint in code.items()
        if fingerprint.impure
    ]


def impurity_warnings(policy: Policy, code: Sequence[Fingerprint]) -> list[str]:
    """Return a warning if the policy with these fingerprints takes numbers from outside JAX."""
    if not any(fingerprint.impure for fingerprint in code):
        return []
    instead = (
        "keep init's key in the state of a jaxrot.Policy, and draw as in "
        "jax.random.normal(jax.random.fold_in(key, t))"
    )
    if isinstance(policy, IndexPolicy):
        instead = "add a parameter named normal, uniform or key to index, and draw from that"
    return [fingerprints.impurity_warning(type(policy).__name__, instead)]
