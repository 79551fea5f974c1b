"""The rules of the game: an endless supply of arms that rot when they are pulled."""

import functools
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.arms import Arm, Arms, SpareArm
from jaxrot.backend import draws
from jaxrot.backend.batching import tree_where
from jaxrot.backend.floats import KahanSum, unfused
from jaxrot.backend.forms import cpu_barrier
from jaxrot.backend.indexing import signed
from jaxrot.inputs import checks
from jaxrot.noise import Noise
from jaxrot.parameters.pytrees import PytreeDataclass, is_built_in, replace_unchecked
from jaxrot.parameters.user_code import check_methods
from jaxrot.reservoirs import Reservoir
from jaxrot.rotting.adaptive import (
    Adaptive,
    AdaptivePull,
    first_memory,
    follow,
    in_shares,
    may_raise_a_mean,
)
from jaxrot.rotting.memoryless import Constant, Pull, Rotting, clipped_share

E = TypeVar("E", bound=PytreeDataclass)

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


class _KnownBest(Reservoir):
    """The same reservoir, with its `best()` at hand."""

    reservoir: Reservoir
    known: Any

    def best(self) -> ArrayLike:
        return self.known

    def _draw(self, key: draws.Words, number: Array) -> Array:
        return self.reservoir._draw(key, number)


def with_known_best(env: E) -> E:
    """Work the best mean out before a loop. XLA would search all the means at every step."""
    reservoir = cast(Parts, env).reservoir
    if type(best := reservoir.best()) in (float, int):
        return env
    return replace_unchecked(env, reservoir=_KnownBest(reservoir=reservoir, known=best))


def reset(env: Parts, slots: int, empty_mean: float = jnp.nan, numbered: bool = False) -> Arms:
    """The arms before the first step. An empty slot's mean is one that cannot pass unnoticed."""
    for name in PARTS:
        check_methods(getattr(env, name))
    is_adaptive = isinstance(env.rotting, Adaptive)
    no_arm = Arm(
        initial_mean=jnp.full((), empty_mean, float),
        pulls=jnp.int32(0),
        shares=None if type(env.rotting) is Constant else KahanSum.zero(),
        number=jnp.int32(-1) if numbered or is_adaptive else None,
        trait=jnp.zeros(()) if is_adaptive else None,
    )
    return Arms.empty(slots, no_arm, first_memory(env.rotting))


def pull(
    env: Parts,
    key: draws.Words,
    arms: Arms,
    t: Array,
    action: Action,
    random: draws.Draws,
    trusted: bool = False,
) -> tuple[Arms, Outcome, Array]:
    """Play step `t`: draw an arm if the action asks for one, pay from its mean, and rot it.

    The third result is how far the arm's mean moved. XLA drops it unless a measure reads it.

    A slot that is empty or out of range gives NaNs, and changes no arm and no memory. For the
    `trusted` action of a built-in policy, only the mean and the regret are checked, to save time.
    """
    in_range = is_in_range(action.slot, arms.slots)
    takes_effect = in_range | trusted
    arms = arms.select(action.slot, action.fresh & takes_effect, functools.partial(_draw, env, key))
    arm = arms.selected
    outcome = _pay(env, arm, random)
    rotted, memory, share = _rot(env, arm, arms.memory, t, outcome, random)
    arms = arms.update(tree_where(takes_effect, rotted, arm))

    is_filled = arm.initial_mean > -jnp.inf  # an empty slot's is NaN or -inf
    has_arm = in_range & (is_filled | trusted)
    arms = arms._replace(memory=tree_where(has_arm | trusted, memory, arms.memory))
    outcome = Outcome(
        mean=jnp.where(has_arm, outcome.mean, jnp.nan),
        reward=jnp.where(has_arm | trusted, outcome.reward, jnp.nan),
        regret=jnp.where(has_arm, outcome.regret, jnp.nan),
    )
    return arms, outcome, _change_of_mean(env, share, outcome)


def _draw(env: Parts, key: draws.Words, number: Array) -> SpareArm:
    """Draw the arm with this number."""
    mean = jnp.asarray(env.reservoir._draw(key, number), float)
    trait = draws.uniform(key, draws.TRAITS, number) if isinstance(env.rotting, Adaptive) else None
    return SpareArm(number=number, initial_mean=mean, trait=trait)


def _highest_mean(env: Parts, arm: Arm) -> Array:
    """No arm rises above the best. One that rounding has drawn above it is not pulled down."""
    return jnp.maximum(jnp.asarray(env.reservoir.best(), float), arm.initial_mean)


