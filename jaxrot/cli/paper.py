"""The experiment of Kim, Vojnović and Yun (ICML 2022, section 5), and its figure."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxrot.env import Env
from jaxrot.inputs.values import parse_whole
from jaxrot.policies.aucb_tp import AUCBTP
from jaxrot.policies.ssucb import SSUCB
from jaxrot.policies.ucb_tp import UCBTP
from jaxrot.results.cells import grouped, run_count
from jaxrot.results.results import Results
from jaxrot.sweeps.experiment import Experiment, build

_TITLES = {"UCB-TP": UCBTP, "AUCB-TP": AUCBTP, "SSUCB": SSUCB}
_AGAINST_RHO = [f"T^-{tenths / 10:g}" for tenths in range(10, 2, -1)]
_AGAINST_HORIZON = {"T^-0.5": "-1/2", "T^-0.6": "-3/5", "T^-1.5": "-3/2"}
_LIBRARIES = (
    "jaxrot.results.tables",
    "jaxrot.plots.figures",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "fontTools.subset",
)


def experiment(horizon: Any, seeds: Any, key: Any, released: bool) -> Experiment:
    """Panel (a) at the largest horizon, and panels (b) to (d) at T = 1 and each tenth of it."""
    largest = parse_whole("horizon", horizon)
    horizons = [max(1, largest * tenths // 10) for tenths in range(11)]
    axes = [(largest, _AGAINST_RHO), (horizons, list(_AGAINST_HORIZON))]
    policies: list[Any] = list(_TITLES.values())
    return build([p.released() if released else p() for p in policies], Env(), key, axes, seeds)


def widest_batch(experiment: Experiment) -> int:
    """Count the most runs that can share a batch: those of one policy at one horizon."""
    jobs = grouped(experiment.grid, by=lambda cell: (cell.policy, cell.horizon)).values()
    return max(run_count({cell: experiment.grid[cell] for cell in cells}) for cells in jobs)


def report(results: Results) -> str:
    """Regret per pull at the largest horizon, with the half-width of its 95% interval."""
    import pandas as pd

    from jaxrot.results.tables import as_text

    largest, rows = int(results.runs["horizon"].max()), []
    for rule in ["T^-1.5", *_AGAINST_RHO]:
        found = results.select(horizon=largest, rho=rule).summary()
        pairs = zip(found["mean"] / largest, (found["high"] - found["mean"]) / largest, strict=True)
        rows.append([rule, *(f"{x:.3f} +/- {e:.3f}".removesuffix(" +/- nan") for x, e in pairs)])
    table = as_text(pd.DataFrame(rows, columns=["rho", *_TITLES]), labels=1)
    return f"Regret per pull at T = {largest:,}, with 95% intervals\n{table}"


def load_libraries() -> None:
    """Import the figure's libraries. That takes a second, which passes while tiles run."""
    for name in _LIBRARIES:
        importlib.import_module(name)


def _if_large(limits: tuple[float, float]) -> bool | None:
    """Mathematical text is slow to set, and only a power of ten needs it. None keeps `rcParams`."""
    return True if limits[1] >= 10**4 else None


def save_figure(results: Results, out: Path, released: bool) -> None:
    """Write figure.png and figure.pdf."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    from jaxrot.plots import figures, lettering

    largest = int(results.runs["horizon"].max())
    figure = Figure(figsize=(8, 6), dpi=200, layout=(layout := ConstrainedLayoutEngine()))
    first, *others = figure.subplots(2, 2).flat
    view = figures.View(kind="rho", legend=False)
    points = results.select(horizon=largest, rho=_AGAINST_RHO)._points(view)
    figures.draw(first, points.assign(x=np.cbrt(points["x"])), view)
    first.set(title=f"(a) $T$ = {largest:,}", xlabel=r"$\varrho^{1/3}$", xscale="linear")
    for letter, ax, (rule, power) in zip("bcd", others, _AGAINST_HORIZON.items(), strict=True):
        results.select(rho=rule).plot(ax, kind="horizon", legend=False)
        ax.set_title(rf"({letter}) $\varrho = T^{{{power}}}$")
    for ax in figure.axes:
        ax.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=_if_large(ax.get_xlim()))
        ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=_if_large(ax.get_ylim()))
    names = [f"{title} (released)" if released else title for title in _TITLES]
    handles, _ = first.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper center", ncols=3, frameon=False)
    caption = f"Means and 95% intervals; seeds: {points['runs'].max():,}"
    figure.supxlabel("", fontsize="small").set(**lettering.typeset((caption,)))
    figure.set_layout_engine(None)  # an engine would draw the figure twice for each file
    layout.execute(figure)
    figure.savefig(out / "figure.png", dpi=200)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # many publishers refuse Type 3 fonts
        figure.savefig(out / "figure.pdf")
