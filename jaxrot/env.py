"""The rules of the game: an endless supply of arms that rot when they are pulled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot.core import checks, draws
from jaxrot.core.batching import refresh, tree_where
from jaxrot.core.floats import KahanSum, unfused
from jaxrot.core.pytrees import PytreeDataclass
from jaxrot.core.slot_table import SlotTable
from jaxrot.noise import Gaussian, Noise
from jaxrot.reservoirs import Empirical, Reservoir, Uniform
from jaxrot.rotting import Constant, Pull, Rotting


class Action(NamedTuple):
    """Pull the arm in `slot`. With `fresh`, a new arm from the reservoir replaces it first."""

    slot: Array | int = 0
    fresh: Array | bool = False


class Arm(NamedTuple):
    """The initial mean and the wear are kept apart: in float32, `mean -= 1e-9` does nothing."""

    initial_mean: Array
    pulls: Array
    shares: KahanSum | None  # of rho, lost so far; constant rotting needs only `pulls`


class Spare(NamedTuple):
    """An arm drawn ahead of need, so that most steps hash nothing."""

    number: Array
    initial_mean: Array


class EnvState(NamedTuple):
    """The arms that the policy holds, one in each slot."""

    arms: SlotTable
    arms_drawn: Array
    spare: Spare


class Outcome(NamedTuple):
    """What one pull gave. The policy sees only the reward."""

    mean: Array
    reward: Array
    regret: Array


class Env(PytreeDataclass):
    """A rotting bandit with infinitely many arms. `Env(rho=...)` is the 2022 paper's.

    Attributes:
        rho: the most that one pull can lower its arm's mean, from 0 to 1.
        rotting: the share of `rho` that each pull costs.
        reservoir: the distribution of initial means.
        noise: the distribution of a reward around its mean.
    """

    rho: float = 0.0
    rotting: Rotting = Constant()
    reservoir: Reservoir = Uniform()
    noise: Noise = Gaussian()

    def __post_init__(self) -> None:
        checks.number("rho", self.rho, 0, 1)
        checks.instance("rotting", self.rotting, Rotting)
        checks.instance("reservoir", self.reservoir, Reservoir)
        checks.instance("noise", self.noise, Noise)
        if self.noise.mean_range and isinstance(self.reservoir, Empirical):
            for mean in self.reservoir.means[0], self.reservoir.means[-1]:
                name = f"with {self.noise.name} noise, each of means"
                checks.number(name, mean, *self.noise.mean_range)


def _new_arm(env: Env, initial_mean: Array) -> Arm:
    shares = None if type(env.rotting) is Constant else KahanSum.zero()
    return Arm(initial_mean, jnp.int32(0), shares)


def reset(env: Env, slots: int) -> EnvState:
    """Empty slots. Their mean is NaN, so that pulling one cannot pass unnoticed."""
    empty = jnp.full((), jnp.nan, float)
    return EnvState(
        SlotTable.full(slots, _new_arm(env, empty)), jnp.int32(0), Spare(jnp.int32(-1), empty)
    )


def _spare(env: Env, key: draws.Words, state: EnvState, needed: Array) -> Spare:
    def draw(used: Spare) -> Spare:
        mean = env.reservoir.quantile(draws.uniform(key, draws.ARMS, state.arms_drawn))
        return Spare(state.arms_drawn, jnp.asarray(mean, float))

    return refresh(needed & (state.spare.number != state.arms_drawn), draw, state.spare)


def pull(
    env: Env, key: draws.Words, state: EnvState, t: Array, action: Action, drawn: draws.Draws
) -> tuple[EnvState, Outcome]:
    """Play one action at step `t`: the arm pays from its present mean, and then rots."""
    fresh = jnp.asarray(action.fresh)
    spare = _spare(env, key, state, fresh)
    arms = state.arms.hold(action.slot)
    arm = tree_where(fresh, _new_arm(env, spare.initial_mean), arms.held)

    wear = unfused(env.rho * (arm.pulls if arm.shares is None else arm.shares.value))
    if env.noise.mean_range:
        wear = jnp.minimum(wear, arm.initial_mean - env.noise.mean_range[0])
    mean = arm.initial_mean - wear
    reward = env.noise.reward(mean, drawn.normal, drawn.uniform)
    regret = env.reservoir.best() - arm.initial_mean + wear
    in_range = (action.slot >= 0) & (action.slot < arms.slots)
    outcome = Outcome(mean, reward, jnp.where(in_range, regret, jnp.nan))

    arm = arm._replace(pulls=arm.pulls + 1)
    if arm.shares is not None:
        share = jnp.asarray(env.rotting.share(Pull(t, arm.pulls, mean, drawn.chance)), float)
        arm = arm._replace(shares=arm.shares.add(jnp.clip(share, 0, 1)))
    return EnvState(arms._replace(held=arm), state.arms_drawn + fresh, spare), outcome
