"""Reading and writing one row of large arrays inside a loop, without copying them."""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.core import forms
from jaxrot.core.batching import refresh

T = TypeVar("T")


def _offset(index: ArrayLike) -> Array:
    # Signed offsets get extra code to wrap negative ones.
    return jnp.asarray(index).astype(jnp.uint32)


def read(tree: T, index: ArrayLike) -> T:
    """Row `index` of every array in a pytree."""
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, _offset(index), 0, False), tree)


def write(tree: T, index: ArrayLike, rows: Any) -> T:
    """The pytree with row `index` of every array replaced."""
    return jax.tree.map(
        lambda x, row: lax.dynamic_update_index_in_dim(x, row, _offset(index), 0), tree, rows
    )


def read_slot(tree: T, slot: ArrayLike) -> T:
    """`read` from flat arrays, where each run has a slot of its own.

    A TPU would gather and scatter one run at a time, so an accelerator masks all slots instead.
    """
    if not forms.for_accelerator():
        return read(tree, slot)
    return jax.tree.map(lambda x: jnp.sum(x, where=_one_hot(x, slot), dtype=x.dtype), tree)


def write_slot(tree: T, slot: ArrayLike, values: Any) -> T:
    """`write` to flat arrays, where each run has a slot of its own."""
    if not forms.for_accelerator():
        return write(tree, slot, values)
    return jax.tree.map(lambda x, value: jnp.where(_one_hot(x, slot), value, x), tree, values)


def _one_hot(like: Array, slot: ArrayLike) -> Array:
    return jnp.arange(len(like), dtype=jnp.uint32) == _offset(slot)


def computed_first(values: T) -> T:
    """Have a CPU finish these before what uses them. SSUCB's step then gets a faster order."""
    return values if forms.for_accelerator() else lax.optimization_barrier(values)


class Shelf(NamedTuple):
    """One record for each slot, of which one is held in the hand to be changed.

    It goes back only when the next is taken, so a step writes before it reads. In the other
    order, XLA may copy whole arrays at every step to keep their old values.
    """

    held: Any
    slot: Array | None
    records: Any

    @classmethod
    def full(cls, slots: int, record: Any) -> Self:
        """The same record in every slot."""
        if slots == 1:
            return cls(record, None, None)
        return cls(record, jnp.uint32(0), jax.tree.map(lambda x: jnp.full(slots, x), record))

    @property
    def slots(self) -> int:
        return 1 if self.slot is None else len(jax.tree.leaves(self.records)[0])

    def take(self, slot: ArrayLike) -> Self:
        """Put the held record back, and hold that of `slot`."""
        if self.slot is None:
            return self
        slot = computed_first(slot)

        def swap(shelf: Any) -> Any:
            records = write_slot(shelf.records, shelf.slot, shelf.held)
            return Shelf(read_slot(records, slot), _offset(slot), records)

        return refresh(_offset(slot) != self.slot, swap, self)
