"""The results of a sweep, and their statistics."""

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrot.inputs.checks import warn
from jaxrot.inputs.values import as_list, parse_whole, rho_at
from jaxrot.measures import ARMS_DRAWN, REGRET
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import axes, faults, printing, stats
from jaxrot.results.cells import Cell, Grid, measure_names, rounded
from jaxrot.results.runs import Runs, within
from jaxrot.results.series import Series
from jaxrot.results.storage import plain_data
from jaxrot.results.storage.directory import Directory, open_directory
from jaxrot.results.storage.reading import PathArgument, holds_results
from jaxrot.results.tables import (
    SUMMARY_COLUMNS,
    Columns,
    columns,
    html_table,
    printable,
    table,
    varying_parameters,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxrot.results.drawing import Drawing


def _matching(grid: Grid, name: str, wanted: Any) -> dict[Cell, tuple[str, ...]]:
    """Find the cells with this env, policy, horizon or rho, and the rules to know their rho by."""
    if name != "rho":
        value = parse_whole(name, wanted) if name == "horizon" else wanted
        return {cell: e.rules for cell, e in grid.items() if getattr(cell, name) == value}
    at = {horizon: rho_at(wanted, horizon) for horizon in dict.fromkeys(c.horizon for c in grid)}
    near: dict[Cell, list[Cell]] = {}  # by the cell that is asked for
    for cell, entry in grid.items():
        rho = at[cell.horizon].value
        asked = cell._replace(rho=rounded(rho, entry.recipe.dtype))
        if asked == cell or math.isclose(rho, entry.typed_rho, rel_tol=1e-12):
            near.setdefault(asked, []).append(cell)
    # In x64 mode, 0.3 and 0.1 + 0.2 are two cells. Both together would hold each seed twice.
    found: dict[Cell, tuple[str, ...]] = {}
    for asked, cells in near.items():
        nearest = min(cells, key=lambda cell: abs(cell.rho - asked.rho))
        found[nearest] = (at[asked.horizon].rule,)
    return found


class Results:
    """What `sweep`, `load` and `join` return. Tables are dictionaries of NumPy columns.

    Each table begins with an `env` column, unless its only environment was given alone. Wherever a
    method takes a `measure`, that is "regret", "arms_drawn", or one of the sweep's `measures`.

    Examples:
        >>> import jaxrot
        >>> policies = {"wide": jaxrot.UCBTP(), "narrow": jaxrot.UCBTP(confidence=2)}
        >>> results = jaxrot.sweep(policies, rho=[1e-4, 1e-3], horizon=1e4, seeds=32)
        >>> results.select("wide").summary()["mean"].round(-2)
        array([3100., 5200.])
        >>> results.compare("narrow", "wide")["mean"].round(-2)
        array([ -900., -1400.])
        >>> times, curves = results.curves()
        >>> curves.shape
        (128, 32)
        >>> results.plot(per_pull=True).figure.savefig("regret.png")
    """

    def __init__(
        self, grid: Grid, cells: Mapping[Cell, Runs], *, gaps: dict[str, Gaps], shows_env: bool
    ) -> None:
        """Hold the runs that `grid` asks for.

        `gaps` has, by label, each environment whose description will not give its baselines.
        `shows_env` gives the tables an `env` column, even for a single environment.
        """
        self._grid, self._cells = grid, within(grid, cells)
        envs = {cell.env for cell in grid}
        self._gaps = {env: its_own for env, its_own in gaps.items() if env in envs}
        self._shows_env = shows_env or len(envs) > 1

    def __getstate__(self) -> dict[str, Any]:
        return plain_data.dump(self._grid, self._cells, self._gaps, self._shows_env)

    def __setstate__(self, state: dict[str, Any]) -> None:
        manifest, cells, gaps = plain_data.parse(state)
        Results.__init__(self, manifest.grid, cells, gaps=gaps, shows_env=manifest.shows_env)

    def save(self, directory: PathArgument) -> None:
        """Write a new results directory, which loads and resumes like that of a sweep.

        Examples:
            >>> import jaxrot
            >>> jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=100, seeds=2).save("kept")
            >>> jaxrot.load("kept").runs["seed"]
            array([0, 1])
        """
        recipe = next(iter(self._grid.values())).recipe
        with open_directory(directory, recipe.key, recipe.dtype) as opened:
            if holds_results(directory):
                raise FileExistsError(
                    f"{opened.path} holds results already: choose a new directory. To keep both "
                    "in one, save their join there"
                )
            opened.expect(self._grid, self._shows_env)
            opened.add(self._cells)
            for env, gaps in self._gaps.items():
                opened.keep_gaps(env, gaps)
            write_tables(opened, self._cells)

    def _place(self, cell: Cell) -> dict[str, Any]:
        """Return a cell's columns, as tables show them."""
        return cell._asdict() | {"rho": self._grid[cell].typed_rho}

    @property
    def runs(self) -> Columns:
        """One row for each run: policy, horizon, rho, seed, regret, arms_drawn and each measure.

        The results keep these arrays, so they are read-only.
        """
        for column in self._run_columns.values():
            column.flags.writeable = False
        return dict(self._run_columns)

    @functools.cached_property
    def _run_columns(self) -> Columns:
        counts = np.array([len(runs.seed) for runs in self._cells.values()], int)
        rows = [list(self._place(cell).values()) for cell in self._cells]
        places = columns(Cell._fields, rows, has_env_labels(self))
        found = {name: np.repeat(column, counts) for name, column in places.items()}
        found["seed"] = np.concatenate([np.empty(0, int), *(x.seed for x in self._cells.values())])
        for name in REGRET, ARMS_DRAWN, *measure_names(self._grid):
            totals = np.concatenate([np.empty(0), *(x.totals(name) for x in self._cells.values())])
            found[name] = totals.astype(int) if name == ARMS_DRAWN else totals
        return found

    @property
    def missing(self) -> int:
        """How many runs an unfinished sweep still lacks."""
        return faults.missing(self._grid, self._cells)

    def select(
        self, policy: Any = None, horizon: Any = None, rho: Any = None, env: Any = None
    ) -> "Results":
        """The part with these labels, horizons, and values or rules of rho: one, or a list."""
        grid = self._grid
        for name, given in ("env", env), ("policy", policy), ("horizon", horizon), ("rho", rho):
            if given is None:
                continue
            kept: dict[Cell, list[str]] = {}
            for wanted in as_list(name, given):
                if not (found := _matching(grid, name, wanted)):
                    present = list(dict.fromkeys(self._place(cell)[name] for cell in grid))
                    raise ValueError(f"no run has {name} {wanted!r}: there are {present}")
                for cell, rules in found.items():
                    kept.setdefault(cell, []).extend(rules)
            grid = {c: e._replace(rules=tuple(kept[c])) for c, e in grid.items() if c in kept}
        return Results(grid=grid, cells=self._cells, gaps=self._gaps, shows_env=self._shows_env)

    def curves(self, measure: str = REGRET) -> tuple[np.ndarray, np.ndarray]:
        """The checkpoints, and each row of `runs`' total so far at them. It needs one horizon."""
        axes.check_measure(self._grid, measure, over_time=True)
        if len(horizons := {cell.horizon for cell in self._cells}) != 1:
            raise ValueError(f"curves need one horizon, got {sorted(horizons)}: use select first")
        parts = list(self._cells.values())
        return parts[0].times.copy(), np.concatenate([runs.curves[measure] for runs in parts])

    def summary(
        self, level: float = 0.95, *, parameters: bool = False, measure: str = REGRET
    ) -> Columns:
        """A measure by policy, horizon and rho: mean, standard error, t interval and quantiles.

        Args:
            level: the interval's confidence.
            parameters: whether to add a column for each numeric parameter that varies: a policy's,
                such as `confidence`, or an environment's, such as `reservoir.beta`. It has NaN
                where the parameter is None, or where there is none of that name.
            measure: which one. By default the regret.
        """
        axes.check_measure(self._grid, measure)
        rows = [
            (
                *self._place(cell).values(),
                len(runs.seed),
                *stats.estimate(runs.totals(measure), level),
                *np.quantile(runs.totals(measure), list(stats.QUANTILES.values())),
            )
            for cell, runs in self._cells.items()
        ]
        found = columns(SUMMARY_COLUMNS, rows, has_env_labels(self))
        if parameters:
            varying = varying_parameters([self._grid[cell].recipe for cell in self._cells])
            found |= {name: parameter.values for name, parameter in varying.items()}
        return found

    def compare(self, a: str, b: str, level: float = 0.95, *, measure: str = REGRET) -> Columns:
        """The measure of the policy labelled `a` minus that of `b`, paired by seed."""
        axes.check_measure(self._grid, measure)
        first, second = self.select(a)._cells, self.select(b)._cells
        rows = []
        for cell, runs in first.items():
            if other := second.get(cell._replace(policy=b)):
                both, mine, theirs = np.intersect1d(runs.seed, other.seed, return_indices=True)
                if len(both):
                    difference = runs.totals(measure)[mine] - other.totals(measure)[theirs]
                    estimate = stats.estimate(difference, level)
                    rho = self._grid[cell].typed_rho
                    rows.append((cell.env, cell.horizon, rho, len(both), *estimate))
        with_env = has_env_labels(self)
        if not rows:
            shared = f"{'env, ' if with_env else ''}horizon, rho and seed"
            raise ValueError(f"{a!r} and {b!r} have no {shared} in common")
        return columns(["env", "horizon", "rho", "runs", *stats.Estimate._fields], rows, with_env)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str | None = None,
        x: str | None = None,
        measure: str = REGRET,
        log: bool = False,
        per_pull: bool = False,
        baselines: bool = False,
    ) -> "Axes":
        """Draw a measure's mean with 95% intervals on `ax`, or on new axes, and return them.

        What `ax` holds stays, in its legend too, and the new lines get other styles. Several
        environments share the axes: `plot_panels` gives each its own.

        Args:
            kind: against "rho", against "horizon", over "time", or its "spread" across seeds.
                By default the first of these that varies.
            x: in place of `kind`, a parameter to draw against, by its name in
                `summary(parameters=True)`. Cells that differ only in it form one line. A policy
                that lacks it is a level line.
            measure: which one. By default the regret.
            log: whether both axes are logarithmic.
            per_pull: whether the measure is divided by the number of pulls.
            baselines: whether to add the lowest long-run regret λ*·T, and that of `AlwaysFresh`.
                They need constant rotting, and Gaussian noise or Bernoulli rewards.
        """
        drawing = self._drawing(
            kind=kind, x=x, measure=measure, log=log, per_pull=per_pull, baselines=baselines
        )
        return drawing.on_axes(ax)

    def plot_panels(
        self,
        figure: "Figure | None" = None,
        *,
        kind: str | None = None,
        x: str | None = None,
        measure: str = REGRET,
        log: bool = False,
        per_pull: bool = False,
        baselines: bool = False,
        columns: int | None = None,
    ) -> "Figure":
        """Draw a panel for each environment, on the same scales and with one legend.

        Args:
            figure: an empty Matplotlib figure, which keeps its size. By default a new one.
            kind: as in `plot`, and so are `x`, `measure`, `log`, `per_pull` and `baselines`.
            columns: how many panels go side by side. By default up to three, and one for boxes.

        Returns:
            The figure. Its `axes` are the panels, in the order of the environments.
        """
        drawing = self._drawing(
            kind=kind, x=x, measure=measure, log=log, per_pull=per_pull, baselines=baselines
        )
        return drawing.in_panels(figure, columns)

    def _drawing(
        self,
        *,
        kind: str | None,
        x: str | None,
        measure: str,
        log: bool,
        per_pull: bool,
        baselines: bool,
    ) -> "Drawing":
        # Matplotlib loads only when it is needed.
        from jaxrot.plots.lines import View
        from jaxrot.results.drawing import Drawing

        if x is None:
            kind = axes.default_kind(self._grid, self._cells, measure) if kind is None else kind
            lines = axes.of_kind(kind, self._grid, self._cells, measure)
        elif kind in (None, x):
            kind = x if x in axes.OF_THE_GRID else "parameter"
            lines = series_against(self, x, measure)
        else:
            raise ValueError(f"give kind or x, and not both, got {kind!r} and {x!r}")
        view = View(kind=kind, parameter=x or "", measure=measure, log=log, per_pull=per_pull)
        return Drawing(
            lines=lines,
            grid=self._grid,
            gaps=self._gaps,
            shows_env=self._shows_env,
            view=view,
            baselines=baselines,
        )

    def __str__(self) -> str:
        return as_text(self, REGRET)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        with_env = has_env_labels(self)
        header, rows = printing.header_and_rows(self._grid, self._cells, REGRET, with_env)
        return html_table(header, rows, faults.found_in(self._grid, self._cells))


def as_text(results: Results, measure: str) -> str:
    """Write the table of one measure, with any faults below it."""
    axes.check_measure(results._grid, measure)
    with_env = has_env_labels(results)
    header, rows = printing.header_and_rows(results._grid, results._cells, measure, with_env)
    notes = map(printable, faults.found_in(results._grid, results._cells))
    return "\n".join([table(header, rows, labels=header.index("horizon")), *notes])


def has_env_labels(results: Results) -> bool:
    """Tell whether the results' tables have an `env` column."""
    return results._shows_env


def series_against(results: Results, x: str, measure: str = REGRET) -> list[Series]:
    """Make the lines against "rho", "horizon" or a parameter that varies."""
    return axes.against(x, results._grid, results._cells, measure)


def write_tables(directory: Directory, gathered: Mapping[Cell, Runs]) -> None:
    """Write a directory's CSV files, given all of its runs."""
    manifest = directory.manifest
    results = Results(manifest.grid, gathered, gaps={}, shows_env=manifest.shows_env)
    directory.write_table("runs.csv", results.runs)
    directory.write_table("summary.csv", results.summary())


def warn_of_faults(results: Results) -> None:
    """Warn of each fault in the results."""
    warn(*faults.found_in(results._grid, results._cells))
