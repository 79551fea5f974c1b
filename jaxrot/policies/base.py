"""The contract between a policy and the engine."""

import math
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxrot.core.pytrees import PytreeDataclass
from jaxrot.env import Action, Env


class Problem(NamedTuple):
    """What a learner may be told before it starts.

    Attributes:
        horizon: T, as a Python int, so it can set shapes.
        rho: the most that one pull can rot its arm. Traced.
        best: the reservoir's best possible mean. Traced.
    """

    horizon: int
    rho: ArrayLike = 0.0
    best: ArrayLike = 1.0


class Policy(PytreeDataclass):
    """Subclass this, list parameters as annotated attributes, and write three pure methods.

    The state is any pytree of arrays whose shapes and dtypes never change. Steps count from 1.

    Examples:
        >>> import jax, jaxrot
        >>> class Restless(jaxrot.Policy):
        ...     period: int = 50
        ...
        ...     def init(self, key, problem):
        ...         return None
        ...
        ...     def select(self, state, t):
        ...         return jaxrot.Action(fresh=(t - 1) % self.period == 0)
        ...
        ...     def update(self, state, t, action, reward):
        ...         return state
        >>> print(jaxrot.simulate(jax.random.key(0), Restless(), jaxrot.Env(), 1000).arms_drawn)
        20
    """

    def slots(self, horizon: int) -> int:
        """How many arms the policy holds at once. All slots start empty."""
        return 1

    def check(self, env: Env) -> None:
        """Raise ValueError if the policy is not meant for this environment."""

    def init(self, key: Array, problem: Problem) -> Any:
        """The state before the first step."""
        raise NotImplementedError(f"{type(self).__name__} must define init(key, problem)")

    def select(self, state: Any, t: Array) -> Action:
        """The action at step `t`."""
        raise NotImplementedError(f"{type(self).__name__} must define select(state, t)")

    def update(self, state: Any, t: Array, action: Action, reward: Array) -> Any:
        """The state once `action` has paid `reward` at step `t`."""
        raise NotImplementedError(f"{type(self).__name__} must define update(...)")


def ceil_sqrt(horizon: int) -> int:
    """⌈√T⌉, in exact arithmetic."""
    return math.isqrt(horizon - 1) + 1
