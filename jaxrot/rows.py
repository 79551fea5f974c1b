"""Reading and writing one row of large arrays inside a loop, without copying them."""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.lanes import refresh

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

        def swap(shelf: Any) -> Any:
            records = write(shelf.records, shelf.slot, shelf.held)
            return Shelf(read(records, slot), _offset(slot), records)

        return refresh(_offset(slot) != self.slot, swap, self)
