"""Draw a table of points: as lines with intervals and baselines, or as a box for each line.

`results/lines.py` makes the table, and describes its columns.
"""

import collections
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import same_color
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from jaxrot.measures import REGRET
from jaxrot.plots import legends, lettering, names, styles
from jaxrot.plots.names import Markup, Name

_X_LABELS = {"rho": r"rotting rate $\varrho$", "horizon": "horizon $T$", "time": "step $t$"}
_SYMBOLS = {"horizon": names.HORIZON, "rule": names.RHO, "rho": names.RHO}
BOX_INCHES = 0.22


class View(NamedTuple):
    """What a plot's axes show. `Results.plot` describes the options."""

    kind: str  # "rho", "horizon", "time", "spread" or "parameter"
    x: tuple[str, ...] = ()  # if it was given: the axis, and what moves with it
    measure: str = REGRET
    log: bool = False
    per_pull: bool = False
    over_optimum: bool = False
    baselines: bool = False
    legend: bool = True
    styles: Any = None
    all_policies: tuple[str, ...] = ()  # the labels before any were selected

    @property
    def quantity(self) -> str:
        if self.over_optimum:
            return f"{self.measure} / optimum"
        return f"{self.measure} per pull" if self.per_pull else self.measure


def draw(ax: Axes | None, points: pd.DataFrame, view: View) -> Axes:
    """Draw all lines together, on these axes or on new ones."""
    may_grow, ax = ax is None, ax or styles.new_figure().subplots()
    points = styled(points, view, ax, with_env=points["env"].nunique() > 1)
    choose_scales(ax, points, view)
    if view.kind == "spread":
        draw_boxes(ax, points, view, may_grow)
        return ax
    entries = legends.entries_of(ax) + draw_lines(ax, points, view)
    entries += draw_baselines(ax, points, view, spare_colour=points["style"].iloc[0]["color"])
    if view.legend:
        legends.add(ax, entries, may_grow)
    return ax


def _line_labels_of_all(points: pd.DataFrame, view: View) -> list[str]:
    """List the labels that the lines would have, if no policies had been selected."""
    line_label = dict(zip(points["own_policy"], points["policy"], strict=True))
    # Against a parameter, `mine(period=3)` and `mine(period=4)` would have been one line.
    lines_join_policies = any(own != label for own, label in line_label.items())
    return [
        line_label.get(own, own.partition("(")[0] if lines_join_policies else own)
        for own in view.all_policies
    ]


def styled(points: pd.DataFrame, view: View, ax: Axes, with_env: bool) -> pd.DataFrame:
    """Add each line's `name` and `style`. Dashes tell one policy's lines apart, while they last."""
    among = _line_labels_of_all(points, view)
    chosen = styles.checked(view.styles or {}, [*among, *points["policy"]])

    def name_of(point: Any) -> Name:
        name: Name = (point.policy, ", ", point.env) if with_env else (point.policy,)
        for column, text in point.conditions:
            name += (", ", _SYMBOLS[column], f" = {text}")
        return name

    line_names = list(map(name_of, points.itertuples()))
    policy_of = dict(zip(line_names, points["policy"], strict=True))
    most_lines = max(collections.Counter(policy_of.values()).values())
    is_crowded = most_lines > len(styles.DASHES) and view.kind != "spread"
    keys = {x: names.plain(x) if is_crowded else policy for x, policy in policy_of.items()}
    assigned = styles.assign(keys.values(), ax, among=() if is_crowded else among)
    style_of, shown_as = {}, {}
    seen: collections.Counter[str] = collections.Counter()
    for name, policy in policy_of.items():
        dashes = styles.DASHES[seen[policy] % len(styles.DASHES)]
        seen[policy] += 1
        style_of[name] = assigned[keys[name]] | {"linestyle": dashes} | chosen.get(policy, {})
        label = style_of[name].pop("label", None)
        shown_as[name] = name if label is None else (Markup(label), *name[1:])
    return points.assign(
        name=[shown_as[name] for name in line_names], style=[style_of[name] for name in line_names]
    )


def choose_scales(ax: Axes, points: pd.DataFrame, view: View) -> None:
    """Choose linear or logarithmic axes, for these points and for those that the axes hold."""
    if view.kind == "spread":
        return _scale(ax.xaxis, np.concatenate([*points["totals"] / points["divisor"]]), view.log)
    x = points["x"].to_numpy()
    is_wide = x.min() >= 0 and x.any() and x.max() >= 30 * x[x > 0].min()
    _scale(ax.xaxis, x, view.log or (is_wide and view.kind in ("rho", "parameter")))
    _scale(ax.yaxis, points["mean"].to_numpy(), view.log)


def _scale(axis: Any, values: np.ndarray, log: bool) -> None:
    """Stay linear near zero if there is one, or a negative value: a logarithm would hide those."""
    present = axis.get_scale()
    if not (log or present == "log"):
        return
    column = "xy".index(axis.axis_name)
    earlier = [np.asarray(line.get_xydata())[:, column] for line in styles.marked_lines(axis.axes)]
    values = np.concatenate([values, *earlier])
    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    if (values <= 0).any() or (earlier and present == "symlog"):
        set_scale("symlog", linthresh=min(abs(values[abs(values) > 0]), default=1))
    elif log:
        set_scale("log")


