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
            runs = Runs(times=self.times, seed=self.seed, curve=curve, arms_drawn=arms)
            yield Cell(policy=self.policy, horizon=self.horizon, rho=rho), runs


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
        return Runs(
            times=self.times,
            seed=self.seed[:end],
            curve=self.curve[:end],
            arms_drawn=self.arms_drawn[:end],
        )


def dtype_of(cells: dict[Cell, Runs]) -> np.dtype:
    """That in which they were run."""
    return next((runs.curve.dtype for runs in cells.values()), np.dtype("float32"))


def within(grid: Grid, gathered: dict[Cell, Runs], dtype: str) -> dict[Cell, Runs]:
    """Those of a ledger's runs that `grid` asks for, under its cells. Nothing is copied."""
    found = {}
    for cell, entry in grid.items():
        if (runs := gathered.get(cell.as_run(dtype))) and runs.seed[0] < entry.seeds:
            found[cell] = runs.below(entry.seeds)
    return found


class Ledger:
    """Takes tiles in any order. A run that comes twice counts once.

    It keeps each cell `as_run`, and finds it under any rho that gives the same runs.
    """

    def __init__(self, dtype: str) -> None:
        self._dtype = dtype
        self._pieces: dict[Cell, list[Runs]] = collections.defaultdict(list)

    def add(self, tile: Finished) -> None:
        for cell, runs in tile.by_cell():
            self._pieces[cell.as_run(self._dtype)].append(runs)

    def _spans(self, cell: Cell) -> list[range]:
        spans: list[range] = []
        pieces = self._pieces.get(cell.as_run(self._dtype), [])
        for first, last in sorted((piece.seed[0], piece.seed[-1]) for piece in pieces):
            joined = spans.pop() if spans and first <= spans[-1].stop else range(first, first)
            spans.append(range(joined.start, max(joined.stop, last + 1)))
        return spans

    def done(self) -> dict[Cell, list[range]]:
        """The cells that have a finished run, with their seeds."""
        return {cell: self._spans(cell) for cell in self._pieces}

    def _undone(self, cell: Cell, seeds: int) -> list[range]:
        """Which of the cell's first `seeds` seeds are not done."""
        neighbours = itertools.pairwise([range(0), *self._spans(cell), range(seeds, seeds)])
        between = [range(left.stop, min(right.start, seeds)) for left, right in neighbours]
        return [span for span in between if span]

    def missing(self, grid: Grid) -> dict[Cell, list[range]]:
        """The cells of `grid` that are not done, with the seeds that they lack."""
        return {
            cell: spans
            for cell, entry in grid.items()
            if (spans := self._undone(cell, entry.seeds))
        }

    def gather(self, cells: Iterable[Cell] | None = None) -> dict[Cell, Runs]:
        """The pieces of these cells, or of all, joined."""
        gathered = {}
        for cell in self._pieces if cells is None else cells:
            pieces = self._pieces[cell.as_run(self._dtype)]
            seeds, order = np.unique(np.concatenate([x.seed for x in pieces]), return_index=True)
            gathered[cell] = Runs(
                times=pieces[0].times,
                seed=seeds,
                curve=np.concatenate([piece.curve for piece in pieces])[order],
                arms_drawn=np.concatenate([piece.arms_drawn for piece in pieces])[order],
            )
        return gathered
