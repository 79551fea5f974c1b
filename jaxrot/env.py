"""The rules of the game: an endless supply of arms that rot when they are pulled."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot.core import checks, draws
from jaxrot.core.arms import Arm, Arms
from jaxrot.core.descriptions import describe
from jaxrot.core.floats import unfused
from jaxrot.core.pytrees import PytreeDataclass
from jaxrot.noise import Gaussian, Noise
from jaxrot.reservoirs import Empirical, Reservoir, Uniform
from jaxrot.rotting import Constant, Pull, Rotting

PARTS: dict[str, type[PytreeDataclass]] = {
    "rotting": Rotting,
    "reservoir": Reservoir,
    "noise": Noise,
}


class Action(NamedTuple):
    """What a policy does at one step.

    Attributes:
        slot: whose arm to pull. By default 0.
        fresh: whether a new arm from the reservoir replaces that arm first. By default not.
    """

    slot: Array | int = 0
    fresh: Array | bool = False


class Outcome(NamedTuple):
    """What one pull gave. The policy sees only the reward."""

    mean: Array
    reward: Array
    regret: Array


class Env(PytreeDataclass):
    """A rotting bandit with infinitely many arms. `Env(rho=...)` is the 2022 paper's.

    Args:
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
        for name, kind in PARTS.items():
            checks.instance(name, getattr(self, name), kind)
        if self.noise.mean_range and isinstance(self.reservoir, Empirical):
            for mean in self.reservoir.means[0], self.reservoir.means[-1]:
                name = f"with {self.noise.name} noise, each of means"
                checks.number(name, mean, *self.noise.mean_range)


def describe_parts(env: Env) -> dict[str, Any]:
    """An environment as results record it. Its rho belongs to their grid."""
    return {name: describe(getattr(env, name)) for name in PARTS}


def reset(env: Env, slots: int) -> Arms:
    """The state before the first step: every slot is empty."""
    return Arms.empty(slots, sum_shares=type(env.rotting) is not Constant)


def pull(
    env: Env, key: draws.Words, arms: Arms, t: Array, action: Action, random: draws.Draws
) -> tuple[Arms, Outcome]:
    """Play step `t`: draw an arm if the action asks for one, pay from its mean, and rot it."""
    arms = arms.select(action.slot, action.fresh, functools.partial(_draw, env, key))
    outcome = _pay(env, arms.selected, random)
    arms = arms.update(_rot(env, arms.selected, t, outcome.mean, random))

    legal = (action.slot >= 0) & (action.slot < arms.slots)
    mean, regret = (jnp.where(legal, x, jnp.nan) for x in (outcome.mean, outcome.regret))
    return arms, Outcome(mean, outcome.reward, regret)


def _draw(env: Env, key: draws.Words, number: Array) -> Array:
    """The initial mean of the arm with this number."""
    return jnp.asarray(env.reservoir.quantile(draws.uniform(key, draws.ARMS, number)), float)


def _pay(env: Env, arm: Arm, random: draws.Draws) -> Outcome:
    """The reward is the arm's present mean with noise, and the regret its gap to the best mean."""
    wear = unfused(env.rho * (arm.pulls.astype(float) if arm.shares is None else arm.shares.value))
    if env.noise.mean_range:
        wear = jnp.minimum(wear, arm.initial_mean - env.noise.mean_range[0])
    mean = arm.initial_mean - wear
    reward = env.noise.reward(mean, random.normal, random.uniform)
    return Outcome(mean, reward, regret=env.reservoir.best() - arm.initial_mean + wear)


def _rot(env: Env, arm: Arm, t: Array, mean: Array, random: draws.Draws) -> Arm:
    """The pull costs the arm a share of rho, from 0 to 1."""
    arm = arm._replace(pulls=arm.pulls + 1)
    if arm.shares is None:
        return arm
    share = jnp.asarray(env.rotting.share(Pull(t, arm.pulls, mean, random.chance)), float)
    return arm._replace(shares=arm.shares.add(jnp.clip(share, 0, 1)))
