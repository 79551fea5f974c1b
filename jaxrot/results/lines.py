"""Arrange cells as the points of lines, for a plot to draw or a slope to fit.

A table of points has the columns of `tables.of_cells`, and these too:

- `line`, a number, and `x`, by which its points are sorted;
- `env` and `policy`, now the line's labels;
- `moving`, as text: the values of the parameters that move with x;
- `is_level`: whether x has no part in the line, so that its one cell is at both ends of the axis.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxrot.results import by_parameter, tables
from jaxrot.results.cells import OWN_RULE, rounded

OF_THE_GRID = "rho", "horizon"


def fixed_along(x: Sequence[str]) -> list[str]:
    """Name the columns, beside the labels, that are the same all along a line against x."""
    if "horizon" in x:
        return [] if "rho" in x else ["rule"]
    return ["horizon"] if "rho" in x else ["horizon", "rho"]


def varying_axes(cells: pd.DataFrame) -> list[str]:
    """List those of rho and the horizon against which some line has several points."""
    return [x for x in OF_THE_GRID if of_kind(x, cells)["line"].duplicated().any()]


def _in_lines(points: pd.DataFrame, line: pd.Series) -> pd.DataFrame:
    """Give each point the number of its line, and put them in order."""
    return points.assign(line=line).sort_values(["line", "x"], ignore_index=True)


def _as_points(cells: pd.DataFrame, x: Any) -> pd.DataFrame:
    return cells.assign(x=x, is_level=False)


def of_kind(kind: str, cells: pd.DataFrame) -> pd.DataFrame:
    """Make the points for a kind of plot. For "time" and "spread", each cell is a line."""
    if kind in OF_THE_GRID:
        return _arranged(cells, {kind: cells[kind]}, free={})
    if kind == "spread":
        return _in_lines(_as_points(cells, cells["horizon"]), cells["cell"])
    if kind != "time":
        raise ValueError(f"kind must be one of rho, horizon, time, spread, got {kind!r}")
    points = _as_points(cells, cells["times"]).assign(totals=[list(x.T) for x in cells["curves"]])
    points = points.explode(["x", "totals"], ignore_index=True).astype({"x": int})
    return _in_lines(points.assign(pulls=points["x"]), points["cell"])


def against(x: Sequence[str], cells: pd.DataFrame) -> pd.DataFrame:
    """Make the points against the first of these names. The others move with it."""
    values: dict[str, Any] = {}
    free: by_parameter.Free = {}
    for name in x:
        if name in OF_THE_GRID:
            values[name] = cells[name]
            continue
        varying = tables.varying_parameters(cells, numbers_only=name == x[0])
        if name not in list(varying):
            known = [*varying_axes(cells), *varying]
            hint = f"those that do are {known}" if known else "nor does any other"
            raise ValueError(f"{name!r} is no parameter that varies in these results: {hint}")
        parameter = varying[name]
        values[name] = np.array(parameter.values, float) if name == x[0] else parameter.values
        free.setdefault(parameter.role, []).append(parameter.path)
    points = _arranged(cells, values, free)
    levels, sloping = points[points["is_level"]], points[~points["is_level"]]
    if sloping.empty:
        raise ValueError(f"{x[0]!r} has no finite value in these results")
    if sloping["x"].nunique() > 1 and sloping["line"].is_unique:
        raise _one_point_each(x, by_parameter.splitting(sloping, cells, free))
    at_the_ends = [levels.assign(x=end) for end in (sloping["x"].min(), sloping["x"].max())]
    return pd.concat([sloping, *at_the_ends]).sort_values(["line", "x"])


def _one_point_each(x: Sequence[str], splitting: list[str]) -> ValueError:
    start = f"every line against {x[0]} would have one point, since the cells also differ in"
    if not (others := [name for name in splitting if name not in x]):
        return ValueError(f"{start} the class, the code or the label of a policy or an environment")
    return ValueError(
        f"{start} {', '.join(others)}. To let that move with it, give the list "
        f"{json.dumps([*x, *others])} (--x {' '.join([*x, *others])})"
    )


def _arranged(cells: pd.DataFrame, x: dict[str, Any], free: by_parameter.Free) -> pd.DataFrame:
    """Make lines of the cells that differ only in x, which has each name's value in each cell."""
    axis, *moving = x.values()
    points = _as_points(cells, axis).assign(is_level=~np.isfinite(axis))
    points["moving"] = [repr([values[cell] for values in moving]) for cell in cells["cell"]]
    fixed = ["rounded_rho" if name == "rho" else name for name in fixed_along(list(x))]
    if "rule" in fixed:
        points = for_each_rule(points)
    points = _in_lines(points, by_parameter.line_numbers(points, free, fixed))
    if "rule" in fixed:  # rules that agree at every horizon give one line
        distinct = points.groupby("line")["cell"].agg(tuple).drop_duplicates()
        points = points[points["line"].isin(distinct.index)]
    return by_parameter.relabelled(points, free, fixed)


def for_each_rule(points: pd.DataFrame) -> pd.DataFrame:
    """Repeat each point for each of its rules of rho. Two spellings of one rule count once."""

    def meaning(point: Any) -> str:
        try:
            return repr(rounded(float(point.rule), point.recipe.dtype))
        except ValueError:  # it depends on the horizon
            return point.rule

    points = points.assign(rule=points["rules"]).explode("rule", ignore_index=True)
    # A function that gives every horizon the same rho counts as that number.
    own = points[points["rule"] == OWN_RULE]
    steady = own[own.groupby("env")["rho"].transform("nunique") == 1]
    points.loc[steady.index, "rule"] = [repr(rho) for rho in steady["rho"].tolist()]
    points["meaning"] = list(map(meaning, points.itertuples()))
    points["rule"] = points.groupby("meaning")["rule"].transform("first")
    return points.drop_duplicates(["cell", "rule"])


def for_drawing(points: pd.DataFrame, fixed: list[str], divisor: Any) -> pd.DataFrame:
    """Add each point's mean and interval, and as its `conditions`, those of `fixed` that vary.

    The mean and the interval are divided by `divisor`, which is one number or one for each point.
    """
    rho = tables.distinct_texts(points["rho"], digits=6)
    written: dict[str, Any] = {"horizon": "{:,}".format, "rule": str, "rho": rho.get}
    varying = [name for name in written if name in points and points[name].nunique() > 1]

    def conditions(point: Any) -> tuple[tuple[str, str], ...]:
        names = [x for x in (["horizon", "rho"] if point.is_level else fixed) if x in varying]
        return tuple((name, written[name](getattr(point, name))) for name in names)

    points = tables.with_estimates(points).assign(
        conditions=list(map(conditions, points.itertuples())),
        divisor=divisor,
    )
    return points.assign(**{x: points[x] / points["divisor"] for x in ("mean", "low", "high")})
