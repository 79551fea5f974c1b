"""A heuristic for unknown ϱ and T, after the marginal value theorem of foraging."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot.backend import sums
from jaxrot.backend.batching import zero_if
from jaxrot.backend.floats import KahanSum, unfused
from jaxrot.inputs import checks
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine, check_step
from jaxrot.rules import Action


class MarginalState(NamedTuple):
    best: Array
    lost: KahanSum  # Σ (1 - reward) over all steps
    n: Array
    credit: sums.Sum
    leave: Array


class MarginalValue(Policy):
    """Leave an arm once it looks worse than the policy's own average. It needs neither ϱ nor T.

    Let λ be the mean of 1 - reward over all steps so far, but at least t^-½. A fresh arm has no
    credit. Its n-th reward r changes that by

        credit ← min(credit + allowance·λ + patience/√n - (1 - r), memory/λ²),

    and the arm is left when its credit is negative. This is jaxrot's own heuristic, with no proof.
    Its constants suit noise of unit variance. They are rounded from a Nelder–Mead fit at T = 10⁶
    and ϱ = 2·10⁻², 3·10⁻³, 3·10⁻⁴ and 2·10⁻⁵, on other draws than any reported result.

    Args:
        allowance: the share of the average loss that an arm may lose in each pull.
        patience: the benefit of the doubt that a young arm gets.
        memory: how much credit an arm can save. Less makes rotting show sooner.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.MarginalValue(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.25 per pull, 636 arms

    References:
        The idea, though not the rule, is from Charnov, [Optimal Foraging, the Marginal Value
        Theorem](https://doi.org/10.1016/0040-5809%2876%2990040-X), 1976.
    """

    allowance: float = 0.65
    patience: float = 0.4
    memory: float = 0.5

    def __post_init__(self) -> None:
        for name in ("allowance", "patience", "memory"):
            checks.number(name, getattr(self, name), 0)

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> MarginalState:
        best = jnp.asarray(problem.best, float)
        return MarginalState(
            best=best,
            lost=KahanSum.zero(),
            n=jnp.int32(0),
            credit=sums.empty(problem.horizon),
            leave=jnp.bool_(True),
        )

    def select(self, state: MarginalState, t: Array) -> Action:
        return Action(fresh=state.leave)

    def update(
        self, state: MarginalState, t: Array, action: Action, reward: Array
    ) -> MarginalState:
        check_step(self, state, t, reward)
        shortfall, per_step = state.best - reward, 1 / jnp.asarray(t, float)
        lost = state.lost.add(shortfall)
        average = jnp.maximum(lost.value * per_step, jnp.sqrt(per_step))
        n = jnp.where(action.fresh, 0, state.n) + 1
        doubt = jnp.sqrt(jnp.asarray(self.patience, float) ** 2 / n.astype(float))
        earned = unfused(self.allowance * average) + doubt - shortfall
        credit = sums.add(zero_if(action.fresh, state.credit), earned)
        credit = sums.at_most(credit, self.memory / average**2)
        return state._replace(lost=lost, n=n, credit=credit, leave=sums.value(credit) < 0)
