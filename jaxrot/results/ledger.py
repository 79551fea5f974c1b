"""Which runs are done: finished tiles, gathered by cell."""

import collections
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
        for rho, curve, arms in zip(tile.rho.tolist(), tile.curve, tile.arms_drawn, strict=True):
            cell = Cell(tile.policy, tile.horizon, rho)
            self._pieces[cell].append(Runs(tile.times, tile.seed, curve, arms))

    def policies(self) -> set[str]:
        """The labels that have a finished run."""
        return {cell.policy for cell in self._pieces}

    def gaps(self, cell: Cell, seeds: int) -> list[range]:
        """Which of the cell's first `seeds` seeds are not done."""
        spans = sorted((int(p.seed[0]), int(p.seed[-1]) + 1) for p in self._pieces.get(cell, []))
        gaps, reached = [], 0
        for first, end in [*spans, (seeds, seeds)]:
            gaps.append(range(reached, min(first, seeds)))
            reached = max(reached, end)
        return [gap for gap in gaps if gap]

    def missing(self, grid: Grid) -> dict[Cell, list[range]]:
        """The cells of `grid` that are not done, with their gaps."""
        return {
            cell: gaps for cell, entry in grid.items() if (gaps := self.gaps(cell, entry.seeds))
        }

    def gather(self) -> dict[Cell, Runs]:
        """Every cell's pieces, joined."""
        gathered = {}
        for cell, pieces in self._pieces.items():
            seed, curve, arms = map(np.concatenate, zip(*(p[1:] for p in pieces), strict=True))
            seed, order = np.unique(seed, return_index=True)
            gathered[cell] = Runs(pieces[0].times, seed, curve[order], arms[order])
        return gathered
