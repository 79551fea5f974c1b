"""UCBT-ASW: the sliding-window policy of Kim, Vojnović and Yun (NeurIPS 2024)."""

import math
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxrot.inputs import checks
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine
from jaxrot.policies.contract.rare_updates import RareUpdate
from jaxrot.policies.shared.threshold import Rule, ThresholdPolicy, ThresholdState
from jaxrot.policies.shared.windows import WindowTest, prepare_windows


class UCBTASW(ThresholdPolicy):
    """UCBT-ASW: pull one arm until the upper confidence bound of some recent window is below 1 - δ.

    After n pulls, the arm is dropped for a fresh one if, for some w = 1, 2, 4, … up to n,

        mean of its last w rewards + sqrt(confidence · log T / w) < 1 - δ.

    Windows are exact, so a run keeps up to T numbers of history. It has no room for a step past T.

    Args:
        delta: the threshold's margin δ. By default
            max((V/T)^(1/(β+2)), T^(-1/(β+1)), (V/T)^⅓, T^-½).
        total_rotting: the bound V on all rotting together. By default ϱT, even under a `Budget`.
        beta: the exponent β that the policy assumes of the reservoir. It is not told the true one.
        confidence: the factor of the logarithm in the bound.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.UCBTASW(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.63 per pull, 23 arms

    References:
        Kim, Vojnović and Yun, [An Adaptive Approach for Infinitely Many-armed Bandits under
        Generalized Rotting Constraints](https://arxiv.org/abs/2404.14202), NeurIPS 2024.
    """

    name = "ucbt_asw"

    delta: float | None = None
    total_rotting: float | None = None
    beta: float = 1.0
    confidence: float = 12.0

    def __post_init__(self) -> None:
        for name in ("delta", "total_rotting"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), 0)
        checks.number("beta", self.beta, 0, above=True)
        checks.number("confidence", self.confidence, 0)

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> ThresholdState:
        horizon = problem.horizon
        rate = problem.rho if self.total_rotting is None else self.total_rotting / horizon
        rotting = jnp.maximum(jnp.power(rate, 1 / (self.beta + 2)), jnp.cbrt(rate))
        search = jnp.maximum(jnp.power(float(horizon), -1 / (self.beta + 1)), horizon**-0.5)
        delta = jnp.maximum(rotting, search) if self.delta is None else self.delta
        rule = Rule.of(problem.best - delta, self.confidence * math.log(horizon))
        return ThresholdState(rule=rule, test=WindowTest.start(horizon, last_step=horizon))

    def rare_updates(self, state: ThresholdState) -> list[RareUpdate]:
        return [RareUpdate(prepare_windows)]

    def _last_step(self, state: ThresholdState) -> Array | None:
        return cast(WindowTest, state.test).last_step