def _shares_to(end: ArrayLike, env: Parts, arm: Arm) -> Array:
    """Return the sum of shares that takes this arm's mean to an end of its range."""
    return cpu_barrier(unfused(in_shares(arm.initial_mean - end, jnp.asarray(env.rho))))


def _within_range(shares: KahanSum, env: Parts, arm: Arm) -> KahanSum:
    """Forget what the mean cannot take, which would count against a later change the other way."""
    shares = shares.at_least(_shares_to(_highest_mean(env, arm), env, arm))
    if env.noise.mean_range:
        shares = shares.at_most(_shares_to(env.noise.mean_range[0], env, arm))
    return shares


def _exact_at_the_ends(mean: Array, regret: Array, env: Parts, arm: Arm) -> tuple[Array, Array]:
    """Correct the mean and the regret of an arm whose shares are kept `_within_range`."""
    (shares, lost), highest = cast(KahanSum, arm.shares), _highest_mean(env, arm)
    # A risen arm is measured down from the best, so that a small gap keeps its digits.
    gap = unfused(env.rho * (shares - _shares_to(highest, env, arm) + lost))
    mean, regret = tree_where(env.rho * shares < 0, (highest - gap, gap), (mean, regret))
    if env.noise.mean_range:
        lowest = env.noise.mean_range[0]
        is_worn_out = (shares >= _shares_to(lowest, env, arm)) & (env.rho > 0)
        mean = jnp.where(is_worn_out | (mean < lowest), lowest, mean)
    return cpu_barrier((mean, regret))


def _pay(env: Parts, arm: Arm, random: draws.Draws) -> Outcome:
    """The reward is the arm's present mean with noise, and the regret its gap to the best mean."""
    shares = arm.pulls.astype(float) if arm.shares is None else arm.shares.value
    wear = cpu_barrier(unfused(env.rho * shares))
    if env.noise.mean_range:
        wear = jnp.minimum(wear, arm.initial_mean - env.noise.mean_range[0])
    mean, regret = arm.initial_mean - wear, env.reservoir.best() - arm.initial_mean + wear
    if may_raise_a_mean(env.rotting):
        mean, regret = _exact_at_the_ends(mean, regret, env, arm)
    reward = env.noise.reward(mean, random.normal, random.uniform)
    if not is_built_in(env.noise.reward):  # a policy would freeze on such a reward, unnoticed
        regret = jnp.where(jnp.isfinite(reward), regret, jnp.nan)
    return Outcome(mean=mean, reward=reward, regret=regret)


def _rot(
    env: Parts, arm: Arm, memory: Any, t: Array, outcome: Outcome, random: draws.Draws
) -> tuple[Arm, Any, ArrayLike]:
    """The pull costs the arm a share of rho. Return the arm, the next memory and the share."""
    arm = arm._replace(pulls=arm.pulls + 1)
    if arm.shares is None:
        return arm, memory, 1.0
    this_pull = Pull(t=t, n=arm.pulls, mean=outcome.mean, chance=random.chance)
    if isinstance(env.rotting, Adaptive):
        memory, share = follow(env.rotting, memory, _in_full(this_pull, env, arm, outcome))
    else:
        share = clipped_share(env.rotting, this_pull)
    shares = arm.shares.add(share)
    if may_raise_a_mean(env.rotting):
        shares = _within_range(shares, env, arm)
    return arm._replace(shares=shares), memory, share


def _change_of_mean(env: Parts, share: ArrayLike, outcome: Outcome) -> Array:
    """Return how far a share moves the mean. Subtracting two means would lose digits."""
    asked = unfused(-env.rho * jnp.asarray(share))
    change = jnp.minimum(asked, jnp.maximum(outcome.regret, 0))  # a rise stops at the best mean
    if env.noise.mean_range:  # and a fall at the lowest
        change = jnp.maximum(change, env.noise.mean_range[0] - outcome.mean)
    return change


def _in_full(this_pull: Pull, env: Parts, arm: Arm, outcome: Outcome) -> AdaptivePull:
    """Add to a pull all that an adaptive rule may see."""
    return AdaptivePull(
        **this_pull._asdict(),
        rho=jnp.asarray(env.rho),
        reward=outcome.reward,
        arm=cast(Array, arm.number),
        initial_mean=arm.initial_mean,
        trait=cast(Array, arm.trait),
        lowest=jnp.asarray(env.noise.mean_range[0], float) if env.noise.mean_range else None,
        highest=_highest_mean(env, arm),
        regret=outcome.regret,
    )
