"""Draw series of regret with Matplotlib."""

import collections
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrot.results import legends, stats
from jaxrot.results.baselines import Baselines
from jaxrot.results.series import Series
from jaxrot.results.styles import DASHES, Styles, assign
from jaxrot.results.tables import distinct_texts

KINDS = {
    "rho": r"rotting rate $\varrho$",
    "horizon": "horizon $T$",
    "time": "step $t$",
    "spread": "",
}
_TAGS = {"horizon": "T = {:,}", "rule": "ϱ = {}", "rho": "ϱ = {}"}


def _names(lines: list[Series]) -> list[str]:
    """Each line is named by its policy, and by whatever else tells it apart."""
    varying = [key for key in _TAGS if len({line.fixed.get(key) for line in lines}) > 1]
    rho = distinct_texts([line.fixed.get("rho", 0) for line in lines], digits=6)
    fixed = [line.fixed | {"rho": rho[line.fixed.get("rho", 0)]} for line in lines]
    return [
        ", ".join([line.policy, *(_TAGS[key].format(values[key]) for key in varying)])
        for line, values in zip(lines, fixed, strict=True)
    ]


def draw_lines(
    ax: Axes, lines: list[Series], styles: Styles, kind: str, per_pull: bool = False
) -> dict[str, Any]:
    """Draw means with their 95% intervals, and return the legend's entries."""
    seen: collections.Counter[str] = collections.Counter()
    entries, names = {}, _names(lines)
    # Dashes tell one policy's lines apart. Where they run out, each line gets a style of its own.
    crowded = max(collections.Counter(line.policy for line in lines).values()) > len(DASHES)
    by_name = assign(names)
    for name, line in zip(names, lines, strict=True):
        estimates = np.array([stats.estimate(regret) for regret in line.regret]).T
        mean, _, low, high = estimates / line.pulls if per_pull else estimates
        style = by_name[name] if crowded else styles[line.policy]
        colour = style["color"]
        (entries[name],) = ax.plot(
            line.x,
            mean,
            label=name,
            linewidth=1.3,
            linestyle=DASHES[seen[line.policy] % len(DASHES)],
            markersize=4.5,
            markevery=max(1, len(line.x) // 8) if kind == "time" else 1,
            **style,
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


def _draw_baselines(
    ax: Axes, lines: list[Series], baselines: Baselines, per_pull: bool
) -> dict[str, Any]:
    """Draw the lowest regret and that of fresh arms, once for lines with the same points."""
    entries = {}
    lowest = "lowest long-run regret, λ*" + ("" if per_pull else "·T")
    for line in {(*line.x, *line.rho, *line.pulls): line for line in lines}.values():
        pulls = np.ones(len(line.x)) if per_pull else line.pulls
        least = np.array([baselines.lowest(rho) for rho in line.rho]) * pulls
        fresh = baselines.gaps.mean * pulls
        mark: Any = {"marker": "_", "markersize": 20} if len(line.x) == 1 else {}
        (entries[lowest],) = ax.plot(line.x, least, "k--", linewidth=1, zorder=3, **mark)
        (entries["a fresh arm at every step"],) = ax.plot(line.x, fresh, ":", c="#777777", **mark)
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
    legends.fit_rows(ax)


def _make_logarithmic(axis: Any, values: np.ndarray) -> None:
    """Linear around zero if there is one, or a negative value: a logarithm would hide those."""
    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    if (values <= 0).any():
        set_scale("symlog", linthresh=min(abs(values[abs(values) > 0]), default=1))
    else:
        set_scale("log")


def _set_scales(ax: Axes, lines: list[Series], kind: str, log: bool, per_pull: bool) -> None:
    def regrets(line: Series) -> np.ndarray:
        pulls = line.pulls if per_pull else np.ones(len(line.x))
        if kind == "spread":
            return line.regret[-1] / pulls[-1]
        return np.array([regret.mean() for regret in line.regret]) / pulls

    x = np.concatenate([line.x for line in lines])
    wide = kind == "rho" and (x > 0).any() and x.max() >= 30 * x[x > 0].min()
    if kind != "spread" and (log or wide):
        _make_logarithmic(ax.xaxis, x)
    if log:
        _make_logarithmic(
            ax.xaxis if kind == "spread" else ax.yaxis, np.concatenate([*map(regrets, lines)])
        )


def draw(
    ax: Axes | None,
    lines: list[Series],
    styles: Styles,
    *,
    kind: str,
    log: bool,
    per_pull: bool,
    baselines: Baselines | None,
) -> Axes:
    """A whole plot. `Results.plot` describes the options."""
    if ax is None:
        from matplotlib import pyplot

        ax = legends.own_axes(pyplot.figure(layout="constrained"))

    _set_scales(ax, lines, kind, log, per_pull)
    if kind == "spread":
        _draw_spread(ax, lines, styles, per_pull)
    else:
        entries = draw_lines(ax, lines, styles, kind, per_pull)
        if baselines:
            entries |= _draw_baselines(ax, lines, baselines, per_pull)
        legends.add(ax, entries)
    return ax
