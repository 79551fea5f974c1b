"""The CPU's way to find the best of many slots, without scanning them all at every step.

Slots lie in rows, and each row remembers its leader. A change to one slot then needs only its
row and the row of leaders. The lowest slot wins a tie.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend.batching import refresh
from jaxrot.backend.floats import unfused
from jaxrot.backend.forms import cpu_barrier
from jaxrot.backend.indexing import read_row, unsigned, write_row

_MIN_WIDTH = 64  # LLVM unrolls a shorter loop into scalar code instead of vectorising it
_MIN_CAPACITY = 1024  # so that all horizons up to 10⁶ share a compilation


def capacity(entrants: int) -> int:
    """The number of slots to keep for this many entrants: a power of two."""
    return max(_MIN_CAPACITY, 1 << (entrants - 1).bit_length())


def _width(slots: int) -> int:
    return max(_MIN_WIDTH, 1 << math.ceil(math.log2(slots) / 2))


def rank(score: Array) -> Array:
    """Integers in the order of the floats. Integer maxima vectorise, and float ones do not."""
    size = 8 * score.dtype.itemsize
    bits = lax.bitcast_convert_type(score, jnp.dtype(f"int{size}"))
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


class Contestant(NamedTuple):
    """A slot, and the `rank` of its score."""

    rank: Array
    slot: Array

    def versus(self, other: "Contestant") -> "Contestant":
        """The winner of the two."""
        loses = (other.rank > self.rank) | ((other.rank == self.rank) & (other.slot < self.slot))
        return Contestant(
            rank=jnp.maximum(self.rank, other.rank), slot=jnp.where(loses, other.slot, self.slot)
        )


def _paired_maxima(a: Array, b: Array) -> tuple[Array, Array]:
    # XLA cuts a lone `max` into pieces too short to vectorise, but leaves a pair of them whole.
    lowest = jnp.array(jnp.iinfo(a.dtype).min, a.dtype)
    return lax.reduce(
        (a, b), (lowest, lowest), lambda x, y: (lax.max(x[0], y[0]), lax.max(x[1], y[1])), (0,)
    )


def _set_to_minimum(ranks: Array, index: Array) -> Array:
    """`ranks.at[index].set(the lowest integer)`, so that this entry cannot win."""
    # Slicing a mask from a constant array is faster than making it with `arange == index`.
    width, limits = len(ranks), np.iinfo(ranks.dtype)
    mask = np.full(2 * width, limits.max, ranks.dtype)
    mask[width] = limits.min
    return jnp.minimum(ranks, lax.dynamic_slice_in_dim(mask, width - index, width))


def first_maxima(a: Array, b: Array) -> tuple[Contestant, Contestant]:
    """The best entry of each of two equally long arrays of ranks."""
    best_a, best_b = _paired_maxima(a, b)
    from_end = jnp.arange(len(a), 0, -1, dtype=jnp.int32)
    ends = _paired_maxima(jnp.where(a == best_a, from_end, 0), jnp.where(b == best_b, from_end, 0))
    first_a, first_b = (len(a) - unsigned(end) for end in ends)
    return Contestant(rank=best_a, slot=first_a), Contestant(rank=best_b, slot=first_b)


def _best_inside_and_outside(
    row: Array, ranks: Array, leaders: Contestant
) -> tuple[Contestant, Contestant]:
    """The best of one row's `ranks`, and the best of the other rows' leaders."""
    inside, outside = first_maxima(ranks, _set_to_minimum(leaders.rank, row))
    return (
        inside._replace(slot=row * len(ranks) + inside.slot),
        outside._replace(slot=read_row(leaders.slot, outside.slot)),
    )


def _row(values: Array, row: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(values, row * width, width)


def unscored(slots: Array, entrants: ArrayLike) -> Array:
    """Return the first scores of these slots: +∞ for entrants, and -∞ for padding."""
    return jnp.where(slots < entrants, jnp.inf, -jnp.inf).astype(float)


def _initial_scores(entrants: ArrayLike, slots: int) -> tuple[Array, Array, Array]:
    """Return all the first scores, and each row's leading score and slot."""
    firsts = jnp.arange(_width(slots)) * _width(slots)
    return unscored(jnp.arange(slots), entrants), unscored(firsts, entrants), unsigned(firsts)


