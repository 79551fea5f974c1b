"""Draw a measure: as lines with intervals, beside their baselines, or as a box for each line."""

import collections
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import same_color
from matplotlib.lines import Line2D

from jaxrot.measures import REGRET
from jaxrot.plots import legends, lettering, scales
from jaxrot.plots.legends import LegendRow
from jaxrot.plots.lettering import Name
from jaxrot.plots.styles import DASHES, LEVEL_MARKER, Styles, assign, ink

_X_LABELS = {"rho": r"rotting rate $\varrho$", "horizon": "horizon $T$", "time": "step $t$"}


class View(NamedTuple):
    """What a plot's axes show. `Results.plot` describes the options."""

    kind: str  # "rho", "horizon", "time", "spread" or "parameter"
    parameter: str = ""  # its name, for that kind
    measure: str = REGRET
    log: bool = False
    per_pull: bool = False

    @property
    def quantity(self) -> str:
        return f"{self.measure} per pull" if self.per_pull else self.measure


class Curve(NamedTuple):
    """One line of a plot. `x`, `mean`, `low` and `high` have an entry for each point."""

    policy: str  # its label, which chooses the style
    name: Name
    is_level: bool  # whether it is the same at every x
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    last_totals: np.ndarray  # of each seed, at the last point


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


def draw_lines(ax: Axes, curves: list[Curve], looks: Looks, view: View) -> list[LegendRow]:
    """Draw means with their intervals, and return the legend's rows."""
    rows = []
    for curve in curves:
        style = looks[curve.name] | {"label": lettering.label(curve.name), "linewidth": 1.3}
        drawn = _draw_line(ax, curve, style, over_time=view.kind == "time")
        rows.append(LegendRow(handle=drawn, text=lettering.typeset(curve.name)))
    if view.kind == "parameter":
        ax.set_xlabel("").set(**lettering.for_axis(view.parameter))
    else:
        ax.set_xlabel(_X_LABELS[view.kind])
    ax.set_ylabel("").set(**lettering.for_axis(view.quantity))
    ax.grid(alpha=0.25)
    return rows


def _draw_line(ax: Axes, curve: Curve, style: dict[str, Any], over_time: bool) -> Line2D:
    colour = style["color"]
    if curve.is_level:
        (drawn,) = ax.plot(curve.x, curve.mean, **style | _level_marker(np.unique(curve.x).size))
    else:
        every = max(1, len(curve.x) // 8) if over_time else 1
        (drawn,) = ax.plot(curve.x, curve.mean, markersize=4.5, markevery=every, **style)
    if over_time or curve.is_level:
        ax.fill_between(curve.x, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0)
    else:
        margins = [curve.mean - curve.low, curve.high - curve.mean]
        ax.errorbar(
            curve.x, curve.mean, margins, fmt="none", color=colour, capsize=2.5, linewidth=1
        )
    return drawn


def _level_marker(points: int) -> dict[str, Any]:
    """A line without markers would not show at a single point."""
    return {"marker": LEVEL_MARKER, "markersize": 20} if points == 1 else {"marker": "None"}


def draw_baselines(
    ax: Axes, baselines: BaselineCurves, per_pull: bool, spare_colour: str
) -> list[LegendRow]:
    symbol = lettering.LOWEST_RATE if per_pull else lettering.LOWEST_REGRET
    lowest, fresh = ("optimum ", symbol), ("always fresh",)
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
        known = int(np.isfinite(points[:, 1]).sum())
        is_held = any(np.array_equal(line.get_xydata(), points, equal_nan=True) for line in alike)
        if known and not is_held:
            drawn += ax.plot(*points.T, **style, **_level_marker(known))
    return [LegendRow(handle=drawn[-1], text=lettering.typeset(name))] if drawn else []


def draw_spread(ax: Axes, curves: list[Curve], styles: Styles, view: View) -> None:
    """A box for the last point of each line, below any that the axes hold."""
    earlier = legends.rows(ax)
    places = max(earlier, default=-1) + 1 + np.arange(len(curves))
    for place, curve in zip(places, curves, strict=True):
        colour = styles[curve.policy]["color"]
        ax.boxplot(
            curve.last_totals,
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
    ax.set_xlabel("").set(**lettering.for_axis(f"{view.quantity}, across seeds"))
    ax.grid(axis="x", alpha=0.25)
    legends.add_rows(ax, earlier, dict(zip(places, [curve.name for curve in curves], strict=True)))


def choose_scales(ax: Axes, curves: list[Curve], view: View) -> None:
    """Linear or logarithmic, so that all of these curves will show."""
    if view.kind == "spread":
        totals = np.concatenate([curve.last_totals for curve in curves])
        scales.choose_for_boxes(ax, totals, view.log)
    else:
        x = np.concatenate([curve.x for curve in curves])
        means = np.concatenate([curve.mean for curve in curves])
        scales.choose_for_lines(ax, x, means, view.kind, view.log)


def draw(
    ax: Axes | None,
    curves: list[Curve],
    labels: list[str],
    view: View,
    baselines: BaselineCurves | None,
) -> Axes:
    """A whole plot, with styles for these labels."""
    if ax is None:
        from matplotlib import pyplot

        ax = legends.own(pyplot.figure(layout="constrained")).subplots()

    styles = assign(labels, ax)
    choose_scales(ax, curves, view)
    if view.kind == "spread":
        draw_spread(ax, curves, styles, view)
        return ax

    earlier = legends.present(ax)
    rows = draw_lines(ax, curves, looks_of(curves, styles, ax), view)
    if baselines:
        rows += draw_baselines(
            ax, baselines, view.per_pull, spare_colour=rows[0].handle.get_color()
        )
    legends.add(ax, earlier + rows)
    return ax
