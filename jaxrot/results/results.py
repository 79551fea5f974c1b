"""The results of a sweep, and their statistics."""

import functools
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrot.inputs.values import as_list, parse_whole, rho_at
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import series, stats
from jaxrot.results.baselines import Baselines
from jaxrot.results.grid import Cell, Grid
from jaxrot.results.ledger import Runs, dtype_of
from jaxrot.results.tables import Columns, columns, distinct_texts, html_table, printable, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADER = "policy", "horizon", "rho", "runs", "regret", "95% interval", "per pull"
_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


def _matching(grid: Grid, name: str, wanted: Any, dtype: Any) -> dict[Cell, tuple[str, ...]]:
    """The cells with this policy, horizon or rho, and the rules of rho to know them by."""
    if name != "rho":
        value = wanted if name == "policy" else parse_whole(name, wanted)
        return {cell: e.rules for cell, e in grid.items() if getattr(cell, name) == value}
    near: dict[Cell, list[Cell]] = {}  # by the cell that is asked for
    at = {horizon: rho_at(wanted, horizon) for horizon in dict.fromkeys(c.horizon for c in grid)}
    for cell in grid:
        rho = at[cell.horizon].value
        asked = cell._replace(rho=rho)
        if math.isclose(rho, cell.rho, rel_tol=1e-12) or asked.as_run(dtype) == cell.as_run(dtype):
            near.setdefault(asked, []).append(cell)
    # In x64 mode, 0.3 and 0.1 + 0.2 are two cells. Both together would hold each seed twice.
    found: dict[Cell, tuple[str, ...]] = {}
    for asked, cells in near.items():
        nearest = min(cells, key=lambda cell: abs(cell.rho - asked.rho))
        found[nearest] = (at[asked.horizon].rule,)
    return found