def _level_marker(points: int) -> dict[str, Any]:
    """A line without markers would not show at a single point."""
    return {"marker": styles.LEVEL_MARKER, "markersize": 20} if points == 1 else {"marker": "None"}


def draw_lines(ax: Axes, points: pd.DataFrame, view: View) -> list[legends.Entry]:
    """Draw means with their intervals, and return the legend's entries."""
    entries, over_time = [], view.kind == "time"
    for _, line in points.groupby("line"):
        x, mean, low, high = (line[name].to_numpy() for name in ("x", "mean", "low", "high"))
        name, style, is_level = line[["name", "style", "is_level"]].iloc[0]
        markers = {"markersize": 4.5, "markevery": max(1, len(x) // 8) if over_time else 1}
        style = {"linewidth": 1.3} | markers | style
        style |= _level_marker(len(set(x))) if is_level else {}
        (drawn,) = ax.plot(x, mean, label=lettering.label(name), **style)
        entries.append((drawn, lettering.typeset(name)))
        if over_time or is_level:
            ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
        else:
            margins = [mean - low, high - mean]
            ax.errorbar(x, mean, margins, fmt="none", color=style["color"], capsize=2.5, lw=1)
    if view.kind == "parameter":
        ax.set_xlabel("").set(**lettering.for_axis(view.x[0]))
    else:
        ax.set_xlabel(_X_LABELS[view.kind])
    ax.set_ylabel("").set(**lettering.for_axis(view.quantity))
    ax.grid(alpha=0.25)
    return entries


def draw_baselines(
    ax: Axes, points: pd.DataFrame, view: View, spare_colour: str
) -> list[legends.Entry]:
    """Draw one pair for all the lines that differ only in their policy, where there is a bound.

    A curve that the axes hold is skipped. Beside another in its style, it gets the spare colour.
    """
    if not view.baselines:
        return []
    symbol = names.LOWEST_RATE if view.per_pull else names.LOWEST_REGRET
    optimum: Name = ("optimum",) if view.over_optimum else ("optimum ", symbol)
    kinds: dict[str, tuple[Name, dict[str, Any]]] = {
        "optimum": (optimum, {"color": styles.ink(), "ls": "--", "lw": 1, "zorder": 3}),
        "mean_gap": (("always fresh",), {"color": "#777777", "ls": ":"}),
    }
    entries = []
    for column, (name, style) in kinds.items():
        heights = points.assign(y=points[column] * points["pulls"] / points["divisor"])
        held = [line for line in ax.lines if line.get_linestyle() == style["ls"]]
        drawn: list[Line2D] = []
        if any(same_color(line.get_color(), style["color"]) for line in held):
            style["color"] = spare_colour
        for _, together in heights.groupby(["env", "conditions"], sort=False):
            curve = together[["x", "y"]].drop_duplicates().sort_values("x").to_numpy(float)
            known = np.isfinite(curve[:, 1]).sum()
            is_held = any(
                np.array_equal(x.get_xydata(), curve, equal_nan=True) for x in held + drawn
            )
            if known and not is_held:
                drawn += ax.plot(*curve.T, **style, **_level_marker(known))
        if drawn:
            drawn[-1].set_label(lettering.label(name))
            entries.append((drawn[-1], lettering.typeset(name)))
    return entries


def draw_boxes(ax: Axes, points: pd.DataFrame, view: View, may_grow: bool) -> None:
    """Draw a box for each point, below any that the axes hold, and make room for their names."""
    has_boxes = ax.has_data() and isinstance(ax.yaxis.get_major_locator(), FixedLocator)
    earlier = ax.get_yticks().tolist() if has_boxes else []
    earlier_names = ax.yaxis.get_major_formatter().format_ticks(earlier)
    places = max(earlier, default=-1) + 1 + np.arange(len(points))
    for place, point in zip(places, points.itertuples(), strict=True):
        colour, ink = point.style["color"], {"color": styles.ink()}
        ax.boxplot(
            point.totals / point.divisor,
            positions=[place],
            widths=0.6,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.5), "edgecolor": styles.ink()},
            medianprops=ink,
            whiskerprops=ink,
            capprops=ink,
            flierprops={"marker": ".", "color": colour, "markeredgecolor": colour, "markersize": 3},
        )
    ax.set_xlabel("").set(**lettering.for_axis(f"{view.quantity}, across seeds"))
    ax.grid(axis="x", alpha=0.25)

    texts = list(map(lettering.typeset, points["name"]))
    ticks = ax.set_yticks([*earlier, *places], [*earlier_names, *(x["text"] for x in texts)])
    for tick, text in zip(ticks[len(earlier) :], texts, strict=True):
        tick.label1.set(**text)
    ax.set_ylim(places[-1] + 0.5, min(earlier, default=0) - 0.5)
    shown, figure = ax.get_yticklabels(), ax.get_figure(root=True)
    widest = max((name.get_window_extent().width for name in shown), default=0)  # shared: hidden
    if may_grow and figure:
        needed = 4.5 + widest / figure.dpi, BOX_INCHES * (len(shown) + 4)
        figure.set_size_inches(*np.maximum(figure.get_size_inches(), needed))
    elif (excess := widest / (ax.bbox.width / 2)) > 1:
        ax.tick_params("y", labelsize=float(shown[0].get_fontsize()) / excess)