class Tournament(NamedTuple):
    """Slots with fixed scores. Those not yet scored win first.

    The slot that changed last is held apart. While it keeps winning, nothing else is touched.
    """

    ranks: Array
    leaders: Contestant
    held: Contestant
    row_rival: Contestant  # the best of the rest of its row
    rival: Contestant  # the best of all the rest
    winner: Array

    @classmethod
    def start(cls, entrants: ArrayLike, slots: int) -> "Tournament":
        scores, leading, firsts = _initial_scores(entrants, slots)
        first, second = (Contestant(rank=rank(scores[i]), slot=jnp.uint32(i)) for i in (0, 1))
        return cls(
            ranks=rank(scores),
            leaders=Contestant(rank=rank(leading), slot=firsts),
            held=first,
            row_rival=second,
            rival=second,
            winner=first.slot,
        )

    def _hold(self, slot: Array) -> "Tournament":
        width = len(self.leaders.slot)
        ranks = write_row(self.ranks, self.held.slot, self.held.rank)
        leaders = write_row(self.leaders, self.held.slot // width, self.held.versus(self.row_rival))
        row, column = slot // width, slot % width
        rest_of_row = _set_to_minimum(_row(ranks, row, width), column)
        inside, outside = _best_inside_and_outside(row, rest_of_row, leaders)
        return self._replace(
            ranks=ranks, leaders=leaders, row_rival=inside, rival=inside.versus(outside)
        )

    def replace(self, slot: Array, score: Array) -> "Tournament":
        """Give one slot a new score."""
        slot = cpu_barrier(slot)
        holding = refresh(slot != self.held.slot, lambda old: old._hold(slot), self)
        held = Contestant(rank=rank(score), slot=slot)
        return holding._replace(held=held, winner=held.versus(holding.rival).slot)


class Line(NamedTuple):
    """A score that rises with a shared clock."""

    base: Array
    slope: Array

    def at(self, clock: Array) -> Array:
        return self.base + unfused(self.slope * clock)


class Standings(NamedTuple):
    """Each row's leader: its line, its slot, and how soon another of the row overtakes it."""

    lines: Line
    slots: Array
    urgency: Array  # rank(-c), where c is the clock at which it is overtaken
    winner: Array


class _Decided(NamedTuple):
    standings: Standings
    greatest_urgency: Array


def _decide_row(lines: Line, old: Standings, row: Array, clock: Array) -> _Decided:
    """Find one row's leader anew, and when it will be overtaken."""
    width = len(old.slots)
    members = Line(base=_row(lines.base, row, width), slope=_row(lines.slope, row, width))
    leaders = Contestant(rank=rank(old.lines.at(clock)), slot=old.slots)
    inside, outside = _best_inside_and_outside(row, rank(members.at(clock)), leaders)
    leader = read_row(lines, inside.slot)
    gaining = members.slope - leader.slope
    crossing = jnp.where(gaining > 0, (leader.base - members.base) / gaining, jnp.inf)
    urgency, others = _paired_maxima(rank(-crossing), _set_to_minimum(old.urgency, row))
    urgency = jnp.minimum(urgency, rank(-clock))  # rounding must not put a crossing in the past
    standings = Standings(
        lines=write_row(old.lines, row, leader),
        slots=write_row(old.slots, row, inside.slot),
        urgency=write_row(old.urgency, row, urgency),
        winner=inside.versus(outside).slot,
    )
    return _Decided(standings=standings, greatest_urgency=jnp.maximum(urgency, others))


class KineticTournament(NamedTuple):
    """Slots whose scores are lines. A row is looked at again only once two of its lines cross."""

    lines: Line
    standings: Standings

    @classmethod
    def start(cls, entrants: ArrayLike, slots: int) -> Self:
        scores, leading, firsts = _initial_scores(entrants, slots)
        leaders = Line(base=leading, slope=jnp.zeros_like(leading))
        never = rank(jnp.full_like(leading, -jnp.inf))
        return cls(
            lines=Line(base=scores, slope=jnp.zeros_like(scores)),
            standings=Standings(lines=leaders, slots=firsts, urgency=never, winner=jnp.uint32(0)),
        )

    @property
    def winner(self) -> Array:
        return self.standings.winner

    def replace(self, slot: Array, line: Line, clock: Array) -> Self:
        """Give one slot a new line, and move the clock forward to `clock`."""
        slot, line, clock = cpu_barrier((slot, line, clock))
        lines = write_row(self.lines, slot, line)

        def is_overtaken(last: _Decided) -> Array:
            return last.greatest_urgency > rank(-clock)

        def catch_up(last: _Decided) -> _Decided:
            row = jnp.argmax(last.standings.urgency).astype(jnp.uint32)
            return _decide_row(lines, last.standings, row, clock)

        first = _decide_row(lines, self.standings, slot // len(self.standings.slots), clock)
        last = lax.while_loop(is_overtaken, catch_up, first)
        return type(self)(lines=lines, standings=last.standings)
