"""Arrange cells as a paper's table: its rows and columns, each entry's digits, and what is bold."""

import math
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxrot.plots.names import HORIZON, RHO, Name, Symbol
from jaxrot.results import lines, tables
from jaxrot.results.cells import Cell
from jaxrot.results.markup import Entry, Row, Table

_AXES = Cell._fields
_TITLES: dict[str, str | Symbol] = {"horizon": HORIZON, "rho": RHO._replace(plain="rho")}
_POWER_OF_T = re.compile(r"(?P<base>[\d./]*T)(?:(?:\^|\*\*)[({]?(?P<power>[-\d./]+)[)}]?)?")
_ABSENT = Entry("n/a")
_MOST_DIGITS = 7  # a float32 has no more


def arranged(cells: pd.DataFrame, x: list[str], level: float, higher_is_better: bool) -> Table:
    """Make the table of the cells' `totals` over their `divisor`, which is NaN if there is none.

    It has a column for each value of the first of `x`.
    """
    scaled = [cell.totals.astype(float) / cell.divisor for cell in cells.itertuples()]
    points = _in_columns(cells.assign(totals=scaled), x)
    points = tables.with_estimates(points, level).assign(is_bold=False)

    # Only runs on the same bandits are compared. Where policies are the columns, that is a row.
    same_bandits = ["env", "horizon", "rho"] + ([] if x == ["policy"] else ["column"])
    for _, rivals in points[points["mean"].notna()].groupby(same_bandits, sort=False):
        points.loc[rivals.index, "is_bold"] = _as_good_as_best(rivals, level, higher_is_better)
    return _laid_out(points, x[0])


def _laid_out(points: pd.DataFrame, x: str) -> Table:
    """Show each other axis that varies: in the titles if it moves with x, and else in the rows."""
    others = [axis for axis in _AXES if axis != x]
    most_in_a_column = points.groupby("column")[others].nunique().max()
    in_rows = [axis for axis in others if axis == "policy" or most_in_a_column[axis] > 1]
    in_titles = [axis for axis in others if axis not in in_rows and points[axis].nunique() > 1]
    setting = [axis for axis in in_rows if axis != "policy"]
    points["block"] = points.groupby(setting, sort=False).ngroup() if setting else 0

    first_of_each_column = list(points.sort_values("column").drop_duplicates("column").itertuples())
    rows = []
    for (block, _), row in points.groupby(["block", "line"]):
        entries = {point.column: _entry(point) for point in row.itertuples()}
        rows.append(
            Row(
                block=0 if x == "policy" else block,  # a rule under every row would be clutter
                labels=[(row[axis].iloc[0],) for axis in in_rows],
                entries=[entries.get(first.column, _ABSENT) for first in first_of_each_column],
            )
        )
    return Table(
        label_titles=[(_TITLES.get(axis, axis),) for axis in in_rows],
        entry_titles=[_title(first, x, in_titles) for first in first_of_each_column],
        rows=rows,
    )


def _in_columns(cells: pd.DataFrame, x: list[str]) -> pd.DataFrame:
    """Give each cell the number of its `column`, and of its `line`, which is its row in a block.

    The axes, and `x` for a parameter, then hold their values as the table shows them.
    """
    if len(x) == 1 and x[0] in _AXES:
        points = lines.for_each_rule(cells) if cells["horizon"].nunique() > 1 else cells
        order = points.sort_values(x[0], kind="stable") if x[0] in lines.OF_THE_GRID else points
        points = _as_shown(points)
        column = points.loc[order.index].groupby(x[0], sort=False).ngroup()
        line = 0 if x == ["policy"] else points.groupby("policy", sort=False).ngroup()
        return points.assign(column=column, line=line).reset_index(drop=True)

    points = lines.against(x, cells)
    values = np.unique(points["x"][~points["is_level"]])
    levels = points[points["is_level"]].drop_duplicates("line")
    points = pd.concat([points[~points["is_level"]], *(levels.assign(x=each) for each in values)])
    points = _as_shown(points).assign(column=values.searchsorted(points["x"]))
    return points.assign(x=_numbers(points["x"])).reset_index(drop=True)


