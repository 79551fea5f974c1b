"""Keep a score for each slot, and know the best.

To compare all scores at every step is slow on a CPU, and is what an accelerator does best. `start`
gives the table that suits the form being traced, and all tables are used alike:

- `winner` is the slot with the highest score, and the lowest such slot on a tie. Slots that have no
  score yet win first.
- `replace(slot, score)` gives one slot a new score.
- If scores rise with a shared clock, each is a `Line`, and that is `replace(slot, line, clock)`.

Where all scores change at every step, a table is no help, and `first_largest` compares them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend import forms
from jaxrot.backend.batching import refresh, varying_with
from jaxrot.backend.floats import has_plain_bits
from jaxrot.backend.indexing import divide_up, write_slot
from jaxrot.backend.tournament import (
    Contestant,
    KineticTournament,
    Line,
    Tournament,
    first_maxima,
    rank,
    unscored,
)


class FullScan(NamedTuple):
    """Compare all scores at every step. The tournaments find the same slot faster on a CPU."""

    scores: Any
    winner: Array

    @classmethod
    def start(cls, entrants: ArrayLike, slots: int, rising: bool) -> Self:
        scores = unscored(jnp.arange(slots), entrants)
        return cls(
            scores=Line(base=scores, slope=jnp.zeros_like(scores)) if rising else scores,
            winner=jnp.uint32(0),
        )

    def replace(self, slot: Array, score: Array | Line, clock: Array | None = None) -> Self:
        scores = write_slot(self.scores, slot, score)
        now = scores if clock is None else scores.at(clock)
        return type(self)(scores=scores, winner=lax.argmax(now, 0, jnp.uint32))


def start(
    entrants: ArrayLike, slots: int, rising: bool
) -> FullScan | Tournament | KineticTournament:
    """The table that suits the form being traced. `slots` is the `capacity` for the entrants."""
    if forms.for_accelerator():
        return FullScan.start(entrants, slots, rising)
    return (KineticTournament if rising else Tournament).start(entrants, slots)


def first_largest(scores: Callable[[], Array], ready: Array, like: Array) -> Array:
    """`argmax(scores())`, or -1 if any is NaN.

    A CPU calls `scores` only if they are `ready`. They have the shape and dtype of `like`.
    """
    if not has_plain_bits(like):
        found = scores()
        return jnp.where(jnp.isnan(found).any(), -1, lax.argmax(found, 0, jnp.int32))

    count, unused = len(like), jnp.zeros_like(rank(like))
    limits = jnp.iinfo(unused.dtype)

    def ranked(_: Array) -> Array:
        found = scores()
        return varying_with(jnp.where(jnp.isnan(found), limits.max, rank(found)), like)

    # As a branch's result, the ranks take one loop, and are not worked out again for each scan.
    ranks = refresh(ready, ranked, unused)
    if forms.for_accelerator():
        nobody = Contestant(rank=jnp.array(limits.min, ranks.dtype), slot=jnp.uint32(0))
        best = lax.reduce(
            Contestant(rank=ranks, slot=lax.iota(jnp.uint32, count)), nobody, Contestant.versus, [0]
        )
    else:
        half = divide_up(count, 2)  # the two overlap if the count is odd
        low, high = first_maxima(ranks[:half], ranks[-half:])
        best = low.versus(Contestant(rank=high.rank, slot=high.slot + (count - half)))
    return jnp.where(best.rank == limits.max, -1, best.slot.astype(jnp.int32))
