"""The contract between a policy and the engine."""

import math
import sys
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey
from jax.typing import ArrayLike

from jaxrot.backend.jax_releases import is_traced
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import PytreeDataclass
from jaxrot.rules import Action


class _ProblemFields(NamedTuple):
    horizon: int
    rho: ArrayLike
    best: ArrayLike


class Problem(_ProblemFields):
    """What a learner may be told before it starts.

    Attributes:
        horizon: T, as a Python int, so it can set shapes. A whole float, such as 1e4, becomes one.
        rho: the most that one pull can rot its arm. By default 0. Traced.
        best: the reservoir's best possible mean. Required, and traced.
    """

    __slots__ = ()

    def __new__(cls, horizon: Any, rho: ArrayLike = 0.0, best: ArrayLike | None = None) -> Self:
        if best is None:
            raise TypeError(
                "Problem needs best, the highest mean that a fresh arm can have: write "
                "best=env.reservoir.best(), or best=1 for means in [0, 1]"
            )
        for name, value in ("rho", rho), ("best", best):
            checks.no_nan(name, value)
        # A policy that never reads the horizon may be given None or infinity.
        unknown = horizon is None or is_traced(horizon) or np.all(horizon == math.inf)
        return super().__new__(cls, horizon if unknown else whole_horizon(horizon), rho, best)


# JAX rebuilds trees around placeholders, so it must not go through that check.
jax.tree_util.register_pytree_with_keys(
    Problem,
    lambda problem: ([(GetAttrKey(name), x) for name, x in problem._asdict().items()], None),
    lambda _, values: Problem._make(values),
)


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

    _played_methods: ClassVar = "select", "update"
    _unplayed_methods: ClassVar = dict.fromkeys(
        ("index", "arms_at", "init_stats", "update_stats"), "subclass jaxrot.IndexPolicy"
    )

    def slots(self, horizon: int) -> int:
        """How many arms the policy holds at once. All slots start empty."""
        return 1

    def _padded_slots(self, horizon: int) -> int:
        """How many slots the engine keeps. With spare ones, horizons can share a compilation."""
        return self.slots(horizon)

    def _last_step(self, state: Any) -> Array | None:
        """The horizon, if the state has no room for a step past it."""
        return None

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


def whole_horizon(horizon: Any) -> int:
    """T as an int. The engine's limit does not bind a policy that is driven by hand."""
    return checks.whole("horizon", horizon, high=sys.maxsize)


def ceil_sqrt(horizon: int) -> int:
    """⌈√T⌉, in exact arithmetic."""
    return math.isqrt(horizon - 1) + 1
