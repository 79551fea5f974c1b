"""The policy with the lowest long-run regret in the 2022 paper's environment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot.core import checks
from jaxrot.core.floats import unfused
from jaxrot.core.labels import label
from jaxrot.core.pytrees import replace_unchecked
from jaxrot.env import Action, Env, describe_parts
from jaxrot.noise import Gaussian
from jaxrot.policies.base import Problem
from jaxrot.policies.shared import boundary, stopping
from jaxrot.policies.shared.rare_updates import PolicyWithRareUpdates, RareUpdate


class StoppingState(NamedTuple):
    boundary: Array
    rho: Array
    n: Array
    shortfall: Array  # d
    leave: Array
    upcoming: Array | None = None  # see `boundary.look_ahead`


def _look_ahead(state: StoppingState, t: Array) -> StoppingState:
    return state._replace(upcoming=boundary.look_ahead(state.boundary, state.n))


class OptimalStopping(PolicyWithRareUpdates):
    """Leave an arm when its shortfall crosses the boundary behind `theory.optimal_rate`.

    With the known rotting taken out, an arm with the rewards r_1, …, r_n is left if

        d = Σ_k (1 - r_k - ϱ(k - 1)) > b(n).

    The boundary b is where the value V_n(d) of `theory.optimal_rate` reaches zero. It is solved on
    the host for each new ϱ, and read at every n up to 32 and then 16 times in each doubling of n.

    The policy is optimal in the long run, and takes no account of the horizon. It needs constant
    rotting by a ϱ from 10⁻⁶ to 1, the uniform reservoir and unit Gaussian noise, and refuses
    anything else.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.OptimalStopping(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.27 per pull, 903 arms

    References:
        The boundary is jaxrot's own solution of the problem in Kim, Vojnović and Yun, [Rotting
        Infinitely Many-Armed Bandits](https://arxiv.org/abs/2201.12975), ICML 2022.
    """

    def check(self, env: Env) -> None:
        if not checks.is_traced(env.rho):
            stopping.check_rho("for optimal_stopping, rho", env.rho)
        if type(env.noise) is Gaussian and checks.is_traced(env.noise.scale):
            env = replace_unchecked(env, noise=Gaussian())  # a traced value is taken on trust
        if unlike := stopping.parts_unlike_the_paper(describe_parts(env)):
            part = getattr(env, unlike[0])
            traced = any(map(checks.is_traced, jax.tree.leaves(part)))
            raise ValueError(
                "optimal_stopping needs constant rotting, the uniform reservoir and unit "
                f"Gaussian noise, got {part.name if traced else label(part)}"
            )

    def init(self, key: Array, problem: Problem) -> StoppingState:
        rho = jnp.asarray(problem.rho, float)
        table, n = boundary.solve(rho), jnp.int32(0)
        upcoming = boundary.look_ahead(table, n)
        return StoppingState(table, rho, n, jnp.zeros(()), jnp.bool_(True), upcoming)

    def rare_updates(self, state: StoppingState) -> list[RareUpdate]:
        return [RareUpdate(_look_ahead)]

    def select(self, state: StoppingState, t: Array) -> Action:
        return Action(fresh=state.leave)

    def routine_update(
        self, state: StoppingState, t: Array, action: Action, reward: Array
    ) -> StoppingState:
        n = jnp.where(action.fresh, 0, state.n) + 1
        unrotted = reward + unfused(state.rho * (n - 1).astype(float))
        shortfall = jnp.where(action.fresh, 0, state.shortfall) + (1 - unrotted)
        leave = shortfall > boundary.at(state.boundary, state.upcoming, n, t).astype(float)
        return state._replace(n=n, shortfall=shortfall, leave=leave)