def _as_shown(points: pd.DataFrame) -> pd.DataFrame:
    """Write the horizon and rho as symbols. Where a rule gives rho, it stands for its values."""
    rho = _numbers(points["rho"])
    if "rule" in points:
        is_number = points["rule"].str.fullmatch(r"[\d.e+-]+")
        rho = rho.where(is_number, points["rule"].map(_rule))
    return points.assign(horizon=_numbers(points["horizon"]), rho=rho)


def _numbers(values: pd.Series) -> pd.Series:
    """Write each value as a symbol. In mathematics, a small or a round one is a power of ten."""
    rounded = tables.distinct_texts(values, digits=4)

    def symbol(value: float) -> Symbol:
        text = f"{int(value):,}" if value == int(value) else rounded[value]
        factor, power = f"{Decimal(text.replace(',', '')).normalize():e}".split("e")
        is_small, is_round = int(power) < -2, int(power) > 3 and len(factor) == 1
        if not (is_small or is_round):
            return Symbol(plain=text, mathematics=text.replace(",", "{,}"))
        times = "" if factor == "1" else rf"{factor} \cdot "
        return Symbol(plain=text, mathematics=f"{times}10^{{{int(power)}}}")

    return values.map(symbol)


def _rule(text: str) -> str | Symbol:
    """Set a rule such as `T^-0.5` as mathematics. A rarer one stays text."""
    if not (found := _POWER_OF_T.fullmatch(text)):
        return text
    power = f"^{{{found['power']}}}" if found["power"] else ""
    return Symbol(plain=text, mathematics=found["base"] + power)


def _title(point: Any, x: str, moving: list[str]) -> Name:
    """Name a column by its value of x, and of each axis that moves with x."""
    pieces: list[str | Symbol] = []
    for name in x, *moving:
        value = getattr(point, name) if name in _AXES else point.x
        is_label = name in ("env", "policy")
        pieces += [", ", value] if is_label else [", ", _TITLES.get(name, name), " = ", value]
    return tuple(pieces[1:])


def _as_good_as_best(rivals: pd.DataFrame, level: float, higher_is_better: bool) -> pd.Series:
    """Mark the best mean, and those that paired t-tests cannot tell from it, by Holm's method."""
    best = rivals["mean"].idxmax() if higher_is_better else rivals["mean"].idxmin()
    winner, others = rivals.loc[best], rivals.drop(best)
    is_as_good = pd.Series(True, rivals.index)
    others["totals"] = [tables.differences(other, winner) for _, other in others.iterrows()]
    for other in others.itertuples():
        if not len(other.totals):
            raise ValueError(
                f"{other.policy!r} and {winner['policy']!r} have no seed in common, so a paired "
                "test cannot compare them: run the same seeds for both, or select one"
            )
    p_values = tables.with_t_tests(others, level)["p"]
    for rank, (rival, p) in enumerate(p_values.sort_values().items()):
        if not p <= (1 - level) / (len(others) - rank):  # NaN, as from one seed, tells nothing
            break
        is_as_good[rival] = False
    return is_as_good


def _entry(point: Any) -> Entry:
    """Round the margin to one digit, or to two if it begins with 1 or 2, and the mean likewise."""
    if np.isnan(point.divisor):
        return _ABSENT
    if not np.isfinite(point.mean):
        return Entry(str(point.mean).replace("nan", "NaN"))
    margin = point.high - point.mean
    power_of_ten = math.floor(math.log10(abs(point.mean) or 1))
    if margin > 0:
        places = min(-math.floor(math.log10(margin / 3)), _MOST_DIGITS - 1 - power_of_ten)
    else:  # one seed, or seeds that all agree, get four digits
        places = max(0, 3 - power_of_ten)

    def written(number: float) -> str:
        return f"{round(number, places):z,.{max(0, places)}f}"

    text = written(point.mean) + ("" if np.isnan(margin) else f" ± {written(margin)}")
    return Entry(text=text, is_bold=point.is_bold)
