"""Statistics and printed tables, from a data frame with a row for each cell. This loads pandas."""

import collections
import html
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from jaxrot.inputs import checks
from jaxrot.measures import ARMS_DRAWN, REGRET
from jaxrot.provenance.descriptions import flattened, is_number
from jaxrot.provenance.recipes import ROLES, Role
from jaxrot.results import bounds
from jaxrot.results.cells import Cell, Grid, env_id
from jaxrot.results.runs import Runs

ESTIMATE = ["runs", "mean", "stderr", "low", "high"]
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
SUMMARY = [*Cell._fields, *ESTIMATE, *QUANTILES, "per_pull", "optimum", "over_optimum"]


def of_cells(grid: Grid, cells: dict[Cell, Runs], measure: str) -> pd.DataFrame:
    """Make a row for each finished cell. Its `seeds` and their `totals` of a measure are arrays.

    The totals were added up over `pulls`. `own_env` and `own_policy` keep the cell's labels, where
    a line later gets others.
    """
    table = pd.DataFrame(list(cells), columns=Cell._fields)
    return table.assign(
        cell=table.index,
        own_env=table["env"],
        own_policy=table["policy"],
        pulls=table["horizon"],
        rounded_rho=table["rho"],
        rho=[grid[cell].typed_rho for cell in cells],
        rules=[grid[cell].rules for cell in cells],
        from_function=[grid[cell].from_function for cell in cells],
        env_id=[env_id(cell, grid[cell]) for cell in cells],
        recipe=[grid[cell].recipe for cell in cells],
        seeds=[runs.seed for runs in cells.values()],
        totals=[runs.totals(measure) for runs in cells.values()],
        times=[runs.times for runs in cells.values()],
        curves=[None if measure == ARMS_DRAWN else runs.curves[measure] for runs in cells.values()],
    )


def as_arrays(table: pd.DataFrame, with_env: bool) -> dict[str, np.ndarray]:
    """Turn a data frame into a public table."""
    return {name: np.array(x.tolist()) for name, x in table.items() if with_env or name != "env"}


def margin(stderr: Any, runs: Any, level: float) -> Any:
    """Return half the width of the t interval, for a standard error from so many runs."""
    checks.number("level", level, 0, 1, above=True)
    if level == 1:
        raise ValueError("level must be below 1, such as 0.95, got 1")
    return stdtrit(np.maximum(runs - 1, 1), (1 + level) / 2) * stderr


