"""The policy behind the lower bound λ_T, under constant rotting where all else is known."""

import dataclasses
import textwrap
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.backend import sums
from jaxrot.backend.batching import zero_if
from jaxrot.backend.floats import unfused
from jaxrot.backend.jax_releases import is_traced
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import boundary, gaps, stopping
from jaxrot.parameters.pytrees import PytreeDataclass, same_structure, unlabelled, with_array_leaves
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine
from jaxrot.policies.contract.rare_updates import PolicyWithRareUpdates, RareUpdate
from jaxrot.reservoirs import Reservoir, Uniform
from jaxrot.rules import Action


class StoppingState(NamedTuple):
    boundary: Array
    rho: Array
    n: Array
    shortfall: sums.Sum  # d - λn, as the boundary's table has it
    leave: Array
    upcoming: Array | None = None  # see `boundary.look_ahead`
    best: Array | float = 1.0
    rate: Array | float = 0.0  # λ. A pickle from jaxrot 0.3 has none, and its table is of b(n)


def _look_ahead(state: StoppingState, t: Array) -> StoppingState:
    return state._replace(upcoming=boundary.look_ahead(state.boundary, state.n))


def _differ(told: PytreeDataclass, actual: PytreeDataclass) -> bool:
    """A traced value cannot be compared, and counts as equal."""
    parts = with_array_leaves(told), with_array_leaves(actual)
    return not same_structure(*parts) or not all(
        is_traced(x) or is_traced(y) or np.array_equal(x, y)
        for x, y in zip(*map(jax.tree.leaves, parts), strict=True)
    )


def _named(part: PytreeDataclass) -> str:
    if any(map(is_traced, jax.tree.leaves(part))):
        return part.name
    return textwrap.shorten(repr(part), 80, placeholder=" ...)")


class OptimalStopping(PolicyWithRareUpdates):
    """Leave an arm when its shortfall crosses the boundary behind `theory.optimal_rate`.

    With the known rotting taken out, an arm with the rewards r_1, …, r_n is left if

        d = Σ_k (1 - r_k - ϱ(k - 1)) > b(n).

    The boundary b is where the value V_n(d) of `theory.optimal_rate` reaches zero, for the run's
    horizon. It is solved on the host for each new problem. It is read at every n up to 32 and then
    16 times in each doubling, and followed with the slope λ_T between those.

    The policy is optimal in the long run. It does not count the steps that are left, so it is above
    the bound where T covers few arms' lives. It needs constant rotting, and refuses an environment
    with other parts than it was told. If it is told no horizon, ϱ must be at least 10⁻⁶.

    Args:
        reservoir: the environment's, which may be any. By default the uniform one.
        noise: the environment's, which must be Gaussian with a scale above 0, or Bernoulli. By
            default Gaussian with the scale 1.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.OptimalStopping(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.26 per pull, 786 arms
        >>> env = jaxrot.Env(rho=1e-3, reservoir=jaxrot.reservoirs.BetaRegular(2))
        >>> policy = jaxrot.OptimalStopping(reservoir=env.reservoir, noise=env.noise)
        >>> print(f"{jaxrot.simulate(jax.random.key(0), policy, env, 1e6).regret / 1e6:.2f}")
        0.41

    References:
        The boundary is jaxrot's own solution of the problem in Kim, Vojnović and Yun, [Rotting
        Infinitely Many-Armed Bandits](https://arxiv.org/abs/2201.12975), ICML 2022.
    """

    _: dataclasses.KW_ONLY  # so that a subclass's own parameters come first
    reservoir: Reservoir = unlabelled(Uniform())
    noise: Gaussian | Bernoulli = unlabelled(Gaussian())

    def __post_init__(self) -> None:
        checks.instance("reservoir", self.reservoir, Reservoir)
        stopping.check_noise("optimal_stopping needs", self.noise)

    def check(self, env: Env) -> None:
        stopping.check_parts("optimal_stopping needs", env.rotting, env.noise)
        for name in "reservoir", "noise":
            if _differ(told := getattr(self, name), actual := getattr(env, name)):
                raise ValueError(
                    f"optimal_stopping was told the {name} {_named(told)}, and got "
                    f"{_named(actual)}: write OptimalStopping({name}=env.{name})"
                )

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> StoppingState:
        rho, best = jnp.asarray(problem.rho, float), jnp.asarray(problem.best, float)
        table = boundary.solve(rho, problem.horizon, self.noise, gaps.sample(self.reservoir))
        n = jnp.int32(0)
        return StoppingState(
            boundary=table.entries,
            rho=rho,
            n=n,
            shortfall=sums.empty(problem.horizon),
            leave=jnp.bool_(True),
            upcoming=boundary.look_ahead(table.entries, n),
            best=best,
            rate=table.rate.astype(float),
        )

    def rare_updates(self, state: StoppingState) -> list[RareUpdate]:
        return [RareUpdate(_look_ahead)]

    def select(self, state: StoppingState, t: Array) -> Action:
        return Action(fresh=state.leave)

    def routine_update(
        self, state: StoppingState, t: Array, action: Action, reward: Array
    ) -> StoppingState:
        n = jnp.where(action.fresh, 0, state.n) + 1
        unrotted = reward + unfused(state.rho * (n - 1).astype(float))
        excess = state.best - unrotted - state.rate
        shortfall = sums.add(zero_if(action.fresh, state.shortfall), excess)
        limit = boundary.at(state.boundary, state.upcoming, n, t).astype(float)
        return state._replace(n=n, shortfall=shortfall, leave=sums.value(shortfall) > limit)
