"""Make a built-in policy start in a user's loop just as it starts in the engine.

The engine gives `init` arrays, and a user gives it Python floats. Python's arithmetic has more
digits, so a threshold would differ in its last bit, and sooner or later a decision would too.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxrot.backend.batching import unshared, varying_with
from jaxrot.parameters.pytrees import float_parameters, replace_unchecked
from jaxrot.policies.contract.base import Policy, Problem

F = TypeVar("F", bound=Callable[..., Any])


def _as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    return {name: jnp.asarray(x, float) for name, x in numbers.items() if x is not None}


def as_in_the_engine(init: F) -> F:
    """Decorate an `init`. Its state can then be donated, or carried by a `scan` in `shard_map`."""

    @functools.wraps(init)
    def with_arrays(self: Policy, key: Array, problem: Problem) -> Any:
        latest = vars(with_arrays)["__wrapped__"]  # a reload replaces this, but not a closure
        policy = replace_unchecked(self, **_as_arrays(float_parameters(self)))
        problem = problem._replace(**_as_arrays({"rho": problem.rho, "best": problem.best}))
        return unshared(varying_with(latest(policy, key, problem), key, policy, problem))

    return cast(F, with_arrays)
