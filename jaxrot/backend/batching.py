"""Branches that stay cheap under `vmap`, where each run is one lane of a batch.

If the runs of a batch may disagree on a `lax.cond`, JAX runs both of its sides at every step. So
these ask whether *any* run needs the work, which is one question for the whole batch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend import forms

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Whether `flag` holds in any lane. The answer is not batched, so it can steer a branch."""
    flags = jnp.ravel(flag)
    # An `or` of the two halves vectorises, and `jnp.any` does not.
    while flags.size > 32 and flags.size % 2 == 0:
        flags = flags[: flags.size // 2] | flags[flags.size // 2 :]
    return jnp.any(flags)


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag), False


def varying_with(carry: T, *others: Any) -> T:
    """Under `shard_map`, a loop's carry or a branch's result must vary over devices as these do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return carry
    # This is `lax.pcast`, whose name and axes differ between releases. XLA drops the `where`.
    flag = jnp.array([jnp.all(x == x) for x in jax.tree.leaves(others)]).all()
    return tree_where(flag, carry, carry)


def unshared(state: T) -> T:
    """Give each array a buffer of its own, so that the state can be donated and nothing else go."""
    return jax.tree.map(lambda x: jnp.copy(x) if isinstance(x, jax.Array) else x, state)


def tree_where(flag: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def zero_if(flag: ArrayLike, tree: T) -> T:
    """The pytree, or else zeros."""
    return jax.tree.map(lambda x: jnp.where(flag, 0, x), tree)


def refresh(stale: Array, renew: Callable[[T], T], value: T) -> T:
    """`renew(value)`, for a `renew` that is harmless where the value is not stale.

    A CPU skips it while no lane needs it. On an accelerator, a branch at every step would stall.
    """
    if forms.for_accelerator():
        return renew(value)
    return lax.cond(any_in_batch(stale), renew, lambda same: same, value)


@jax.custom_batching.custom_vmap
def unbatched(value: Array) -> Array:
    """A value that is the same in every lane. The answer is not batched."""
    return value


@unbatched.def_vmap
def _unbatched_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return unbatched(value[0]), False
