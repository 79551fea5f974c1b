"""The results of a sweep, and their statistics."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrot.inputs.values import as_list, parse_whole, rho_at
from jaxrot.measures import ARMS_DRAWN, REGRET
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import faults
from jaxrot.results.cells import Cell, EnvId, Grid, any_recipe, env_id, rounded
from jaxrot.results.runs import Ledger, Runs, within
from jaxrot.results.storage.directory import Directory, PathArgument, locked
from jaxrot.results.storage.manifest import FORMAT_VERSION, Manifest, too_new

# pandas and Matplotlib take a second to load, so each method imports what needs them.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from jaxrot.plots.figures import View

Columns = dict[str, np.ndarray]
Names = str | Sequence[str] | None  # one, a list, or none
LineProperties = Mapping[str, Mapping[str, Any]]  # Matplotlib's, by a policy's label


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
        self, grid: Grid, cells: Mapping[Cell, Runs], *, gaps: dict[EnvId, Gaps], shows_env: bool
    ) -> None:
        """Hold the runs that `grid` asks for.

        `gaps` has each environment whose description will not give its baselines.
        `shows_env` gives the tables an `env` column, even for a single environment.
        """
        self._grid, self._cells = grid, within(grid, cells)
        envs = {env_id(cell, entry) for cell, entry in grid.items()}
        self._gaps = {env: its_own for env, its_own in gaps.items() if env in envs}
        self._shows_env = shows_env or len({cell.env for cell in grid}) > 1
        # `select` passes these labels on whole, so that each policy keeps its colour.
        self._all_policies = tuple(dict.fromkeys(cell.policy for cell in grid))

    def __getstate__(self) -> dict[str, Any]:
        """Give a pickle plain data, with the format's number. So jaxrot's classes may change."""
        return Manifest(grid=self._grid, shows_env=self._shows_env).content() | {
            "runs": [(cell._asdict(), runs._asdict()) for cell, runs in self._cells.items()],
            "gaps": {env: dataclasses.asdict(gaps) for env, gaps in self._gaps.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > FORMAT_VERSION:
            raise too_new("this pickle", state)
        manifest, ledger = Manifest.of_content(state, tiles=[]), Ledger()
        for cell, runs in state["runs"]:
            ledger.add({manifest.cell_of(cell): Runs(**runs)})
        gaps = {env or manifest.label_of_unlabelled: Gaps(**x) for env, x in state["gaps"].items()}
        grid, shows_env = manifest.grid, manifest.shows_env
        Results.__init__(self, grid, ledger.gather(), gaps=gaps, shows_env=shows_env)

    def save(self, directory: PathArgument) -> None:
        """Write a new results directory, which loads and resumes like that of a sweep.

        Examples:
            >>> import jaxrot
            >>> jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=100, seeds=2).save("kept")
            >>> jaxrot.load("kept").runs["seed"]
            array([0, 1])
        """
        with locked(directory) as opened:
            if not opened.is_new:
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
    def _measures(self) -> list[str]:
        return [REGRET, ARMS_DRAWN, *any_recipe(self._grid).measure_names]

    def _check_measure(self, measure: str, over_time: bool = False) -> None:
        if measure not in self._measures:
            raise ValueError(f"no run has measure {measure!r}: there are {self._measures}")
        if over_time and measure == ARMS_DRAWN:
            raise ValueError(
                "arms_drawn is kept only for a run's end. For its course over time, sweep with "
                'measures={"drawn": lambda step: step.fresh}'
            )

    def _table(self, measure: str) -> "DataFrame":
        """Make a data frame with a row for each finished cell."""
        from jaxrot.results import tables

        self._check_measure(measure)
        return tables.of_cells(self._grid, self._cells, measure)

    def _with_bounds(self, cells: "DataFrame", measure: str, required: bool) -> "DataFrame":
        """Add each row's lower bound, as `bounds.with_bounds` does. Only the regret has one."""
        from jaxrot.results import bounds

        if measure != REGRET:
            raise ValueError(f"the optimum and baselines are of the regret, and not of {measure!r}")
        return bounds.with_bounds(cells, self._gaps, required)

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
        places = list(map(self._place, self._cells))
        names = Cell._fields if self._shows_env else Cell._fields[1:]
        found = {name: np.repeat([place[name] for place in places], counts) for name in names}
        found["seed"] = np.concatenate([np.empty(0, int), *(x.seed for x in self._cells.values())])
        for name in self._measures:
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
        part = Results(grid=grid, cells=self._cells, gaps=self._gaps, shows_env=self._shows_env)
        part._all_policies = self._all_policies
        return part

    def curves(self, measure: str = REGRET) -> tuple[np.ndarray, np.ndarray]:
        """The checkpoints, and each row of `runs`' total so far at them. It needs one horizon."""
        self._check_measure(measure, over_time=True)
        if len(horizons := {cell.horizon for cell in self._cells}) != 1:
            raise ValueError(f"curves need one horizon, got {sorted(horizons)}: use select first")
        parts = list(self._cells.values())
        return parts[0].times.copy(), np.concatenate([runs.curves[measure] for runs in parts])

    def summary(
        self,
        level: float = 0.95,
        *,
        parameters: bool = False,
        measure: str = REGRET,
        over: Names = None,
        optimum: bool = False,
    ) -> Columns:
        """A measure by policy, horizon and rho: mean, standard error, t interval and quantiles.

        `per_pull` is the mean divided by the horizon.

        Args:
            level: the interval's confidence.
            parameters: whether to add a column for each numeric parameter that varies: a policy's,
                such as `confidence`, or an environment's, such as `reservoir.beta`. It has NaN
                where the parameter is None, or where there is none of that name.
            measure: which one. By default the regret.
            over: "env", "rho", or a list of both. Each seed's runs are then averaged over the
                environments or the values of rho, and the statistics are across seeds. The
                interval is for the environments that were given, and not for their distribution.
            optimum: whether to add `optimum`, the lower bound λ_T of `theory.optimal_rate`, and
                `over_optimum`, which is `per_pull` divided by that. Both are NaN where there is no
                bound. With `over`, λ_T is averaged too.
        """
        from jaxrot.results import pooling, tables

        cells = self._table(measure)
        if optimum:
            cells = self._with_bounds(cells, measure, required=False)
        rows = pooling.averaged(cells, over, self.missing)
        more = tables.parameter_columns(cells, rows["members"]) if parameters else {}
        return tables.as_arrays(tables.summary(rows, level), self._shows_env) | more

    def compare(
        self, a: str, b: str, level: float = 0.95, *, measure: str = REGRET, over: Names = None
    ) -> Columns:
        """The measure of the policy labelled `a` minus that of `b`, paired by seed.

        `p` is the p-value of the two-sided paired t-test. `over` averages each seed's runs first,
        as in `summary`.
        """
        from jaxrot.results import pooling, tables

        both = self.select([a, b])
        rows = pooling.averaged(both._table(measure), over, both.missing)
        found = tables.paired(rows[rows["policy"] == a], rows[rows["policy"] == b], level)
        if found.empty:
            shared = f"{'env, ' if self._shows_env else ''}horizon, rho and seed"
            raise ValueError(f"{a!r} and {b!r} have no {shared} in common")
        return tables.as_arrays(found, self._shows_env)

    def table(
        self,
        columns: str | Sequence[str] = "rho",
        value: str = "per_pull",
        format: str = "markdown",
        *,
        level: float = 0.95,
        higher_is_better: bool = False,
    ) -> str:
        """Write a table for a paper: each mean ± the margin of its interval, to the digits it has.

        A row is a policy, with any other axis that varies. In each column, bold marks the best
        mean, and those that paired t-tests with Holm's correction cannot tell from it. Only rows
        of one environment, horizon and rho are compared.

        Args:
            columns: "rho", "horizon", "env", "policy", or a parameter, as for the `x` of `plot`.
                Where there are several horizons, a rule of rho is one column or row.
            value: "per_pull" for the regret per pull, "over_optimum" for that divided by λ_T, or
                "regret" or any other measure.
            format: "markdown", or "latex" for a `tabular` that needs the package booktabs.
            level: the intervals' confidence. The tests are at 1 - `level`.
            higher_is_better: whether the best mean is the highest, as for a measure of rewards.

        Examples:
            >>> import jaxrot
            >>> policies = [jaxrot.UCBTP(), jaxrot.Forager()]
            >>> results = jaxrot.sweep(policies, rho=[0, 1e-3], horizon=1e4, seeds=32)
            >>> print(results.table(value="over_optimum"))
            | policy  | rho = 0         | rho = 0.001       |
            | ------- | --------------- | ----------------- |
            | ucb_tp  | 4.2 ± 0.7       | 2.07 ± 0.05       |
            | forager | **1.52 ± 0.25** | **1.058 ± 0.017** |
        """
        from jaxrot.results import bounds, markup, paper_table

        values = ["per_pull", "over_optimum", *self._measures]
        if value not in values:
            raise ValueError(f"value must be one of {values}, got {value!r}")
        if format not in markup.WRITERS:
            raise ValueError(f"format must be one of {list(markup.WRITERS)}, got {format!r}")
        if not self._cells:
            raise ValueError("there is no finished run for a table")
        if value in self._measures:
            cells = self._table(value).assign(divisor=1)
        elif value == "per_pull":
            cells = self._table(REGRET)
            cells["divisor"] = cells["pulls"]
        else:
            cells = self._with_bounds(self._table(REGRET), REGRET, required=True)
            cells["divisor"] = bounds.least_regret(cells)
        x = as_list("columns", columns)
        return markup.WRITERS[format](paper_table.arranged(cells, x, level, higher_is_better))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str | None = None,
        x: Names = None,
        measure: str = REGRET,
        log: bool = False,
        per_pull: bool = False,
        over_optimum: bool = False,
        baselines: bool = False,
        legend: bool = True,
        styles: LineProperties | None = None,
    ) -> "Axes":
        """Draw a measure's mean with 95% intervals on `ax`, or on new axes, and return them.

        What `ax` holds stays, in its legend too, and the new lines get other styles. Several
        environments share the axes: `plot_panels` gives each its own.

        Args:
            kind: against "rho", against "horizon", over "time", or its "spread" across seeds.
                By default the first of these that varies.
            x: in place of `kind`, a parameter to draw against, by its name in
                `summary(parameters=True)`. Cells that differ only in it form one line. It has
                their default label without the parameter, unless all have one that you chose. A
                policy that lacks it, or has None or infinity, is a level line. In a list, the
                first name is the axis, and the others are what moves with it.
            measure: which one. By default the regret.
            log: whether both axes are logarithmic. One that must show 0 is linear near 0.
            per_pull: whether the measure is divided by the number of pulls.
            over_optimum: whether the regret is divided by the lower bound T·λ_T, or at step t by
                t·λ_t. An environment that has no bound is left out.
            baselines: whether to add that bound, and the regret of `AlwaysFresh`, for the
                environments with constant rotting and Gaussian noise or Bernoulli rewards. If the
                axes show another such line, the new one has the colour of the first new policy.
            legend: False leaves it to you. Each line has its label, for `ax.legend()`.
            styles: by a policy's label, Matplotlib's line properties, such as `color`. A `label`
                among them may hold mathematics.
        """
        from jaxrot.plots import figures

        view = self._view(
            kind,
            x,
            measure=measure,
            log=log,
            per_pull=per_pull,
            over_optimum=over_optimum,
            baselines=baselines,
            legend=legend,
            styles=styles,
        )
        return figures.draw(ax, self._points(view), view)

    def plot_panels(
        self,
        figure: "Figure | None" = None,
        *,
        kind: str | None = None,
        x: Names = None,
        measure: str = REGRET,
        log: bool = False,
        per_pull: bool = False,
        over_optimum: bool = False,
        baselines: bool = False,
        legend: bool = True,
        styles: LineProperties | None = None,
        columns: int | None = None,
    ) -> "Figure":
        """Draw a panel for each environment, on the same scales and with one legend.

        Args:
            figure: an empty Matplotlib figure, which keeps its size. By default a new one.
            kind: as in `plot`, and so are the others up to `styles`.
            columns: how many panels go side by side. By default up to three, and one for boxes.

        Returns:
            The figure. Its `axes` are the panels, in the order of the environments.
        """
        from jaxrot.plots import panels

        view = self._view(
            kind,
            x,
            measure=measure,
            log=log,
            per_pull=per_pull,
            over_optimum=over_optimum,
            baselines=baselines,
            legend=legend,
            styles=styles,
        )
        points = self._points(view)
        return panels.draw(figure, points, view, columns, titled=self._shows_env)

    def _view(self, kind: str | None, x: Names, measure: str, **options: Any) -> "View":
        """Settle what a plot is against."""
        from jaxrot.plots.figures import View
        from jaxrot.results import lines

        if not self._cells:
            raise ValueError("there is no finished run to plot")
        names = () if x is None else tuple(as_list("x", x))
        if names:
            if kind not in (None, names[0]):
                raise ValueError(f"give kind or x, and not both, got {kind!r} and {x!r}")
            kind = names[0] if names[0] in lines.OF_THE_GRID else "parameter"
        elif kind is None:
            otherwise = "spread" if measure == ARMS_DRAWN else "time"
            kind = [*lines.varying_axes(self._table(measure)), otherwise][0]
        return View(kind=kind, x=names, measure=measure, all_policies=self._all_policies, **options)

    def _points(self, view: "View") -> "DataFrame":
        """Make the table of points that a plot draws."""
        from jaxrot.results import bounds, lines

        self._check_measure(view.measure, over_time=view.kind == "time")
        if view.baselines and view.kind == "spread":
            raise ValueError("baselines need a line plot, and not the spread")
        cells, x = self._table(view.measure), view.x
        points = lines.against(x, cells) if x else lines.of_kind(view.kind, cells)
        if view.baselines or view.over_optimum:
            points = self._with_bounds(points, view.measure, required=True)
        divisor = points["pulls"] if view.per_pull else 1
        if view.over_optimum:
            least = bounds.least_regret(points)
            points, divisor = points[least.notna()], least.dropna()
            if points.empty:
                raise ValueError(
                    "the optimum is 0, as all arms are the best: plot per_pull instead"
                )
        return lines.for_drawing(points, lines.fixed_along(x or [view.kind]), divisor)

    def _for_display(self, measure: str) -> "DataFrame":
        """Write one measure in full. Beside the regret go the means of the sweep's own measures."""
        from jaxrot.results import tables

        others = any_recipe(self._grid).measure_names if measure == REGRET else ()
        return tables.for_display({x: self._table(x) for x in (measure, *others)}, self._shows_env)

    def _faults(self) -> list[str]:
        return faults.found_in(self._grid, self._cells)

    def _as_text(self, measure: str = REGRET) -> str:
        from jaxrot.results import tables

        return tables.as_text(self._for_display(measure), 1 + self._shows_env, self._faults())

    __str__ = __repr__ = _as_text

    def _repr_html_(self) -> str:
        from jaxrot.results import tables

        return tables.as_html(self._for_display(REGRET), self._faults())


def write_tables(directory: Directory, gathered: Mapping[Cell, Runs]) -> None:
    """Write a directory's CSV files, given all of its runs."""
    manifest = directory.manifest
    results = Results(manifest.grid, gathered, gaps={}, shows_env=manifest.shows_env)
    directory.write_table("runs.csv", results.runs)
    directory.write_table("summary.csv", results.summary())
