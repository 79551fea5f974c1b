"""The policy with the lowest long-run regret in the 2022 paper's environment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot.core import checks
from jaxrot.core.floats import unfused
from jaxrot.core.pytrees import label
from jaxrot.env import Action, Env
from jaxrot.noise import Gaussian
from jaxrot.policies.base import Problem
from jaxrot.policies.shared import boundary, stopping
from jaxrot.policies.shared.rare_updates import PolicyWithRareUpdates, RareUpdate
from jaxrot.reservoirs import Uniform
from jaxrot.rotting import Constant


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
    """Leave an arm when its shortfall d crosses the boundary behind `theory.optimal_rate`.

    It assumes constant rotting by a known ϱ from 10⁻⁶ to 1, the uniform reservoir and unit
    Gaussian noise. It is optimal in the long run, and takes no account of the horizon.
    """

    def check(self, env: Env) -> None:
        if not checks.is_traced(env.rho):
            stopping.check_rho("for optimal_stopping, rho", env.rho)
        for part, assumed in (
            (env.rotting, Constant()),
            (env.reservoir, Uniform()),
            (env.noise, Gaussian()),
        ):
            known = not any(map(checks.is_traced, jax.tree.leaves(part)))
            if type(part) is not type(assumed) or (known and part != assumed):
                raise ValueError(
                    "optimal_stopping needs constant rotting, the uniform reservoir and unit "
                    f"Gaussian noise, got {label(part) if known else part.name}"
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
        unrotted = reward + unfused(state.rho * (n - 1))
        shortfall = jnp.where(action.fresh, 0, state.shortfall) + (1 - unrotted)
        leave = shortfall > boundary.at(state.boundary, state.upcoming, n, t)
        return state._replace(n=n, shortfall=shortfall, leave=leave)
