"""The table that results print as."""

import numpy as np

from jaxrot.measures import REGRET
from jaxrot.results import stats
from jaxrot.results.cells import Cell, Grid, measure_names
from jaxrot.results.runs import Runs
from jaxrot.results.tables import distinct_texts

Row = tuple[str, ...]


def header_and_rows(
    grid: Grid, cells: dict[Cell, Runs], measure: str, with_env: bool
) -> tuple[Row, list[Row]]:
    """Give one measure in full. Beside the regret go the means of the sweep's own measures."""
    others = measure_names(grid) if measure == REGRET else ()
    header = *Cell._fields, "runs", measure, "95% interval", "per pull", *others
    total_text = "{:,.1f}".format if measure == REGRET else _of_any_size
    rate_text = "{:.4f}".format if measure == REGRET else _of_any_size
    rho = distinct_texts({grid[cell].typed_rho for cell in cells}, digits=4)
    rows: list[Row] = []
    for cell, runs in cells.items():
        estimate = stats.estimate(runs.totals(measure))
        where = cell.env, cell.policy, f"{cell.horizon:,}", rho[grid[cell].typed_rho]
        low, high = total_text(estimate.low), total_text(estimate.high)
        interval = "" if np.isnan(estimate.low) else f"{low} to {high}"
        in_full = total_text(estimate.mean), interval, rate_text(estimate.mean / cell.horizon)
        means = [_of_any_size(stats.estimate(runs.totals(name)).mean) for name in others]
        rows.append((*where, f"{len(runs.seed):,}", *in_full, *means))
    if with_env:
        return header, rows
    return header[1:], [row[1:] for row in rows]


def _of_any_size(number: np.ndarray) -> str:
    """Write at least four digits of a measure, which may be a count or a small share."""
    return f"{number:,.1f}" if abs(number) >= 100 else f"{number:#.4g}"
