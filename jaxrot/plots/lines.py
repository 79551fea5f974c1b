"""Draw regret: as lines with intervals, beside their baselines, or as a box for each line."""

import collections
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import same_color

from jaxrot.plots import legends, lettering, scales
from jaxrot.plots.legends import LegendRow
from jaxrot.plots.lettering import Name
from jaxrot.plots.styles import DASHES, LEVEL_MARKER, Styles, assign, ink

KINDS = {
    "rho": r"rotting rate $\varrho$",
    "horizon": "horizon $T$",
    "time": "step $t$",
    "spread": "",
}


class Curve(NamedTuple):
    """One line of regret. `x`, `mean`, `low` and `high` have an entry for each point."""

    policy: str  # its label, which chooses the style
    name: Name
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    last_regrets: np.ndarray  # of each seed, at the last point


class BaselineCurves(NamedTuple):
    """Each curve is an array of points, with x in one column and the regret in the other."""

    lowest: list[np.ndarray]
    always_fresh: list[np.ndarray]


Looks = dict[Name, dict[str, Any]]  # by a line's name, the keywords for `Axes.plot`


def looks_of(curves: list[Curve], styles: Styles, ax: Axes) -> Looks:
    """Dashes tell one policy's lines apart. Where they run out, each gets a style of its own."""
    policy_of = {curve.name: curve.policy for curve in curves}
    crowded = max(collections.Counter(policy_of.values()).values()) > len(DASHES)
    by_name = assign(map(lettering.plain, policy_of), ax)
    seen: collections.Counter[str] = collections.Counter()
    looks = {}
    for name, policy in policy_of.items():
        style = by_name[lettering.plain(name)] if crowded else styles[policy]
        looks[name] = style | {"linestyle": DASHES[seen[policy] % len(DASHES)]}
        seen[policy] += 1
    return looks


def draw_lines(
    ax: Axes, curves: list[Curve], looks: Looks, kind: str, per_pull: bool = False
) -> list[LegendRow]:
    """Draw means with their intervals, and return the legend's rows."""
    rows = []
    for curve in curves:
        style = looks[curve.name]
        colour = style["color"]
        (drawn,) = ax.plot(
            curve.x,
            curve.mean,
            label=lettering.label(curve.name),
            linewidth=1.3,
            markersize=4.5,
            markevery=max(1, len(curve.x) // 8) if kind == "time" else 1,
            **style,
        )
        rows.append(LegendRow(handle=drawn, text=lettering.typeset(curve.name)))
        if kind == "time":
            ax.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0)
        else:
            margins = [curve.mean - curve.low, curve.high - curve.mean]
            ax.errorbar(
                curve.x, curve.mean, margins, fmt="none", color=colour, capsize=2.5, linewidth=1
            )
    ax.set_xlabel(KINDS[kind])
    ax.set_ylabel("regret per pull" if per_pull else "regret")
    ax.grid(alpha=0.25)
    return rows


def draw_baselines(
    ax: Axes, baselines: BaselineCurves, per_pull: bool, spare_colour: str
) -> list[LegendRow]:
    symbol = lettering.LOWEST_RATE if per_pull else lettering.LOWEST_REGRET
    lowest, fresh = ("lowest long-run regret, ", symbol), ("a fresh arm at every step",)
    dashed = {"color": ink(), "linestyle": "--", "linewidth": 1, "zorder": 3}
    dotted = {"color": "#777777", "linestyle": ":"}
    return [
        *_draw_baseline(ax, baselines.lowest, lowest, dashed, spare_colour),
        *_draw_baseline(ax, baselines.always_fresh, fresh, dotted, spare_colour),
    ]


def _draw_baseline(
    ax: Axes, curves: list[np.ndarray], name: Name, style: dict[str, Any], spare_colour: str
) -> list[LegendRow]:
    """Skip a curve that the axes hold. If they hold another in this style, use the spare colour."""
    alike = [line for line in ax.lines if line.get_linestyle() == style["linestyle"]]
    if any(same_color(line.get_color(), style["color"]) for line in alike):
        style = style | {"color": spare_colour}
    drawn = []
    for points in curves:
        known = np.isfinite(points[:, 1]).sum()
        is_held = any(np.array_equal(line.get_xydata(), points, equal_nan=True) for line in alike)
        if known and not is_held:
            mark: Any = {"marker": LEVEL_MARKER, "markersize": 20} if known == 1 else {}
            drawn += ax.plot(*points.T, **style, **mark)
    return [LegendRow(handle=drawn[-1], text=lettering.typeset(name))] if drawn else []


def draw_spread(ax: Axes, curves: list[Curve], styles: Styles, per_pull: bool) -> None:
    """A box for the last point of each line, below any that the axes hold."""
    earlier = legends.rows(ax)
    places = max(earlier, default=-1) + 1 + np.arange(len(curves))
    for place, curve in zip(places, curves, strict=True):
        colour = styles[curve.policy]["color"]
        ax.boxplot(
            curve.last_regrets,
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
    legends.add_rows(ax, earlier, dict(zip(places, [curve.name for curve in curves], strict=True)))


def choose_scales(ax: Axes, curves: list[Curve], kind: str, log: bool) -> None:
    """Linear or logarithmic, so that all of these curves will show."""
    if kind == "spread":
        scales.choose_for_boxes(ax, np.concatenate([curve.last_regrets for curve in curves]), log)
    else:
        x = np.concatenate([curve.x for curve in curves])
        scales.choose_for_lines(ax, x, np.concatenate([curve.mean for curve in curves]), kind, log)


def draw(
    ax: Axes | None,
    curves: list[Curve],
    labels: list[str],
    *,
    kind: str,
    log: bool,
    per_pull: bool,
    baselines: BaselineCurves | None,
) -> Axes:
    """A whole plot, with styles for these labels. `Results.plot` describes the options."""
    if ax is None:
        from matplotlib import pyplot

        ax = legends.own(pyplot.figure(layout="constrained")).subplots()

    styles = assign(labels, ax)
    choose_scales(ax, curves, kind, log)
    if kind == "spread":
        draw_spread(ax, curves, styles, per_pull)
        return ax

    earlier = legends.present(ax)
    rows = draw_lines(ax, curves, looks_of(curves, styles, ax), kind, per_pull)
    if baselines:
        rows += draw_baselines(ax, baselines, per_pull, spare_colour=rows[0].handle.get_color())
    legends.add(ax, earlier + rows)
    return ax
