"""An accelerator's `SlotTable`: each slot's record is one row of a single array.

Through a mask, a step would rewrite every slot of every run, and a GPU would spend its time moving
memory. A scatter changes one row in place. But each scatter is a kernel of its own, so all fields
share one array. A TPU would scatter for one run at a time, and keeps the masks.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend.indexing import one_hot, read_row, unsigned, write_row

# Rows are of floats, so that `jvp` sees through them. A count from -1 to the longest horizon is
# kept as the bits of a float32. With this added, those are never a NaN's, nor so small that a
# device would round them to 0.
_COUNT_OFFSET = 2**24


def _pack(record: Any) -> Array:
    def as_float(field: Array) -> Array:
        if jnp.issubdtype(field.dtype, jnp.integer):
            field = lax.bitcast_convert_type(field + _COUNT_OFFSET, jnp.float32)
        return field.astype(float)

    fields = jax.tree.leaves(record)
    # This is `jnp.stack`, in a form that takes a GPU fewer kernels.
    filled_rows = [jnp.full(len(fields), as_float(field)) for field in fields]
    return lax.select_n(jnp.arange(len(fields)), *filled_rows)


def _unpack(rows: Array, like: Any) -> Any:
    def restore(column: Array, field: Array) -> Array:
        if jnp.issubdtype(field.dtype, jnp.integer):
            return lax.bitcast_convert_type(column.astype(jnp.float32), jnp.int32) - _COUNT_OFFSET
        return column.astype(field.dtype)

    fields, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(restore, jnp.unstack(rows, axis=-1), fields))


def swap_by_index(rows: Array, old: Array, row: Array, new: Array) -> tuple[Array, Array]:
    """Put `row` in slot `old`. Return all the rows, and that of slot `new`."""
    rows = write_row(rows, old, row)  # for a batch, one scatter
    return rows, read_row(rows, new)


def swap_by_mask(rows: Array, old: Array, row: Array, new: Array) -> tuple[Array, Array]:
    """The same, with no gather or scatter."""
    rows = jnp.where(one_hot(rows, old)[:, None], row, rows)
    return rows, jnp.sum(rows, axis=0, where=one_hot(rows, new)[:, None])


class PackedTable(NamedTuple):
    """Used as a `SlotTable` is. A record's fields are floats, bools, or counts in int32."""

    held: Any
    slot: Array
    rows: Array

    @classmethod
    def full(cls, slots: int, record: Any) -> Self:
        """The same record in every slot."""
        return cls(held=record, slot=jnp.uint32(0), rows=jnp.tile(_pack(record), (slots, 1)))

    @property
    def slots(self) -> int:
        return len(self.rows)

    def whole(self) -> Any:
        """The record of every slot, in arrays."""
        return _unpack(self.hold(self.slot).rows, like=self.held)

    def hold(self, slot: ArrayLike) -> Self:
        """Write the held record back, and hold that of `slot`."""
        wanted = unsigned(slot)
        rows, row = lax.platform_dependent(
            self.rows, self.slot, _pack(self.held), wanted, tpu=swap_by_mask, default=swap_by_index
        )
        return type(self)(held=_unpack(row, like=self.held), slot=wanted, rows=rows)
