"""The arms that a policy holds. The rules of the game see one at a time: `select`, then `update`.

Done plainly, every step would index the arrays of all slots, and would draw a fresh arm in case it
is wanted. Both are slow. So the selected arm is held apart from those arrays, and each run keeps a
spare arm, drawn ahead of need.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend.batching import refresh, tree_where
from jaxrot.backend.floats import KahanSum
from jaxrot.backend.slot_table import Table, full_table


class Arm(NamedTuple):
    """The initial mean and the wear are kept apart: in float32, `mean -= 1e-9` does nothing."""

    initial_mean: Array
    pulls: Array
    shares: KahanSum | None  # of rho, lost so far; constant rotting needs only `pulls`
    number: Array | None = None  # from 0, in the order drawn; kept only where it is read


class SpareArm(NamedTuple):
    """When one run of a batch must draw, all draw their next arm. Most steps then hash nothing."""

    number: Array
    initial_mean: Array


class Arms(NamedTuple):
    """One arm in each slot."""

    table: Table
    drawn: Array  # how many so far
    spare: SpareArm

    @classmethod
    def empty(cls, slots: int, mean: float, sum_shares: bool, numbered: bool) -> Self:
        """No arm has been drawn, and every slot has this `mean`."""
        mark = jnp.full((), mean, float)
        arm = Arm(
            initial_mean=mark,
            pulls=jnp.int32(0),
            shares=KahanSum.zero() if sum_shares else None,
            number=jnp.int32(-1) if numbered else None,
        )
        return cls(
            table=full_table(slots, arm),
            drawn=jnp.int32(0),
            spare=SpareArm(number=jnp.int32(-1), initial_mean=mark),
        )

    @property
    def slots(self) -> int:
        return self.table.slots

    @property
    def selected(self) -> Arm:
        return self.table.held

    @property
    def selected_slot(self) -> Array:
        return jnp.uint32(0) if self.table.slot is None else self.table.slot

    def select(self, slot: ArrayLike, fresh: ArrayLike, draw: Callable[[Array], Array]) -> Self:
        """Select the arm in `slot`, or a `fresh` one in its place. Arm k has the mean `draw(k)`."""
        needed = (self.spare.number != self.drawn) & fresh

        def draw_spare(used: SpareArm) -> SpareArm:
            return SpareArm(number=self.drawn, initial_mean=draw(self.drawn))

        spare = refresh(needed, draw_spare, self.spare)
        table = self.table.hold(slot)
        new = jax.tree.map(jnp.zeros_like, table.held)._replace(initial_mean=spare.initial_mean)
        if new.number is not None:
            new = new._replace(number=self.drawn)
        arms = self._replace(table=table, drawn=self.drawn + jnp.int32(fresh), spare=spare)
        return arms.update(tree_where(fresh, new, table.held))

    def update(self, arm: Arm) -> Self:
        """Put this in place of the selected arm."""
        return self._replace(table=self.table._replace(held=arm))
