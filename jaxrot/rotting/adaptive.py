"""The contract of a rotting rule that has a memory, tells arms apart, and may raise a mean."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import is_built_in, same_structure, with_inner_parts
from jaxrot.parameters.user_code import check_methods
from jaxrot.rotting.memoryless import Pull, Rotting, clipped_share


class AdaptivePull(NamedTuple):
    """What an `Adaptive` rule may depend on, beside its memory.

    Attributes:
        t: the step, from 1.
        n: the arm's pulls, this one included.
        mean: the arm's mean at this pull.
        chance: uniform on (0, 1), drawn anew at each step, and independent of all else.
        rho: the environment's.
        reward: what this pull paid.
        arm: the arm's number, from 0 in the order drawn, as in `trace`.
        initial_mean: its mean when it was drawn.
        trait: uniform on (0, 1), fixed for the arm's life, and independent of all else.
        lowest: how far its mean can fall: 0 under Bernoulli rewards, and None if there is no end.
        highest: how far its mean can rise: the best mean.
        regret: the best mean less `mean`, to more digits than that subtraction would give.
    """

    t: Array
    n: Array
    mean: Array
    chance: Array
    rho: Array
    reward: Array
    arm: Array
    initial_mean: Array
    trait: Array
    lowest: Array | None
    highest: Array
    regret: Array


class Adaptive(Rotting):
    """Subclass this and write `step`, and `init` if the rule has a memory.

    Examples:
        >>> import jax, jaxrot
        >>> class Seesaw(jaxrot.rotting.Adaptive):
        ...     def init(self):
        ...         return 1.0
        ...     def step(self, direction, pull):
        ...         return -direction, direction
        >>> steps = jaxrot.trace(jax.random.key(0), jaxrot.UCBTP(), jaxrot.Env(0.1, Seesaw()), 4)
        >>> [round(mean, 1) for mean in steps.mean.tolist()]
        [0.6, 0.5, 0.6, 0.5]
    """

    _played_methods: ClassVar = ("step",)
    _unplayed_methods: ClassVar = {"share": "define step(memory, pull), or subclass Rotting"}

    def init(self) -> Any:
        """Return the memory with which each run starts: any pytree of arrays."""
        return None

    def step(self, memory: Any, pull: AdaptivePull) -> tuple[Any, ArrayLike]:
        """Return the next memory, and the mean lost after this pull, over rho.

        The memory must keep its shapes and dtypes. The environment clips the share to [-1, 1]. A
        negative one raises the mean, but never above the best.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(memory, pull)")


def first_memory(rule: Rotting) -> Any:
    """Return any rule's memory before the first step, in arrays of definite dtypes."""
    check_methods(rule)
    if not isinstance(rule, Adaptive):
        return None
    memory = _in_arrays(rule, "init", rule.init())
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), memory)


def may_raise_a_mean(rule: Rotting) -> bool:
    """Tell whether a rule has a `step` of the user's, at any depth. Built-in ones only lower it."""
    parts = with_inner_parts(rule)
    return any(isinstance(part, Adaptive) and not is_built_in(part.step) for part in parts)


def follow(rule: Rotting, memory: Any, pull: AdaptivePull) -> tuple[Any, Array]:
    """Return any rule's next memory, and as much of its share as the model allows."""
    if not isinstance(rule, Adaptive):
        share = clipped_share(rule, Pull(t=pull.t, n=pull.n, mean=pull.mean, chance=pull.chance))
        return memory, jnp.minimum(share, _largest_fall(pull))

    method, result = f"{type(rule).__name__}.step", rule.step(memory, pull)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{method} must return the next memory and a share, got {result!r}")
    next_memory, asked = result
    if asked is None or checks.array(f"the share from {method}", asked).shape:
        raise TypeError(f"{method} must return the memory and then one number, got {result!r}")
    share = jnp.clip(jnp.asarray(asked, float), -_largest_rise(pull), _largest_fall(pull))
    return _like(memory, next_memory, rule), share


def in_shares(amount: Array, rho: Array) -> Array:
    """Return `amount` in units of rho. Where rho is 0, nothing is divided by it."""
    per_unit = 1 / jnp.where(rho > 0, rho, 1)  # a division is slow, and all callers share this one
    return amount * per_unit


def share_for(amount: Array, rho: Array) -> Array:
    """Return `amount` as a share of rho, up to 1."""
    return jnp.minimum(in_shares(amount, rho), 1)


def rounding_error(pull: AdaptivePull) -> Array:
    """Return how far from a target a mean may land: a few of its last bits."""
    return _last_bits(abs(pull.initial_mean) + abs(pull.mean))


def _last_bits(size: Array) -> Array:
    return 4 * jnp.finfo(size.dtype).eps * size


def _largest_rise(pull: AdaptivePull) -> Array:
    return _share_to_cross(pull.regret, _last_bits(pull.regret), pull.rho)


def _largest_fall(pull: AdaptivePull) -> ArrayLike:
    if pull.lowest is None:
        return 1.0
    return _share_to_cross(pull.mean - pull.lowest, rounding_error(pull), pull.rho)


def _share_to_cross(room: Array, error: Array, rho: Array) -> Array:
    """Aim a little past the end of the mean's range, so that rounding cannot stop it just short."""
    return jnp.where(room > 0, share_for(room + error, rho), 0)


def _in_arrays(rule: Adaptive, method: str, memory: Any) -> Any:
    name = f"each leaf of the memory from {type(rule).__name__}.{method}"
    return jax.tree.map(lambda leaf: checks.array(name, leaf), memory)


def _like(memory: Any, next_memory: Any, rule: Adaptive) -> Any:
    """Give the next memory the dtypes of the present one, or say how it does not fit."""
    changes = f"{type(rule).__name__}.step changes the shape or the dtype of its memory"
    cure = "Give it its final form in init"
    if not same_structure(memory, next_memory):
        before, after = jax.tree.structure(memory), jax.tree.structure(next_memory)
        raise TypeError(f"{changes}: it goes from {before} to {after}. {cure}")

    def converted(path: Any, old: Array, new: Array) -> Array:
        holds_it = old.dtype == new.dtype or jnp.result_type(old, new) == old.dtype
        if old.shape != new.shape or not holds_it:
            raise TypeError(
                f"{changes}: memory{jax.tree_util.keystr(path)} goes from "
                f"{old.dtype}{list(old.shape)} to {new.dtype}{list(new.shape)}. {cure}"
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(converted, memory, _in_arrays(rule, "step", next_memory))
