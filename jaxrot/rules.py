"""The rules of the game: an endless supply of arms that rot when they are pulled."""

import functools
from typing import NamedTuple, Protocol

import chex
import jax.numpy as jnp
from jax import Array

from jaxrot.arms import Arm, Arms
from jaxrot.backend import draws
from jaxrot.backend.batching import tree_where
from jaxrot.backend.floats import unfused
from jaxrot.backend.indexing import signed
from jaxrot.inputs import checks
from jaxrot.noise import Noise
from jaxrot.parameters.pytrees import PytreeDataclass
from jaxrot.parameters.signatures import check_methods
from jaxrot.reservoirs import Reservoir
from jaxrot.rotting import Constant, Pull, Rotting

PARTS: dict[str, type[PytreeDataclass]] = {
    "rotting": Rotting,
    "reservoir": Reservoir,
    "noise": Noise,
}


class Parts(Protocol):
    """What the rules read of an `Env`."""

    @property
    def rho(self) -> float: ...
    @property
    def rotting(self) -> Rotting: ...
    @property
    def reservoir(self) -> Reservoir: ...
    @property
    def noise(self) -> Noise: ...


class Action(NamedTuple):
    """What a policy does at one step.

    Attributes:
        slot: whose arm to pull. By default 0.
        fresh: whether a new arm from the reservoir replaces that arm first. By default not.
    """

    slot: Array | int = 0
    fresh: Array | bool = False


class Outcome(NamedTuple):
    """What one pull gave. A policy is shown only the reward.

    Attributes:
        mean: the arm's true mean, before this pull rots it.
        reward: that mean, with noise.
        regret: the best possible mean, less `mean`.
    """

    mean: Array
    reward: Array
    regret: Array


def checked_action(action: Action) -> Action:
    """The action in arrays, if it has one integer and one bool."""
    slot, fresh = action
    slot, fresh = checks.array("Action.slot", slot), checks.array("Action.fresh", fresh)
    chex.assert_shape([slot, fresh], (), custom_message="An action has one slot and one flag.")
    chex.assert_type(fresh, bool, custom_message="Action.fresh must be a bool.")
    if not jnp.issubdtype(slot.dtype, jnp.integer):
        raise TypeError(f"Action.slot must be an integer, got {slot.dtype}")
    return Action(slot=slot, fresh=fresh)


def is_in_range(slot: Array | int, slots: int) -> Array:
    """Tell whether a slot, in any integer dtype, is one of so many."""
    return (signed(slot) >= 0) & (signed(slot) < slots)


def reset(env: Parts, slots: int, empty_mean: float = jnp.nan, numbered: bool = False) -> Arms:
    """The arms before the first step. An empty slot's mean is one that cannot pass unnoticed."""
    for name in PARTS:
        check_methods(getattr(env, name))
    sum_shares = type(env.rotting) is not Constant
    return Arms.empty(slots, empty_mean, sum_shares=sum_shares, numbered=numbered)


def pull(
    env: Parts,
    key: draws.Words,
    arms: Arms,
    t: Array,
    action: Action,
    random: draws.Draws,
    trusted: bool = False,
) -> tuple[Arms, Outcome]:
    """Play step `t`: draw an arm if the action asks for one, pay from its mean, and rot it.

    A slot that is empty or out of range gives NaNs, and leaves every arm as it was. For the
    `trusted` action of a built-in policy, only the mean and the regret are checked, to save time.
    """
    in_range = is_in_range(action.slot, arms.slots)
    takes_effect = in_range | trusted
    arms = arms.select(action.slot, action.fresh & takes_effect, functools.partial(_draw, env, key))
    arm = arms.selected
    outcome = _pay(env, arm, random)
    arms = arms.update(tree_where(takes_effect, _rot(env, arm, t, outcome.mean, random), arm))

    is_filled = arm.initial_mean > -jnp.inf  # an empty slot's is NaN or -inf
    has_arm = in_range & (is_filled | trusted)
    return arms, Outcome(
        mean=jnp.where(has_arm, outcome.mean, jnp.nan),
        reward=jnp.where(has_arm | trusted, outcome.reward, jnp.nan),
        regret=jnp.where(has_arm, outcome.regret, jnp.nan),
    )


def _draw(env: Parts, key: draws.Words, number: Array) -> Array:
    """The initial mean of the arm with this number."""
    return jnp.asarray(env.reservoir.quantile(draws.uniform(key, draws.ARMS, number)), float)


def _pay(env: Parts, arm: Arm, random: draws.Draws) -> Outcome:
    """The reward is the arm's present mean with noise, and the regret its gap to the best mean."""
    wear = unfused(env.rho * (arm.pulls.astype(float) if arm.shares is None else arm.shares.value))
    if env.noise.mean_range:
        wear = jnp.minimum(wear, arm.initial_mean - env.noise.mean_range[0])
    mean = arm.initial_mean - wear
    reward = env.noise.reward(mean, random.normal, random.uniform)
    return Outcome(mean=mean, reward=reward, regret=env.reservoir.best() - arm.initial_mean + wear)


def _rot(env: Parts, arm: Arm, t: Array, mean: Array, random: draws.Draws) -> Arm:
    """The pull costs the arm a share of rho, from 0 to 1."""
    arm = arm._replace(pulls=arm.pulls + 1)
    if arm.shares is None:
        return arm
    this_pull = Pull(t=t, n=arm.pulls, mean=mean, chance=random.chance)
    share = jnp.asarray(env.rotting.share(this_pull), float)
    return arm._replace(shares=arm.shares.add(jnp.clip(share, 0, 1)))