def with_estimates(table: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """Add the mean of each row's totals. A NaN makes it NaN, and one run gives a NaN interval."""
    totals = table["totals"]
    with np.errstate(invalid="ignore"):
        runs, mean = np.array([len(x) for x in totals]), [x.mean(dtype=float) for x in totals]
        deviation = [x.std(dtype=float, ddof=1) if len(x) > 1 else np.nan for x in totals]
        half = margin(stderr := deviation / np.sqrt(runs), runs, level)
        return table.assign(runs=runs, mean=mean, stderr=stderr, low=mean - half, high=mean + half)


def summary(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """Work out the statistics of `Results.summary`."""
    quantiles = np.empty((len(rows), len(QUANTILES)))
    for _, alike in rows["totals"].groupby(rows["totals"].map(len)):  # a call for each is slow
        quantiles[alike.index] = np.quantile(list(alike), list(QUANTILES.values()), axis=1).T
    found = with_estimates(rows, level).join(pd.DataFrame(quantiles, columns=list(QUANTILES)))
    found["per_pull"] = found["mean"] / found["horizon"]
    if "optimum" in found:
        found["over_optimum"] = found["mean"] / bounds.least_regret(found)
    return found.filter(SUMMARY)


def parameter_columns(cells: pd.DataFrame, members: pd.Series) -> dict[str, np.ndarray]:
    """Give each row the parameters that its member cells share. One that none shares is omitted."""
    columns = {}
    for name, parameter in varying_parameters(cells).items():
        values = np.array(parameter.values, float)
        in_each_row = (set(values[its_cells]) for its_cells in members)
        shared = [distinct.pop() if len(distinct) == 1 else np.nan for distinct in in_each_row]
        if not np.isnan(shared).all():
            columns[name] = np.array(shared)
    return columns


def differences(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Subtract the second row's totals from the first's, at the seeds that both have."""
    _, mine, theirs = np.intersect1d(first["seeds"], second["seeds"], return_indices=True)
    return first["totals"][mine] - second["totals"][theirs]


def with_t_tests(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add estimates, and as `p` the two-sided p-value for each row's mean being 0.

    It is NaN for a single run, and for totals that are all 0.
    """
    found = with_estimates(table, level)
    return found.assign(p=2 * stdtr(found["runs"] - 1, -abs(found["mean"] / found["stderr"])))


def paired(first: pd.DataFrame, second: pd.DataFrame, level: float) -> pd.DataFrame:
    """Estimate the first policy's totals less the second's, over the seeds that both have."""
    axes = [name for name in ("env", "horizon", "rounded_rho") if name in first]
    pairs = first.merge(second[axes].assign(partner=second.index), on=axes)
    pairs["totals"] = [differences(x, second.loc[x["partner"]]) for _, x in pairs.iterrows()]
    shared = pairs.loc[[len(x) > 0 for x in pairs["totals"]]]
    return with_t_tests(shared, level).filter(["env", "horizon", "rho", *ESTIMATE, "p"])


class Parameter(NamedTuple):
    """A parameter that varies between cells."""

    role: Role  # whose it is
    path: str  # such as "reservoir.beta" or "confidence"
    values: list[Any]  # as described, for each cell. None where it is absent


def varying_parameters(cells: pd.DataFrame, numbers_only: bool = True) -> dict[str, Parameter]:
    """Find each parameter that varies, by its column's name. `policy.` goes before one in use."""
    found: dict[str, Parameter] = {}
    for role in ROLES:
        rows = [dict(flattened(recipe.parameters(role))) for recipe in cells["recipe"]]
        if numbers_only:
            rows = [{path: x for path, x in row.items() if is_number(x)} for row in rows]
        for path in dict.fromkeys(path for row in rows for path in row):
            if len({repr(row[path]) for row in rows if path in row}) > 1:
                name = f"policy.{path}" if path in SUMMARY or path in found else path
                found[name] = Parameter(role=role, path=path, values=[x.get(path) for x in rows])
    return found


def for_display(by_measure: dict[str, pd.DataFrame], with_env: bool) -> pd.DataFrame:
    """Write the first measure in full, and beside it the means of the others."""
    (measure, cells), *others = ((name, with_estimates(x)) for name, x in by_measure.items())
    total = "{:,.1f}".format if measure == REGRET else _of_any_size
    rate = "{:.4f}".format if measure == REGRET else _of_any_size
    ends = zip(cells["low"], cells["high"], strict=True)
    intervals = ["" if np.isnan(low) else f"{total(low)} to {total(high)}" for low, high in ends]
    columns = [
        *(cells[name] for name in (["env", "policy"] if with_env else ["policy"])),
        cells["horizon"].map("{:,}".format),
        cells["rho"].map(distinct_texts(cells["rho"], digits=4)),
        cells["runs"].map("{:,}".format),
        cells["mean"].map(total).rename(measure),
        pd.Series(intervals, name="95% interval"),
        (cells["mean"] / cells["horizon"]).map(rate).rename("per pull"),
        *(other["mean"].map(_of_any_size).rename(name) for name, other in others),
    ]
    return pd.concat(columns, axis="columns")


def _of_any_size(number: float) -> str:
    """Write at least four digits of a measure, which may be a count or a small share."""
    return f"{number:,.1f}" if abs(number) >= 100 else f"{number:#.4g}"


def distinct_texts(values: Iterable[float], digits: int) -> dict[float, str]:
    """Write each value to this many digits, or in full where two would then look alike."""
    short = {value: f"{value:.{digits}g}" for value in values}
    counts = collections.Counter(short.values())
    return {value: text if counts[text] == 1 else repr(value) for value, text in short.items()}


def as_text(table: pd.DataFrame, labels: int, notes: Iterable[str] = ()) -> str:
    """Lay texts out: so many columns of labels to the left, the others right, and notes below."""
    rows = pd.DataFrame([table.columns, *table.to_numpy()]).map(_printable)
    for place, column in rows.items():
        rows[place] = column.str.ljust(column.str.len().max()) if place < labels else column
    lines = (rows + " ").to_string(index=False, header=False).splitlines()
    return "\n".join([*map(str.rstrip, lines), *map(_printable, notes)])


def _printable(text: str) -> str:
    """Escape what the standard output cannot encode, as Greek in cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def as_html(table: pd.DataFrame, notes: Iterable[str]) -> str:
    """Write a table with notes below. Neither a browser nor MathJax reads any of its text."""
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{table.to_html(index=False)}{below}</div>'
