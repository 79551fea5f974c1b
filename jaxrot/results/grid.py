"""The grid of a sweep: which runs it has, by policy, horizon and rho."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Cell(NamedTuple):
    """The runs that differ only in their seed."""

    policy: str
    horizon: int
    rho: float

    def as_run(self, dtype: Any) -> "Cell":
        """With rho rounded as its runs have it. Cells that are then equal are one cell."""
        return self._replace(rho=float(np.dtype(dtype).type(self.rho)))


class Entry(NamedTuple):
    """A cell's number of seeds, and the ways in which its rho was written, such as `T^-0.5`."""

    seeds: int
    rules: tuple[str, ...]


Grid = dict[Cell, Entry]


def joined(entries: Iterable[tuple[Cell, Entry]], dtype: str) -> Grid:
    """One entry for all cells that give the same runs, under the rho that comes first."""
    grid: Grid = {}
    firsts: dict[Cell, Cell] = {}
    for cell, entry in entries:
        first = firsts.setdefault(cell.as_run(dtype), cell)
        known = grid.get(first, entry)
        rules = tuple(dict.fromkeys(known.rules + entry.rules))
        grid[first] = Entry(seeds=max(known.seeds, entry.seeds), rules=rules)
    return grid


def labels_and_horizons(cells: Iterable[Cell]) -> list[tuple[str, int]]:
    """Each pair that these cells have, once, in order."""
    return list(dict.fromkeys((cell.policy, cell.horizon) for cell in cells))
