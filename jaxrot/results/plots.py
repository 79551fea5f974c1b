"""Plots of results."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrot.env import Env
from jaxrot.policies.shared import stopping
from jaxrot.results import stats
from jaxrot.results.grid import Cell
from jaxrot.results.ledger import Runs
from jaxrot.results.results import Results
from jaxrot.results.styles import DASHES, looks
from jaxrot.storage import manifest

KINDS = {
    "rho": r"rotting rate $\varrho$",
    "horizon": "horizon $T$",
    "time": "step $t$",
    "spread": "",
}


def _default_kind(results: Results) -> str:
    longest = {kind: max(map(len, results._series(kind).values())) for kind in ("rho", "horizon")}
    return next((kind for kind, points in longest.items() if points > 1), "time")


def _names(results: Results, kind: str) -> dict[str, dict[Cell, Runs]]:
    """The lines to draw, each named by its policy and by whatever else tells it apart."""
    series: dict[Any, dict[Cell, Runs]]
    if kind in ("rho", "horizon"):
        series, tags = results._series(kind), ["T = {:,}" if kind == "rho" else "ϱ = {}"]
    else:
        series, tags = (
            {c: {c: runs} for c, runs in results._cells.items()},
            ["T = {:,}", "ϱ = {:.6g}"],
        )
    varying = [i for i in range(len(tags)) if len({key[i + 1] for key in series}) > 1]
    return {
        ", ".join([key[0], *(tags[i].format(key[i + 1]) for i in varying)]): cells
        for key, cells in series.items()
    }


def _points(
    cells: dict[Cell, Runs], kind: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray, stats.Estimate]:
    """One line's x, its numbers of pulls, its ϱ, and its regret."""
    if kind == "time":
        ((cell, runs),) = cells.items()
        return (
            runs.times,
            runs.times,
            np.full(len(runs.times), cell.rho),
            stats.estimate(runs.curve),
        )
    estimates = np.array([stats.estimate(runs.regret) for runs in cells.values()])
    x, pulls, rho = (
        np.array([getattr(cell, name) for cell in cells]) for name in (kind, "horizon", "rho")
    )
    return x, pulls, rho, stats.Estimate(*estimates.T)


def _optimal_rates(rho: np.ndarray) -> np.ndarray:
    return np.array([stopping.solve(r).rate if r >= stopping.MIN_RHO else np.nan for r in rho])


def draw_lines(
    results: Results,
    ax: Axes,
    kind: str,
    per_pull: bool = False,
    baselines: bool = False,
    position: Callable[[np.ndarray], np.ndarray] = lambda x: x,
) -> dict[str, Any]:
    """Draw means with their 95% intervals, and return the legend's entries."""
    style = looks(cell.policy for cell in results._grid)
    seen: collections.Counter[str] = collections.Counter()
    entries, references = {}, {}
    for name, cells in _names(results, kind).items():
        policy = next(iter(cells)).policy
        x, pulls, rho, regret = _points(cells, kind)
        x, scale = position(x), 1 / pulls if per_pull else np.ones(len(x))
        mean, _, low, high = (y * scale for y in regret)
        look: dict[str, Any] = style[policy] | {
            "linestyle": DASHES[seen[policy] % len(DASHES)],
            "markersize": 4.5,
        }
        seen[policy] += 1
        every = max(1, len(x) // 8) if kind == "time" else 1
        (entries[name],) = ax.plot(x, mean, label=name, linewidth=1.3, markevery=every, **look)
        if kind == "time":
            ax.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
        else:
            ax.errorbar(
                x,
                mean,
                [mean - low, high - mean],
                fmt="none",
                color=look["color"],
                capsize=2.5,
                linewidth=1,
            )
        references[(*x, *rho, *pulls)] = x, pulls * scale, rho

    for x, pulls, rho in references.values() if baselines else ():
        lowest = "lowest long-run regret, λ*" + ("" if per_pull else "·T")
        (entries[lowest],) = ax.plot(x, _optimal_rates(rho) * pulls, "k--", linewidth=1, zorder=3)
        (entries["a fresh arm at every step"],) = ax.plot(x, pulls / 2, ":", color="#777777")
    ax.set_xlabel(KINDS[kind])
    ax.set_ylabel("regret per pull" if per_pull else "regret")
    ax.grid(alpha=0.25)
    return entries


def _draw_spread(results: Results, ax: Axes, per_pull: bool) -> None:
    style, named = looks(cell.policy for cell in results._grid), _names(results, "spread")
    for row, cells in enumerate(named.values()):
        ((cell, runs),) = cells.items()
        colour = style[cell.policy]["color"]
        ax.boxplot(
            runs.regret / (cell.horizon if per_pull else 1),
            positions=[row],
            widths=0.6,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.5)},
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markeredgecolor": colour, "markersize": 3},
        )
    ax.set_yticks(range(len(named)), list(named), parse_math=False)
    ax.set_ylim(len(named) - 0.5, -0.5)
    ax.set_xlabel("regret per pull, across seeds" if per_pull else "regret, across seeds")
    ax.grid(axis="x", alpha=0.25)


def draw(
    results: Results, ax: Axes | None, kind: str | None, log: bool, per_pull: bool, baselines: bool
) -> Axes:
    """See `Results.plot`."""
    if not results._cells:
        raise ValueError("there is no finished run to plot")
    kind = _default_kind(results) if kind is None else kind
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, got {kind!r}")
    if baselines and (kind == "spread" or results._environment != manifest.environment(Env())):
        raise ValueError("baselines need a line plot of the paper's rotting, reservoir and noise")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]

    if kind == "spread":
        _draw_spread(results, ax, per_pull)
    else:
        entries = draw_lines(results, ax, kind, per_pull, baselines)
        for text in ax.legend(entries.values(), entries, fontsize="small").get_texts():
            text.set_parse_math(False)  # a label is text, even with dollar signs
    rhos = sorted({cell.rho for cell in results._cells})
    if kind == "rho" and len(rhos) > 1 and rhos[0] == 0 and (log or rhos[-1] >= 30 * rhos[1]):
        ax.set_xscale("symlog", linthresh=rhos[1])  # a logarithmic axis would hide ϱ = 0
    elif log or (kind == "rho" and rhos[-1] >= 30 * rhos[0] > 0):
        ax.set_xscale("log")
    if log and kind != "spread":
        ax.set_yscale("log")
    return ax
