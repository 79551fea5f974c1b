"""Branches that stay cheap under `vmap`, where each run is one lane of a batch."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane. The answer is not batched, so it can steer a branch."""
    flags = jnp.ravel(flag)
    while flags.size > 32 and flags.size % 2 == 0:  # folding vectorises, and a reduction does not
        flags = flags[: flags.size // 2] | flags[flags.size // 2 :]
    return jnp.any(flags)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def choose(flag: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def rarely(flag: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value) if flag else value`, skipping the work while no lane needs it.

    A plain `lax.cond` under `vmap` runs both sides at every step.
    """
    return lax.cond(any_lane(flag), lambda old: choose(flag, change(old), old), lambda x: x, value)
