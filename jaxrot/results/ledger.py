"""Which runs are done: finished tiles, gathered by cell."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrot.results.grid import Cell, Grid


class Finished(NamedTuple):
    """A tile's results for one policy, in NumPy arrays."""

    policy: str
    horizon: int
    rho: np.ndarray
    seed: np.ndarray
    times: np.ndarray
    curve: np.ndarray  # [rho, seed, time]
    arms_drawn: np.ndarray  # [rho, seed]
    backend: str
    definition: str = ""  # of the code that ran; format 1 has none
    warning: str = ""  # from its worker, which is shown and not saved

    def by_cell(self) -> Iterator[tuple[Cell, "Runs"]]:
        for rho, curve, arms in zip(self.rho.tolist(), self.curve, self.arms_drawn, strict=True):
            yield Cell(self.policy, self.horizon, rho), Runs(self.times, self.seed, curve, arms)


class Runs(NamedTuple):
    """The finished runs of one cell, in order of seed."""

    times: np.ndarray
    seed: np.ndarray
    curve: np.ndarray  # [seed, time]
    arms_drawn: np.ndarray

    @property
    def regret(self) -> np.ndarray:
        return self.curve[:, -1].astype(float)

    def below(self, seeds: int) -> "Runs":
        """Those among the first `seeds` seeds."""
        end = np.searchsorted(self.seed, seeds)
        return Runs(self.times, self.seed[:end], self.curve[:end], self.arms_drawn[:end])


def within(grid: Grid, cells: dict[Cell, Runs]) -> dict[Cell, Runs]:
    """The runs that `grid` asks for, in its order. Nothing is copied."""
    found = {cell: cells[cell].below(entry.seeds) for cell, entry in grid.items() if cell in cells}
    return {cell: runs for cell, runs in found.items() if len(runs.seed)}


class Ledger:
    """Takes tiles in any order. A run that comes twice counts once."""

    def __init__(self) -> None:
        self._pieces: dict[Cell, list[Runs]] = collections.defaultdict(list)

    def add(self, tile: Finished) -> None:
        for cell, runs in tile.by_cell():
            self._pieces[cell].append(runs)

    def _spans(self, cell: Cell) -> list[range]:
        spans: list[range] = []
        for first, last in sorted((p.seed[0], p.seed[-1]) for p in self._pieces.get(cell, [])):
            joined = spans.pop() if spans and first <= spans[-1].stop else range(first, first)
            spans.append(range(joined.start, max(joined.stop, last + 1)))
        return spans

    def done(self) -> dict[Cell, list[range]]:
        """The cells that have a finished run, with their seeds."""
        return {cell: self._spans(cell) for cell in self._pieces}

    def gaps(self, cell: Cell, seeds: int) -> list[range]:
        """Which of the cell's first `seeds` seeds are not done."""
        pairs = itertools.pairwise([range(0), *self._spans(cell), range(seeds, seeds)])
        return [gap for a, b in pairs if (gap := range(a.stop, min(b.start, seeds)))]

    def missing(self, grid: Grid) -> dict[Cell, list[range]]:
        """The cells of `grid` that are not done, with their gaps."""
        return {
            cell: gaps for cell, entry in grid.items() if (gaps := self.gaps(cell, entry.seeds))
        }

    def gather(self, cells: Iterable[Cell] | None = None) -> dict[Cell, Runs]:
        """The pieces of these cells, or of all, joined."""
        gathered = {}
        for cell in self._pieces if cells is None else cells:
            pieces = self._pieces[cell]
            seed, curve, arms = map(np.concatenate, zip(*(p[1:] for p in pieces), strict=True))
            seed, order = np.unique(seed, return_index=True)
            gathered[cell] = Runs(pieces[0].times, seed, curve[order], arms[order])
        return gathered
