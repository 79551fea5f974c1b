"""What a reader of some results must be told."""

from collections.abc import Sequence

import numpy as np

from jaxrot.measures import REGRET
from jaxrot.results import spans
from jaxrot.results.cells import Cell, Grid, grouped, run_count
from jaxrot.results.runs import Runs

_LISTED = 5


def missing(grid: Grid, cells: dict[Cell, Runs]) -> int:
    """Count the grid's runs that are not finished."""
    return run_count(grid) - sum(len(runs.seed) for runs in cells.values())


def found_in(grid: Grid, cells: dict[Cell, Runs]) -> list[str]:
    """Word each fault of some results, in a sentence or two."""
    found = []
    if count := missing(grid, cells):
        found.append(f"The sweep is unfinished: {count:,} runs are missing. Run it again to go on.")
    found += _gaps_in_seeds(grid)
    for cell, runs in cells.items():
        for name, curves in runs.curves.items():
            if len(bad := runs.seed[~np.isfinite(curves[:, -1])]):
                where = f"policy {cell.policy!r}, {cell.where()}, seed {_first_few(bad.tolist())}"
                if name == REGRET:  # which spoils the measures too
                    found.append(f"Regret is NaN for {where}. See jaxrot.testing.check_policy.")
                    break
                found.append(f"Measure {name!r} is not finite for {where}.")
    if any((x.curve[:, -1] < -1e-6 * cell.horizon).any() for cell, x in cells.items()):
        found.append("Some regret is negative: the reservoir has means above its best().")
    return found


def _first_few(items: Sequence[object]) -> str:
    others = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + others


def _gaps_in_seeds(grid: Grid) -> list[str]:
    """Word the gaps in the seeds, which are most often jobs that never began."""
    found = []
    for gaps, cells in grouped(grid, by=lambda cell: spans.gaps(grid[cell].seeds)).items():
        if gaps:
            seeds = [f"{gap[0]} to {gap[-1]}" if len(gap) > 1 else gap[0] for gap in gaps]
            first, whose = cells[0], ""
            if len(cells) < len(grid):
                others = f", and for {len(cells) - 1:,} more" if len(cells) > 1 else ""
                whose = f" for policy {first.policy!r}, {first.where()}{others}"
            found.append(f"The seeds have a gap: there is no seed {_first_few(seeds)}{whose}.")
    return found
