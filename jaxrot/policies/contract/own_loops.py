"""What the engine does for a built-in policy, which in a user's own loop it must do for itself."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.backend.batching import unshared, varying_with
from jaxrot.backend.jax_releases import is_traced
from jaxrot.parameters.pytrees import float_parameters, replace_unchecked
from jaxrot.parameters.user_code import check_methods
from jaxrot.policies.contract.base import Policy, Problem

F = TypeVar("F", bound=Callable[..., Any])

_in_the_engine = contextvars.ContextVar("in_the_engine", default=False)


def _as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    return {name: jnp.asarray(x, float) for name, x in numbers.items() if x is not None}


def as_in_the_engine(init: F) -> F:
    """Decorate an `init`. Its state can then be donated, or carried by a `scan` in `shard_map`.

    The engine gives `init` arrays, and a user gives it Python floats. Python's arithmetic has more
    digits, so a threshold would differ in its last bit, and sooner or later a decision would too.
    """

    @functools.wraps(init)
    def with_arrays(self: Policy, key: Array, problem: Problem) -> Any:
        latest = vars(with_arrays)["__wrapped__"]  # a reload replaces this, but not a closure
        check_methods(self)
        policy = replace_unchecked(self, **_as_arrays(float_parameters(self)))
        problem = problem._replace(**_as_arrays({"rho": problem.rho, "best": problem.best}))
        return unshared(varying_with(latest(policy, key, problem), key, policy, problem))

    return cast(F, with_arrays)


@contextlib.contextmanager
def driven_by_the_engine() -> Iterator[None]:
    """Turn `check_step` off. A run has its own answers: NaN regret, and steps that do not count."""
    token = _in_the_engine.set(True)
    try:
        yield
    finally:
        _in_the_engine.reset(token)


def check_step(policy: Policy, state: Any, t: Any, reward: Any) -> None:
    """Refuse a step that would spoil the state unnoticed. Traced values cannot be seen."""
    if _in_the_engine.get():
        return
    if not is_traced(reward) and not np.isfinite(reward).all():
        raise ValueError(
            f"reward must be a finite number, got {reward}. If it is missing, drop that step, and "
            "go on from the same state and t"
        )
    last = policy._last_step(state)
    if last is not None and not (is_traced(t) or is_traced(last)) and np.any(t > np.asarray(last)):
        raise ValueError(
            f"step {t} is past the horizon of {last}, and {type(policy).__name__} has no room for "
            "it: give Problem the longest horizon that you may reach"
        )
