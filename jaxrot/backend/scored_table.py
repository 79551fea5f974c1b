"""A record for each of a few slots, and the slot with the best score, which changes at most steps.

`tournament.Tournament` suits a thousand slots, with a winner that stays. Here a CPU has a new score
meet one rival on each level of a binary tree. An accelerator works out every score at every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend import forms
from jaxrot.backend.batching import tree_where
from jaxrot.backend.indexing import change_slot, read_row, unsigned, write_row
from jaxrot.backend.slot_table import SlotTable
from jaxrot.backend.tournament import Contestant, rank

Change = Callable[[Any], Any]  # of a record, elementwise
Score = Callable[[Any], Array]


class ScoreTree(NamedTuple):
    """`winner` is right once the first `entrants` slots have each been changed, in order."""

    records: SlotTable
    # From the leaves up. In one array for all levels, jaxlib 0.10 would copy it at each of them.
    levels: tuple[Contestant, ...]
    winner: Array

    @classmethod
    def full(cls, slots: int, record: Any) -> Self:
        """The same record in every slot."""
        widths = [2**height for height in range((slots - 1).bit_length(), 0, -1)]
        levels = tuple(
            Contestant(rank=rank(jnp.zeros(width)), slot=jnp.full(width, slots, jnp.uint32))
            for width in widths
        )
        return cls(records=SlotTable.full(slots, record), levels=levels, winner=jnp.uint32(0))

    def change(self, slot: ArrayLike, change: Change, score: Score, entrants: ArrayLike) -> Self:
        """Change one slot's record. The slots from `entrants` on do not compete."""
        slot, records = unsigned(slot), self.records.hold(slot)
        records = records._replace(held=change(records.held))
        best = forms.cpu_barrier(Contestant(rank=rank(score(records.held)), slot=slot))
        levels = []
        for height, level in enumerate(self.levels):
            place = slot >> height
            level = write_row(level, place, best)
            levels.append(level)
            rival = read_row(level, place ^ 1)
            is_on_the_left = (place & 1).astype(rival.rank.dtype)  # so it wins a tie
            wins = (rival.rank + is_on_the_left > best.rank) & (rival.slot < unsigned(entrants))
            best = forms.cpu_barrier(tree_where(wins, rival, best))
        return type(self)(records=records, levels=tuple(levels), winner=best.slot)


class ScoreScan(NamedTuple):
    """Used as a `ScoreTree` is. To read one run's record first would take a GPU one more kernel."""

    records: Any
    winner: Array

    @classmethod
    def full(cls, slots: int, record: Any) -> Self:
        """The same record in every slot."""
        return cls(records=jax.tree.map(lambda x: jnp.full(slots, x), record), winner=jnp.uint32(0))

    def change(self, slot: ArrayLike, change: Change, score: Score, entrants: ArrayLike) -> Self:
        """Change one slot's record. The slots from `entrants` on do not compete."""
        records = change_slot(self.records, slot, change)
        scores = score(records)
        competing = jnp.where(lax.iota(jnp.int32, len(scores)) < entrants, scores, -jnp.inf)
        return type(self)(records=records, winner=lax.argmax(competing, 0, jnp.uint32))


ScoredTable = ScoreTree | ScoreScan


def scored_table(slots: int, record: Any) -> ScoredTable:
    """The same record in every slot, of the table that suits the form being traced."""
    return (ScoreScan if forms.for_accelerator() else ScoreTree).full(slots, record)
