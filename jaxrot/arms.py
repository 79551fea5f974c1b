"""The arms that a policy holds. The rules of the game see one at a time: `select`, then `update`.

Done plainly, every step would index the arrays of all slots, and would draw a fresh arm in case it
is wanted. Both are slow. So the selected arm is held apart from those arrays, and each run keeps a
spare arm, drawn ahead of need.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend import forms
from jaxrot.backend.batching import refresh, tree_where
from jaxrot.backend.floats import KahanSum
from jaxrot.backend.slot_table import Table, full_table


class Arm(NamedTuple):
    """The initial mean and the wear are kept apart: in float32, `mean -= 1e-9` does nothing."""

    initial_mean: Array
    pulls: Array
    shares: KahanSum | None  # of rho, lost so far; constant rotting needs only `pulls`
    number: Array | None = None  # from 0, in the order drawn; kept only where it is read
    trait: Array | None = None  # kept only for an adaptive rule


class SpareArm(NamedTuple):
    """When one run of a batch must draw, all draw their next arm. Most steps then hash nothing."""

    number: Array
    initial_mean: Array
    trait: Array | None = None


class _Supply(NamedTuple):
    """The fields of `Arms` that change when the spare is renewed."""

    counted: Array
    spare: SpareArm
    is_used: Array


class Arms(NamedTuple):
    """One arm in each slot, and what the rotting rule remembers of the run."""

    table: Table
    counted: Array  # the arms drawn so far, but for a used spare
    spare: SpareArm
    memory: Any = None
    spare_is_used: Array | None = None  # None if a spare is drawn at every step

    @classmethod
    def empty(cls, slots: int, no_arm: Arm, memory: Any) -> Self:
        """No arm has been drawn, and every slot holds `no_arm`."""
        spare = SpareArm(number=jnp.int32(-1), initial_mean=no_arm.initial_mean, trait=no_arm.trait)
        table = full_table(slots, no_arm)
        arms = cls(table=table, counted=jnp.int32(0), spare=spare, memory=memory)
        if forms.for_accelerator():
            return arms
        # As if arm -1 had been used, so that the first fresh pull draws arm 0.
        return arms._replace(counted=jnp.int32(-1), spare_is_used=jnp.bool_(True))

    @property
    def drawn(self) -> Array:
        """Count the arms drawn so far."""
        if self.spare_is_used is None:
            return self.counted
        return self.counted + self.spare_is_used.astype(jnp.int32)

    @property
    def slots(self) -> int:
        return self.table.slots

    @property
    def selected(self) -> Arm:
        return self.table.held

    @property
    def selected_slot(self) -> Array:
        return jnp.uint32(0) if self.table.slot is None else self.table.slot

    def select(self, slot: ArrayLike, fresh: ArrayLike, draw: Callable[[Array], SpareArm]) -> Self:
        """Select the arm in `slot`, or a `fresh` one in its place. Arm k is `draw(k)`."""
        arms = self._take_spare(fresh, draw)._replace(table=self.table.hold(slot))
        new = jax.tree.map(jnp.zeros_like, arms.selected)
        new = new._replace(initial_mean=arms.spare.initial_mean, trait=arms.spare.trait)
        if new.number is not None:
            new = new._replace(number=arms.spare.number)
        return arms.update(tree_where(fresh, new, arms.selected))

    def _take_spare(self, fresh: ArrayLike, draw: Callable[[Array], SpareArm]) -> Self:
        """If `fresh`, make the next arm the spare, and count it as drawn."""
        if self.spare_is_used is None:
            return self._replace(spare=draw(self.counted), counted=self.counted + jnp.int32(fresh))

        def renew(old: _Supply) -> _Supply:
            return _Supply(
                counted=self.drawn, spare=draw(self.drawn), is_used=jnp.zeros_like(old.is_used)
            )

        # The count moves only when the spare is renewed. Other steps set a flag, which is cheaper.
        old = _Supply(counted=self.counted, spare=self.spare, is_used=self.spare_is_used)
        new = refresh(old.is_used & fresh, renew, old)
        is_used = new.is_used | fresh
        return self._replace(counted=new.counted, spare=new.spare, spare_is_used=is_used)

    def update(self, arm: Arm) -> Self:
        """Put this in place of the selected arm."""
        return self._replace(table=self.table._replace(held=arm))
