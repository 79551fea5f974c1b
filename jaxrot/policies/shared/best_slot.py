"""Keep a score for each slot, and know the best.

A table has a `winner`: the slot with the highest score, and the lowest such slot on a tie.
`replace(slot, score)` gives one slot a new score. Where scores rise, each is a `Line`, and
`replace(slot, line, clock)` also moves the clock forward. Slots not yet scored win first.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrot.core import forms
from jaxrot.core.indexing import write_slot
from jaxrot.policies.shared.tournament import KineticTournament, Line, Tournament, capacity


class FullScan(NamedTuple):
    """Compare all scores at every step. The tournaments find the same slot faster on a CPU."""

    scores: Any
    winner: Array

    @classmethod
    def start(cls, entrants: int, rising: bool) -> Self:
        scores = jnp.where(jnp.arange(capacity(entrants)) < entrants, jnp.inf, -jnp.inf)
        scores = scores.astype(float)
        return cls(Line(scores, jnp.zeros_like(scores)) if rising else scores, jnp.uint32(0))

    def replace(self, slot: Array, score: Array | Line, clock: Array | None = None) -> Self:
        scores = write_slot(self.scores, slot, score)
        now = scores if clock is None else scores.at(clock)
        return type(self)(scores, lax.argmax(now, 0, jnp.uint32))


def start(entrants: int, rising: bool) -> FullScan | Tournament | KineticTournament:
    """The table that suits the form being traced."""
    if forms.for_accelerator():
        return FullScan.start(entrants, rising)
    return (KineticTournament if rising else Tournament).start(entrants)
