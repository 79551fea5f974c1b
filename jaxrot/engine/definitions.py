"""What a run is made of: the fingerprints of its policy and environment, and their parameters.

A `Program` has the fingerprints, and decides what must be compiled again. A `Definition` adds the
parameters' values, is saved with each tile, and decides whether saved runs are still valid.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot.backend import draws
from jaxrot.engine import loops
from jaxrot.env import Env
from jaxrot.parameters.pytrees import PytreeDataclass, with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.index_policy import IndexPolicy
from jaxrot.provenance import fingerprints
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.descriptions import array_digest, digest
from jaxrot.provenance.fingerprints import Fingerprint, Snapshot

# A hash of jaxrot's source, since an edited copy still has its release's number. It is read on
# import, because the files may change under a running process.
_PACKAGE = digest(
    sorted(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("[!.]*.py"))
)


class Definition(NamedTuple):
    """Hashes of all that is behind a run. Under another `toolchain`, equal code may hash apart."""

    toolchain: str  # jaxrot and JAX
    environment: str
    policy: str

    def __str__(self) -> str:
        return "-".join(self)

    @classmethod
    def parse(cls, text: str) -> Self:
        """A run of format 1 has none, which reads as three empty hashes."""
        toolchain, environment, policy = text.split("-") if text else ("", "", "")
        return cls(toolchain=toolchain, environment=environment, policy=policy)

    def has_same_code(self, other: Self) -> bool:
        """Whether they differ in nothing but the toolchain."""
        return self.environment == other.environment and self.policy == other.policy


class Program(NamedTuple):
    """The fingerprints of one policy, at one horizon, in one environment."""

    start: Fingerprint
    step: Fingerprint  # the same at horizons whose states have one shape
    environment: Fingerprint

    @classmethod
    def of(cls, policy: Policy, env: Env, horizon: int, snapshot: Snapshot) -> Self:
        start, step = start_and_step(policy, horizon, snapshot)
        (environment,) = fingerprints.of_environment(env, snapshot)
        return cls(start=start, step=step, environment=environment)

    @property
    def unreadable(self) -> bool:
        return any(fingerprint.unreadable for fingerprint in self)

    @property
    def reads_host(self) -> bool:
        return any(fingerprint.reads_host for fingerprint in self)

    @property
    def impure(self) -> bool:
        return any(fingerprint.impure for fingerprint in self)

    def starting(self) -> AbstractContextManager[None]:
        """The context in which to trace and compile the start of a run."""
        return fingerprints.reusing_only(self.start, self.environment)

    def stepping(self) -> AbstractContextManager[None]:
        """The same for the main loop. Without the start's fingerprint, horizons can share it."""
        return fingerprints.reusing_only(self.step, self.environment)

    def define(self, policy: Policy, env: Env) -> Definition:
        """With the parameters of this policy and environment, whose program it is."""
        return Definition(
            toolchain=digest([_PACKAGE, jax.__version__]),
            environment=_hash_with_parameters(env, [self.environment]),
            policy=_hash_with_parameters(policy, [self.start, self.step]),
        )


def _hash_with_parameters(part: PytreeDataclass, code: list[Fingerprint]) -> str:
    parameters = jax.tree.leaves(with_array_leaves(part))
    return digest([*(fingerprint.hash for fingerprint in code), *map(array_digest, parameters)])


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


def impurity_warnings(policy: Policy, code: Sequence[Fingerprint]) -> list[str]:
    """One, if the policy with these fingerprints takes numbers from outside JAX."""
    if not any(fingerprint.impure for fingerprint in code):
        return []
    instead = (
        "keep init's key in the state of a jaxrot.Policy, and draw as in "
        "jax.random.normal(jax.random.fold_in(key, t))"
    )
    if isinstance(policy, IndexPolicy):
        instead = "add a parameter named normal, uniform or key to index, and draw from that"
    return [fingerprints.impurity_warning(type(policy).__name__, instead)]
