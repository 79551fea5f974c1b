"""Finished runs, and the ledger that gathers them by cell."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrot.measures import ARMS_DRAWN, REGRET
from jaxrot.results import spans
from jaxrot.results.cells import Cell, Grid
from jaxrot.results.spans import Spans


class Runs(NamedTuple):
    """Finished runs of one cell, in order of seed: from a worker, in a file, or in `Results`."""

    times: np.ndarray
    seed: np.ndarray
    curve: np.ndarray  # [seed, time]
    arms_drawn: np.ndarray
    backends: tuple[str, ...]  # that ran them
    measures: Mapping[str, np.ndarray] = {}  # by name, each like `curve`

    @property
    def curves(self) -> dict[str, np.ndarray]:
        """The curves of the regret and of each measure, by name."""
        return {REGRET: self.curve, **self.measures}

    def totals(self, measure: str) -> np.ndarray:
        """Return each run's regret, arms drawn or sum of a measure, at its end."""
        at_end = self.arms_drawn if measure == ARMS_DRAWN else self.curves[measure][:, -1]
        return at_end.astype(float)

    def of_seeds(self, first: int, last: int) -> Self:
        """Return the runs from seed `first` to seed `last`. Nothing is copied."""
        rows = slice(*np.searchsorted(self.seed, [first, last + 1]))
        return self._replace(
            seed=self.seed[rows],
            curve=self.curve[rows],
            arms_drawn=self.arms_drawn[rows],
            measures={name: curve[rows] for name, curve in self.measures.items()},
        )

    def mismatch(self, some: Self, there: str, here: str) -> str | None:
        """Compare `some` of these runs, from another place. Word the first that differs at all."""
        rows = np.searchsorted(self.seed, some.seed)
        pairs = {name: (curve, some.curves[name]) for name, curve in self.curves.items()}
        pairs[ARMS_DRAWN] = self.arms_drawn[:, None], some.arms_drawn[:, None]
        for name, (of_all, second) in pairs.items():
            first = of_all[rows]
            differs = (first != second) & ~(np.isnan(first) & np.isnan(second))
            if differs.any():
                row = differs.any(axis=1).argmax()
                time = np.flatnonzero(differs[row])[-1]
                values = f"{first[row, time]!s} {there} and {second[row, time]!s} {here}"
                return f"seed {some.seed[row]}, {name} reaches {values}"
        return None


def merged(pieces: list[Runs]) -> Runs:
    """Make one of a cell's pieces. Where a seed comes twice, its first run counts."""
    if len(pieces) == 1:
        return pieces[0]
    in_order = sorted(pieces, key=lambda piece: piece.seed[0])
    rows: Any = slice(None)  # to pick rows would take one more copy of the curves
    if any(a.seed[-1] >= b.seed[0] for a, b in itertools.pairwise(in_order)):
        in_order = pieces
        _, rows = np.unique(np.concatenate([piece.seed for piece in pieces]), return_index=True)
    return Runs(
        backends=tuple(dict.fromkeys(name for piece in pieces for name in piece.backends)),
        times=pieces[0].times,
        seed=np.concatenate([piece.seed for piece in in_order])[rows],
        curve=np.concatenate([piece.curve for piece in in_order])[rows],
        arms_drawn=np.concatenate([piece.arms_drawn for piece in in_order])[rows],
        measures={
            name: np.concatenate([piece.measures[name] for piece in in_order])[rows]
            for name in pieces[0].measures
        },
    )


def within(grid: Grid, gathered: Mapping[Cell, Runs]) -> dict[Cell, Runs]:
    """Pick the runs that `grid` asks for, in its order."""
    found = {}
    for cell, entry in grid.items():
        if cell in gathered:
            # Only a directory's or a join's grid has gaps in its seeds, and no run lies in those.
            asked = gathered[cell].of_seeds(entry.seeds[0][0], entry.seeds[-1][-1])
            if len(asked.seed):
                found[cell] = asked
    return found


class Ledger:
    """The runs that are done. They may come in any order, and a repeat counts once."""

    def __init__(self) -> None:
        self.pieces: dict[Cell, list[Runs]] = {}

    def add(self, finished: Mapping[Cell, Runs]) -> None:
        for cell, runs in finished.items():
            self.pieces.setdefault(cell, []).append(runs)

    def done(self, cell: Cell) -> Spans:
        """Return the cell's finished seeds. Each piece must be a tile's, and so have no gap."""
        pieces = self.pieces.get(cell, [])
        return spans.union(range(piece.seed[0], piece.seed[-1] + 1) for piece in pieces)

    def missing(self, grid: Grid) -> dict[Cell, Spans]:
        """Return the cells of `grid` that are not done, with the seeds that they lack."""
        lacking = {
            cell: spans.without(entry.seeds, self.done(cell)) for cell, entry in grid.items()
        }
        return {cell: seeds for cell, seeds in lacking.items() if seeds}

    def gather(self) -> dict[Cell, Runs]:
        """Merge each cell's pieces."""
        return {cell: merged(pieces) for cell, pieces in self.pieces.items()}
