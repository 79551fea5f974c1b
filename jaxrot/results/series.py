"""Finished runs, arranged as lines: plain arrays for a plot to draw or a slope to fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxrot.results.cells import Cell, Grid, rounded
from jaxrot.results.runs import Runs


class Series(NamedTuple):
    """One policy's regret along one axis. From `x` on, each field has an entry for each point."""

    env: str
    policy: str
    fixed: dict[str, Any]  # what does not vary along it: its "horizon", "rule" of rho, or "rho"
    x: np.ndarray
    pulls: np.ndarray
    rho: np.ndarray
    seeds: list[np.ndarray]
    regret: list[np.ndarray]  # of each of those seeds


def over_time(grid: Grid, cells: dict[Cell, Runs]) -> list[Series]:
    """Make a line of the regret so far, for each cell."""
    return [
        Series(
            env=cell.env,
            policy=cell.policy,
            fixed={"horizon": cell.horizon, "rho": grid[cell].typed_rho},
            x=runs.times,
            pulls=runs.times,
            rho=np.full(len(runs.times), grid[cell].typed_rho),
            seeds=[runs.seed] * len(runs.times),
            regret=list(runs.curve.T),
        )
        for cell, runs in cells.items()
    ]


def _rounded_if_constant(rule: str, dtype: str) -> Any:
    try:
        return rounded(float(rule), dtype)
    except ValueError:
        return rule


def across(axis: str, grid: Grid, cells: dict[Cell, Runs]) -> list[Series]:
    """The final regret against "rho" at each horizon, or against "horizon" for each rule of rho."""
    lines: dict[tuple[str, str, Any], set[Cell]] = {}
    spellings: dict[Any, str] = {}  # the first of each rule
    for cell in cells:
        dtype = grid[cell].recipe.dtype
        rules = [spellings.setdefault(_rounded_if_constant(x, dtype), x) for x in grid[cell].rules]
        for value in [cell.horizon] if axis == "rho" else rules:
            lines.setdefault((cell.env, cell.policy, value), set()).add(cell)

    found: dict[tuple[Cell, ...], Series] = {}  # two spellings of one rule give one series
    for (env, policy, value), members in lines.items():
        points = tuple(sorted(members, key=lambda cell: getattr(cell, axis)))
        horizons = np.array([cell.horizon for cell in points])
        rhos = np.array([grid[cell].typed_rho for cell in points])
        series = Series(
            env=env,
            policy=policy,
            fixed={"horizon" if axis == "rho" else "rule": value},
            x=rhos if axis == "rho" else horizons,
            pulls=horizons,
            rho=rhos,
            seeds=[cells[cell].seed for cell in points],
            regret=[cells[cell].regret for cell in points],
        )
        found.setdefault(points, series)
    return list(found.values())
