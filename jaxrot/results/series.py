"""Finished runs, arranged as lines: plain arrays for a plot to draw or a slope to fit."""

from typing import Any, NamedTuple

import numpy as np

from jaxrot.results import tunings
from jaxrot.results.cells import Cell, Grid, rounded
from jaxrot.results.runs import Runs
from jaxrot.results.tables import Parameter


class Series(NamedTuple):
    """One policy's measure along one axis. From `x` on, each field has an entry for each point."""

    env: str
    policy: str
    fixed: dict[str, Any]  # what does not vary along it: its "horizon", "rule" of rho, or "rho"
    is_level: bool  # whether x has no part in it, so that its one cell is at both ends of the axis
    x: np.ndarray
    pulls: np.ndarray
    rho: np.ndarray
    envs: list[str]  # labels, which differ only along a parameter of the environment
    seeds: list[np.ndarray]
    totals: list[np.ndarray]  # of each of those seeds


def _through(
    points: list[Cell], x: Any, grid: Grid, cells: dict[Cell, Runs], measure: str
) -> Series:
    """Make a line through these cells' final totals, under the labels of the first."""
    first = points[0]
    return Series(
        env=first.env,
        policy=first.policy,
        fixed={"horizon": first.horizon, "rho": grid[first].typed_rho},
        is_level=False,
        x=np.array(x),
        pulls=np.array([cell.horizon for cell in points]),
        rho=np.array([grid[cell].typed_rho for cell in points]),
        envs=[cell.env for cell in points],
        seeds=[cells[cell].seed for cell in points],
        totals=[cells[cell].totals(measure) for cell in points],
    )


def at_the_end(grid: Grid, cells: dict[Cell, Runs], measure: str) -> list[Series]:
    """Make a line of one point for each cell."""
    return [_through([cell], [cell.horizon], grid, cells, measure) for cell in cells]


def over_time(grid: Grid, cells: dict[Cell, Runs], measure: str) -> list[Series]:
    """Make a line of the total so far, for each cell."""
    return [
        _through([cell] * len(runs.times), runs.times, grid, cells, measure)._replace(
            pulls=runs.times, totals=list(runs.curves[measure].T)
        )
        for cell, runs in cells.items()
    ]


def _rounded_if_constant(rule: str, dtype: str) -> Any:
    try:
        return rounded(float(rule), dtype)
    except ValueError:
        return rule


def across(axis: str, grid: Grid, cells: dict[Cell, Runs], measure: str) -> list[Series]:
    """The final total against "rho" at each horizon, or against "horizon" for each rule of rho."""
    lines: dict[tuple[str, str, Any], set[Cell]] = {}
    spellings: dict[Any, str] = {}  # the first of each rule
    for cell in cells:
        dtype = grid[cell].recipe.dtype
        rules = [spellings.setdefault(_rounded_if_constant(x, dtype), x) for x in grid[cell].rules]
        for value in [cell.horizon] if axis == "rho" else rules:
            lines.setdefault((cell.env, cell.policy, value), set()).add(cell)

    found: dict[tuple[Cell, ...], Series] = {}  # two spellings of one rule give one series
    for (_env, _policy, value), members in lines.items():
        points = sorted(members, key=lambda cell: getattr(cell, axis))
        x = [grid[cell].typed_rho if axis == "rho" else cell.horizon for cell in points]
        series = _through(points, x, grid, cells, measure)
        fixed = {"horizon" if axis == "rho" else "rule": value}
        found.setdefault(tuple(points), series._replace(fixed=fixed))
    return list(found.values())


def along(parameter: Parameter, grid: Grid, cells: dict[Cell, Runs], measure: str) -> list[Series]:
    """The final total against a parameter, for each group of cells that differ only in it."""
    finite = parameter.values[np.isfinite(parameter.values)]
    found = []
    for group in tunings.groups(grid, list(cells), parameter):
        if np.isfinite(group.values).all():
            series = _through(group.cells, group.values, grid, cells, measure)
        else:
            ends = [finite.min(), finite.max()]
            series = _through(group.cells * 2, ends, grid, cells, measure)._replace(is_level=True)
        label: dict[str, Any] = {parameter.owner: group.label}
        found.append(series._replace(**label))
    return found
