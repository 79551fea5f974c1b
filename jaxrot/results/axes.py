"""What results can be shown by: their measures, and the axes along which they vary."""

import numpy as np

from jaxrot.measures import ARMS_DRAWN, REGRET
from jaxrot.results import series
from jaxrot.results.cells import Cell, Grid, measure_names
from jaxrot.results.runs import Runs
from jaxrot.results.series import Series
from jaxrot.results.tables import varying_parameters

OF_THE_GRID = "rho", "horizon"


def check_measure(grid: Grid, measure: str, over_time: bool = False) -> None:
    """Raise ValueError unless the runs have this measure."""
    if measure not in (known := [REGRET, ARMS_DRAWN, *measure_names(grid)]):
        raise ValueError(f"no run has measure {measure!r}: there are {known}")
    if over_time and measure == ARMS_DRAWN:
        raise ValueError(
            "arms_drawn is kept only for a run's end. For its course over time, sweep with "
            'measures={"drawn": lambda step: step.fresh}'
        )


def against(x: str, grid: Grid, cells: dict[Cell, Runs], measure: str) -> list[Series]:
    """Make the lines against "rho", "horizon" or a parameter that varies."""
    check_measure(grid, measure)
    if x in OF_THE_GRID:
        return series.across(x, grid, cells, measure)
    parameters = varying_parameters([grid[cell].recipe for cell in cells])
    if x not in list(parameters):
        varying = [*_varying_in_grid(grid, cells), *parameters]
        hint = f"those that do are {varying}" if varying else "nor does any other"
        raise ValueError(f"{x!r} is no parameter that varies in these results: {hint}")
    if not np.isfinite(parameters[x].values).any():
        raise ValueError(f"{x!r} has no finite value in these results")
    return series.along(parameters[x], grid, cells, measure)


def of_kind(kind: str, grid: Grid, cells: dict[Cell, Runs], measure: str) -> list[Series]:
    """Make the lines for a kind of plot."""
    if kind in OF_THE_GRID:
        return against(kind, grid, cells, measure)
    if kind not in ("time", "spread"):
        raise ValueError(f"kind must be one of rho, horizon, time, spread, got {kind!r}")
    check_measure(grid, measure, over_time=kind == "time")
    arrange = series.over_time if kind == "time" else series.at_the_end
    return arrange(grid, cells, measure)


def default_kind(grid: Grid, cells: dict[Cell, Runs], measure: str) -> str:
    """Choose the first axis along which the results vary."""
    if varying := _varying_in_grid(grid, cells):
        return varying[0]
    return "spread" if measure == ARMS_DRAWN else "time"


def _varying_in_grid(grid: Grid, cells: dict[Cell, Runs]) -> list[str]:
    def varies(axis: str) -> bool:
        return any(len(line.x) > 1 for line in series.across(axis, grid, cells, REGRET))

    return list(filter(varies, OF_THE_GRID))
