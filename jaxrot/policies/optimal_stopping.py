"""The policy with the lowest long-run regret in the 2022 paper's environment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import checks, stopping
from jaxrot.env import Action, Env
from jaxrot.floats import rounded
from jaxrot.noise import Gaussian
from jaxrot.part import label
from jaxrot.policies.base import Policy, Problem
from jaxrot.reservoirs import Uniform
from jaxrot.rotting import Constant
from jaxrot.rows import read

# The boundary is tabulated at every n up to 32, and then at 16 points in each doubling of n: the
# leading bits of n as a float32.
_DROPPED_BITS = 19
_FIRST = int(np.float32(1).view(np.int32)) >> _DROPPED_BITS
_ENTRIES = 17 * 16


def _tabulate(rho: Any) -> np.ndarray:
    """The boundary at the middle of each entry's pulls, for an array of ϱ."""
    edges = ((_FIRST + np.arange(_ENTRIES + 1, dtype=np.int32)) << _DROPPED_BITS).view(np.float32)
    middles = np.maximum(edges[:-1], (edges[:-1] + edges[1:] - 1) / 2)
    values, where = np.unique(np.ravel(rho), return_inverse=True)
    solutions = [stopping.solve(value) for value in values.tolist()]
    tables = [np.interp(middles, s.pulls, s.boundary, right=-np.inf) for s in solutions]
    return np.array(tables, np.float32)[where].reshape(*np.shape(rho), _ENTRIES)


class StoppingState(NamedTuple):
    boundary: Array
    rho: Array
    n: Array
    shortfall: Array  # d
    leave: Array


class OptimalStopping(Policy):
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
        rho, table = jnp.asarray(problem.rho, float), jax.ShapeDtypeStruct((_ENTRIES,), np.float32)
        boundary = jax.pure_callback(
            _tabulate, table, rho.astype(np.float32), vmap_method="expand_dims"
        )
        return StoppingState(boundary, rho, jnp.int32(0), jnp.zeros(()), jnp.bool_(True))

    def select(self, state: StoppingState, t: Array) -> Action:
        return Action(fresh=state.leave)

    def update(
        self, state: StoppingState, t: Array, action: Action, reward: Array
    ) -> StoppingState:
        n = jnp.where(action.fresh, 0, state.n) + 1
        unrotted = reward + rounded(state.rho * (n - 1))
        shortfall = jnp.where(action.fresh, 0, state.shortfall) + (1 - unrotted)
        entry = (lax.bitcast_convert_type(n.astype(np.float32), np.int32) >> _DROPPED_BITS) - _FIRST
        return state._replace(
            n=n, shortfall=shortfall, leave=shortfall > read(state.boundary, entry)
        )