class Results:
    """What `sweep` and `load` return. Tables are dictionaries of NumPy columns.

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

    _gaps: Gaps | None = None  # for pickles that have none

    def __init__(
        self,
        grid: Grid,
        cells: dict[Cell, Runs],
        environment: dict[str, Any],
        gaps: Gaps | None = None,
    ) -> None:
        self._grid, self._cells, self._environment, self._gaps = grid, cells, environment, gaps

    @functools.cached_property
    def runs(self) -> Columns:
        """One row for each run: policy, horizon, rho, seed, regret and arms_drawn."""
        counts = np.array([len(runs.seed) for runs in self._cells.values()], int)
        found = {
            k: np.repeat(v, counts) for k, v in columns(Cell._fields, list(self._cells)).items()
        }
        for name, dtype in ("seed", int), ("regret", float), ("arms_drawn", int):
            parts = [getattr(runs, name) for runs in self._cells.values()]
            found[name] = np.concatenate([np.empty(0, dtype), *parts])
        return found

    @property
    def missing(self) -> int:
        """How many runs an unfinished sweep still lacks."""
        planned = sum(entry.seeds for entry in self._grid.values())
        return planned - sum(len(runs.seed) for runs in self._cells.values())

    def select(self, policy: Any = None, horizon: Any = None, rho: Any = None) -> "Results":
        """The part with these labels, horizons, and values or rules of rho: one, or a list."""
        grid = self._grid
        for name, given in ("policy", policy), ("horizon", horizon), ("rho", rho):
            if given is None:
                continue
            kept: dict[Cell, list[str]] = {}
            for wanted in as_list(name, given):
                if not (found := _matching(grid, name, wanted, dtype_of(self._cells))):
                    present = list(dict.fromkeys(getattr(cell, name) for cell in grid))
                    raise ValueError(f"no run has {name} {wanted!r}: there are {present}")
                for cell, rules in found.items():
                    kept.setdefault(cell, []).extend(rules)
            grid = {c: e._replace(rules=tuple(kept[c])) for c, e in grid.items() if c in kept}
        cells = {cell: runs for cell, runs in self._cells.items() if cell in grid}
        return Results(grid=grid, cells=cells, environment=self._environment, gaps=self._gaps)

    def curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The checkpoints, and each row of `runs`' regret so far at them. It needs one horizon."""
        if len(horizons := {cell.horizon for cell in self._cells}) != 1:
            raise ValueError(f"curves need one horizon, got {sorted(horizons)}: use select first")
        parts = list(self._cells.values())
        return parts[0].times, np.concatenate([runs.curve for runs in parts])

    def summary(self, level: float = 0.95) -> Columns:
        """Regret by policy, horizon and rho: mean, standard error, t interval and quantiles."""
        rows = [
            (
                *cell,
                len(runs.seed),
                *stats.estimate(runs.regret, level),
                *np.quantile(runs.regret, list(_QUANTILES.values())),
            )
            for cell, runs in self._cells.items()
        ]
        return columns([*Cell._fields, "runs", *stats.Estimate._fields, *_QUANTILES], rows)

    def compare(self, a: str, b: str, level: float = 0.95) -> Columns:
        """The regret of the policy labelled `a` minus that of `b`, paired by seed."""
        first, second = self.select(a)._cells, self.select(b)._cells
        rows, dtype = [], dtype_of(self._cells)
        second = {cell.as_run(dtype): runs for cell, runs in second.items()}
        for cell, runs in first.items():
            if other := second.get(cell._replace(policy=b).as_run(dtype)):
                both, mine, theirs = np.intersect1d(runs.seed, other.seed, return_indices=True)
                if len(both):
                    difference = runs.regret[mine] - other.regret[theirs]
                    estimate = stats.estimate(difference, level)
                    rows.append((cell.horizon, cell.rho, len(both), *estimate))
        if not rows:
            raise ValueError(f"{a!r} and {b!r} have no horizon, rho and seed in common")
        return columns(["horizon", "rho", "runs", *stats.Estimate._fields], rows)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str | None = None,
        log: bool = False,
        per_pull: bool = False,
        baselines: bool = False,
    ) -> "Axes":
        """Draw mean regret with 95% intervals on `ax`, or on new axes, and return them.

        What `ax` holds stays, in its legend too, and the new lines get other styles.

        Args:
            kind: against "rho", against "horizon", over "time", or its "spread" across seeds.
                By default the first of these that varies.
            log: whether both axes are logarithmic.
            per_pull: whether regret is divided by the number of pulls.
            baselines: whether to add the lowest long-run regret λ*·T, and that of `AlwaysFresh`.
                They need constant rotting and Gaussian noise.
        """
        # Matplotlib loads only when it is needed.
        from jaxrot.plots.lines import KINDS, draw
        from jaxrot.results import drawing

        if not self._cells:
            raise ValueError("there is no finished run to plot")
        kind = _default_kind(self) if kind is None else kind
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, got {kind!r}")
        if baselines and kind == "spread":
            raise ValueError("baselines need a line plot, and not the spread")
        lines, beside = series_of(self, kind), None
        if baselines:
            known = Baselines.of(self._environment, self._gaps)
            beside = drawing.baseline_curves(lines, known, per_pull)
        curves, labels = drawing.curves(lines, per_pull), [cell.policy for cell in self._grid]
        return draw(ax, curves, labels, kind=kind, log=log, per_pull=per_pull, baselines=beside)

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = []
        rho = distinct_texts({cell.rho for cell in self._cells}, digits=4)
        for cell, runs in self._cells.items():
            mean, _, low, high = stats.estimate(runs.regret)
            where = cell.policy, f"{cell.horizon:,}", rho[cell.rho], f"{len(runs.seed):,}"
            interval = "" if np.isnan(low) else f"{low:,.1f} to {high:,.1f}"
            rows.append((*where, f"{mean:,.1f}", interval, f"{mean / cell.horizon:.4f}"))
        return rows

    def __str__(self) -> str:
        return "\n".join([table(_HEADER, self._rows()), *map(printable, faults(self))])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(_HEADER, self._rows(), faults(self))


def series_of(results: Results, kind: str) -> list[series.Series]:
    """The lines against "rho" or "horizon", and otherwise over time."""
    if kind in ("rho", "horizon"):
        return series.across(kind, results._grid, results._cells)
    return series.over_time(results._cells)


def _default_kind(results: Results) -> str:
    """The first axis along which the results vary."""
    for kind in ("rho", "horizon"):
        if any(len(line.x) > 1 for line in series_of(results, kind)):
            return kind
    return "time"


def faults(results: Results) -> list[str]:
    """What a reader of these results must be told."""
    found = []
    if results.missing:
        found.append(
            f"The sweep is unfinished: {results.missing:,} runs are missing. Run it again to go on."
        )
    for cell, runs in results._cells.items():
        if len(bad := runs.seed[~np.isfinite(runs.regret)]):
            seeds = ", ".join(map(str, bad[:5])) + (
                f" and {len(bad) - 5:,} more" if len(bad) > 5 else ""
            )
            found.append(
                f"Regret is NaN for policy {cell.policy!r}, horizon {cell.horizon}, "
                f"rho {cell.rho:g}, seed {seeds}. See jaxrot.testing.check_policy."
            )
    if any((runs.regret < -1e-6 * cell.horizon).any() for cell, runs in results._cells.items()):
        found.append("Some regret is negative: the reservoir has means above its best().")
    return found


def warn_of_faults(results: Results) -> None:
    """Warn the caller's caller of each fault."""
    for fault in faults(results):
        warnings.warn(fault, stacklevel=3)
