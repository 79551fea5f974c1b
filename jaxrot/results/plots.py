"""Draw series of regret with Matplotlib."""

import collections
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrot.policies.shared import stopping
from jaxrot.results import stats
from jaxrot.results.series import Series
from jaxrot.results.styles import DASHES, Styles

KINDS = {
    "rho": r"rotting rate $\varrho$",
    "horizon": "horizon $T$",
    "time": "step $t$",
    "spread": "",
}
_TAGS = {"horizon": "T = {:,}", "rule": "ϱ = {}", "rho": "ϱ = {:.6g}"}


def _names(lines: list[Series]) -> list[str]:
    """Each line is named by its policy, and by whatever else tells it apart."""
    varying = [key for key in _TAGS if len({line.fixed.get(key) for line in lines}) > 1]
    return [
        ", ".join([line.policy, *(_TAGS[key].format(line.fixed[key]) for key in varying)])
        for line in lines
    ]


def draw_lines(
    ax: Axes, lines: list[Series], styles: Styles, kind: str, per_pull: bool = False
) -> dict[str, Any]:
    """Draw means with their 95% intervals, and return the legend's entries."""
    seen: collections.Counter[str] = collections.Counter()
    entries = {}
    for name, line in zip(_names(lines), lines, strict=True):
        estimates = np.array([stats.estimate(regret) for regret in line.regret]).T
        mean, _, low, high = estimates / line.pulls if per_pull else estimates
        colour = styles[line.policy]["color"]
        (entries[name],) = ax.plot(
            line.x,
            mean,
            label=name,
            linewidth=1.3,
            linestyle=DASHES[seen[line.policy] % len(DASHES)],
            markersize=4.5,
            markevery=max(1, len(line.x) // 8) if kind == "time" else 1,
            **styles[line.policy],
        )
        seen[line.policy] += 1
        if kind == "time":
            ax.fill_between(line.x, low, high, color=colour, alpha=0.2, linewidth=0)
        else:
            margins = [mean - low, high - mean]
            ax.errorbar(line.x, mean, margins, fmt="none", color=colour, capsize=2.5, linewidth=1)
    ax.set_xlabel(KINDS[kind])
    ax.set_ylabel("regret per pull" if per_pull else "regret")
    ax.grid(alpha=0.25)
    return entries


def _draw_baselines(ax: Axes, lines: list[Series], per_pull: bool) -> dict[str, Any]:
    """Draw the lowest regret and that of fresh arms, once for lines with the same points."""
    entries = {}
    lowest = "lowest long-run regret, λ*" + ("" if per_pull else "·T")
    for line in {(*line.x, *line.rho, *line.pulls): line for line in lines}.values():
        pulls = np.ones(len(line.x)) if per_pull else line.pulls
        rates = [stopping.solve(r).rate if r >= stopping.MIN_RHO else np.nan for r in line.rho]
        (entries[lowest],) = ax.plot(line.x, rates * pulls, "k--", linewidth=1, zorder=3)
        (entries["a fresh arm at every step"],) = ax.plot(line.x, pulls / 2, ":", color="#777777")
    return entries


def _draw_spread(ax: Axes, lines: list[Series], styles: Styles, per_pull: bool) -> None:
    """A box for the last point of each line."""
    for row, line in enumerate(lines):
        colour = styles[line.policy]["color"]
        ax.boxplot(
            line.regret[-1].astype(float) / (line.pulls[-1] if per_pull else 1),
            positions=[row],
            widths=0.6,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.5)},
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markeredgecolor": colour, "markersize": 3},
        )
    ax.set_yticks(range(len(lines)), _names(lines), parse_math=False)
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.set_xlabel("regret per pull, across seeds" if per_pull else "regret, across seeds")
    ax.grid(axis="x", alpha=0.25)


def _set_scales(ax: Axes, lines: list[Series], kind: str, log: bool) -> None:
    rhos = sorted({rho for line in lines for rho in line.rho})
    if kind == "rho" and len(rhos) > 1 and rhos[0] == 0 and (log or rhos[-1] >= 30 * rhos[1]):
        ax.set_xscale("symlog", linthresh=rhos[1])  # a logarithmic axis would hide ϱ = 0
    elif log or (kind == "rho" and rhos[-1] >= 30 * rhos[0] > 0):
        ax.set_xscale("log")
    if log and kind != "spread":
        ax.set_yscale("log")


def draw(
    ax: Axes | None,
    lines: list[Series],
    styles: Styles,
    *,
    kind: str,
    log: bool,
    per_pull: bool,
    baselines: bool,
) -> Axes:
    """A whole plot. `Results.plot` describes the options."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]

    if kind == "spread":
        _draw_spread(ax, lines, styles, per_pull)
    else:
        entries = draw_lines(ax, lines, styles, kind, per_pull)
        if baselines:
            entries |= _draw_baselines(ax, lines, per_pull)
        for text in ax.legend(entries.values(), entries, fontsize="small").get_texts():
            text.set_parse_math(False)  # a label is text, even with dollar signs
    _set_scales(ax, lines, kind, log)
    return ax
