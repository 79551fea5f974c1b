"""Read and write one row of large arrays inside a loop.

`x[i]` and `x.at[i].set(...)` also handle negative and out-of-range indices, and that work would be
much of a step. These do only what is needed, in the way that suits the form being traced.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend import forms

T = TypeVar("T")


def divide_up(total: Any, divisor: int) -> Any:
    """⌈total / divisor⌉, for a whole number or an array of them. A float would round."""
    return -(-total // divisor)


def unsigned(index: ArrayLike) -> Array:
    """An index as uint32. JAX adds code to a signed one, to wrap negative values around."""
    return jnp.asarray(index).astype(jnp.uint32)


def signed(index: ArrayLike) -> Array:
    """Convert an index of any integer dtype to int32. One that does not fit becomes negative."""
    index = jnp.asarray(index)
    narrow = index.astype(jnp.int32)
    if index.dtype.itemsize <= narrow.dtype.itemsize:
        return narrow
    return jnp.where(narrow.astype(index.dtype) == index, narrow, -1)


def read_row(tree: T, index: ArrayLike) -> T:
    """Row `index` of every array in a pytree."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, unsigned(index), 0, False), tree)


def write_row(tree: T, index: ArrayLike, rows: Any) -> T:
    """The pytree with row `index` of every array replaced."""
    return jax.tree.map(
        lambda x, row: lax.dynamic_update_index_in_dim(x, row, unsigned(index), 0), tree, rows
    )


def read_slot(tree: T, slot: ArrayLike) -> T:
    """`read_row` from flat arrays, where each run has a slot of its own.

    A TPU would gather and scatter one run at a time, so an accelerator masks all slots instead.
    """
    if not forms.for_accelerator():
        return read_row(tree, slot)
    return jax.tree.map(lambda x: jnp.sum(x, where=one_hot(x, slot), dtype=x.dtype), tree)


def write_slot(tree: T, slot: ArrayLike, values: Any) -> T:
    """`write_row` to flat arrays, where each run has a slot of its own."""
    if not forms.for_accelerator():
        return write_row(tree, slot, values)
    return jax.tree.map(lambda x, value: jnp.where(one_hot(x, slot), value, x), tree, values)


def change_slot(tree: T, slot: ArrayLike, change: Callable[[T], T]) -> T:
    """Apply an elementwise function at one slot. An accelerator need not read that slot first."""
    old = tree if forms.for_accelerator() else read_row(tree, slot)
    return write_slot(tree, slot, forms.cpu_barrier(change(old)))


def one_hot(like: Array, slot: ArrayLike) -> Array:
    """For each row of `like`, whether it is this slot's."""
    return jnp.arange(len(like), dtype=jnp.uint32) == unsigned(slot)
