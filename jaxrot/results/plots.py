"""Draw series of regret with Matplotlib."""

import collections
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import same_color

from jaxrot.results import legends, lettering, scales, stats
from jaxrot.results.baselines import Baselines
from jaxrot.results.legends import LegendRow
from jaxrot.results.lettering import Name
from jaxrot.results.series import Series
from jaxrot.results.styles import DASHES, LEVEL_MARKER, Styles, assign, ink
from jaxrot.results.tables import distinct_texts

KINDS = {
    "rho": r"rotting rate $\varrho$",
    "horizon": "horizon $T$",
    "time": "step $t$",
    "spread": "",
}
_SYMBOLS = {"horizon": lettering.HORIZON, "rule": lettering.RHO, "rho": lettering.RHO}


def _names(lines: list[Series]) -> list[Name]:
    """Each line is named by its policy, and by whatever else tells it apart."""
    varying = [key for key in _SYMBOLS if len({line.fixed.get(key) for line in lines}) > 1]
    rho = distinct_texts([line.fixed.get("rho", 0) for line in lines], digits=6)
    written: dict[str, Any] = {"horizon": "{:,}".format, "rule": str, "rho": rho.get}
    names = []
    for line in lines:
        name: Name = (line.policy,)
        for key in varying:
            name += (", ", _SYMBOLS[key], f" = {written[key](line.fixed[key])}")
        names.append(name)
    return names


def draw_lines(
    ax: Axes, lines: list[Series], styles: Styles, kind: str, per_pull: bool = False
) -> list[LegendRow]:
    """Draw means with their 95% intervals, and return the legend's entries."""
    seen: collections.Counter[str] = collections.Counter()
    entries, names = [], _names(lines)
    # Dashes tell one policy's lines apart. Where they run out, each line gets a style of its own.
    crowded = max(collections.Counter(line.policy for line in lines).values()) > len(DASHES)
    by_name = assign(map(lettering.plain, names), ax)
    for name, line in zip(names, lines, strict=True):
        estimates = np.array([stats.estimate(regret) for regret in line.regret]).T
        mean, _, low, high = estimates / line.pulls if per_pull else estimates
        style = by_name[lettering.plain(name)] if crowded else styles[line.policy]
        colour = style["color"]
        (drawn,) = ax.plot(
            line.x,
            mean,
            label=lettering.label(name),
            linewidth=1.3,
            linestyle=DASHES[seen[line.policy] % len(DASHES)],
            markersize=4.5,
            markevery=max(1, len(line.x) // 8) if kind == "time" else 1,
            **style,
        )
        entries.append(LegendRow(handle=drawn, text=lettering.typeset(name)))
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


def _draw_baselines(
    ax: Axes, lines: list[Series], baselines: Baselines, per_pull: bool, spare_colour: str
) -> list[LegendRow]:
    """Draw the lowest regret and that of fresh arms, once for lines with the same points."""
    least, fresh = [], []
    for line in {(*line.x, *line.rho, *line.pulls): line for line in lines}.values():
        pulls = np.ones(len(line.x)) if per_pull else line.pulls
        rates = np.array([baselines.lowest(rho) for rho in line.rho])
        least.append(np.column_stack([line.x, rates * pulls]))
        fresh.append(np.column_stack([line.x, baselines.gaps.mean * pulls]))
    symbol = lettering.LOWEST_RATE if per_pull else lettering.LOWEST_REGRET
    dashed = {"color": ink(), "linestyle": "--", "linewidth": 1, "zorder": 3}
    dotted = {"color": "#777777", "linestyle": ":"}
    return [
        *_draw_baseline(ax, least, ("lowest long-run regret, ", symbol), dashed, spare_colour),
        *_draw_baseline(ax, fresh, ("a fresh arm at every step",), dotted, spare_colour),
    ]


def _draw_baseline(
    ax: Axes, curves: list[np.ndarray], name: Name, style: dict[str, Any], spare_colour: str
) -> list[LegendRow]:
    """Only the curves that the axes lack. If another result has this style, in the spare colour."""
    alike = [line for line in ax.lines if line.get_linestyle() == style["linestyle"]]
    if any(same_color(line.get_color(), style["color"]) for line in alike):
        style = style | {"color": spare_colour}
    drawn = []
    for points in curves:
        if not any(np.array_equal(line.get_xydata(), points, equal_nan=True) for line in alike):
            mark: Any = {"marker": LEVEL_MARKER, "markersize": 20} if len(points) == 1 else {}
            drawn += ax.plot(*points.T, **style, **mark)
    return [LegendRow(handle=drawn[-1], text=lettering.typeset(name))] if drawn else []


def _draw_spread(ax: Axes, lines: list[Series], styles: Styles, per_pull: bool) -> None:
    """A box for the last point of each line, below any that the axes hold."""
    earlier = legends.rows(ax)
    places = max(earlier, default=-1) + 1 + np.arange(len(lines))
    for place, line in zip(places, lines, strict=True):
        colour = styles[line.policy]["color"]
        ax.boxplot(
            line.regret[-1].astype(float) / (line.pulls[-1] if per_pull else 1),
            positions=[place],
            widths=0.6,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.5), "edgecolor": ink()},
            medianprops={"color": ink()},
            whiskerprops={"color": ink()},
            capprops={"color": ink()},
            flierprops={"marker": ".", "color": colour, "markeredgecolor": colour, "markersize": 3},
        )
    ax.set_xlabel("regret per pull, across seeds" if per_pull else "regret, across seeds")
    ax.grid(axis="x", alpha=0.25)
    legends.add_rows(ax, earlier, dict(zip(places, _names(lines), strict=True)))


def draw(
    ax: Axes | None,
    lines: list[Series],
    labels: list[str],
    *,
    kind: str,
    log: bool,
    per_pull: bool,
    baselines: Baselines | None,
) -> Axes:
    """A whole plot, with styles for these labels. `Results.plot` describes the options."""
    if ax is None:
        from matplotlib import pyplot

        ax = legends.own_axes(pyplot.figure(layout="constrained"))

    styles = assign(labels, ax)
    scales.choose(ax, lines, kind, log, per_pull)
    if kind == "spread":
        _draw_spread(ax, lines, styles, per_pull)
    else:
        earlier = legends.present(ax)
        entries = draw_lines(ax, lines, styles, kind, per_pull)
        if baselines:
            first_colour = entries[0].handle.get_color()
            entries += _draw_baselines(ax, lines, baselines, per_pull, spare_colour=first_colour)
        legends.add(ax, earlier + entries)
    return ax
