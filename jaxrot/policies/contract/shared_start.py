"""Let horizons share the compilation of a built-in policy's `init`.

A program that is given T as a Python number is compiled anew for each T. So a policy may work out
what it needs of T beforehand, in Python, and start from those terms. They are arguments of the
program, and only a change of a `Size` among them has it compiled again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot.parameters.user_code import has_user_code
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine


@jax.tree_util.register_static
class Size(int):
    """A number that stays a Python int under `jit`, so that it can set a shape."""


class PolicyWithSharedStart(Policy):
    """A policy whose `init` is in two steps: `_horizon_terms`, and then `_start`."""

    def _horizon_terms(self, horizon: int) -> Any:
        """Work out a pytree of Python numbers, from T and the static parameters alone."""
        raise NotImplementedError

    def _start(self, key: Array, rho: Any, best: Any, terms: Any) -> Any:
        """Return the state before the first step. The terms are now arrays, but for the sizes."""
        raise NotImplementedError

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> Any:
        terms = jax.tree.map(jnp.asarray, self._horizon_terms(problem.horizon))
        return self._start(key, problem.rho, problem.best, terms)


class SharedStart(NamedTuple):
    """All that the engine needs of T to start a `PolicyWithSharedStart`."""

    terms: Any
    slots: Size


PreparedHorizon = SharedStart | Size


def prepare_horizon(policy: Policy, horizon: int) -> PreparedHorizon:
    """Turn T into an argument of the program that starts a run. The user's code gets T itself."""
    if not isinstance(policy, PolicyWithSharedStart) or has_user_code(policy):
        return Size(horizon)
    slots = Size(policy._padded_slots(horizon))
    return SharedStart(terms=policy._horizon_terms(horizon), slots=slots)
