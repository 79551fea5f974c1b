"""Draw several plots side by side, on the same scales and with one legend."""

import textwrap
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrot.backend.integers import divide_up
from jaxrot.inputs import checks
from jaxrot.plots import legends, lettering, lines, styles
from jaxrot.plots.legends import LegendRow
from jaxrot.plots.lines import BaselineCurves, Curve, View

_TITLE_LETTERS_PER_INCH = 10


class Panel(NamedTuple):
    """What one of them shows."""

    title: str
    curves: list[Curve]
    baselines: BaselineCurves | None


def _default_columns(count: int, kind: str) -> int:
    if kind == "spread":  # boxes lie sideways, so they are compared from top to bottom
        return 1
    return 2 if count == 4 else 3


def _inches(panels: list[Panel], kind: str) -> tuple[float, float]:
    """The width and the height of one panel."""
    if kind == "spread":
        return 6.4, 1 + legends.ROW_INCHES * max(len(panel.curves) for panel in panels)
    return (3.8, 3.2) if len(panels) > 1 else (6.4, 4.4)


def _axes(figure: Figure, panels: list[Panel], kind: str, columns: int) -> list[Axes]:
    """The last row may be short."""
    count = len(panels)
    rows = divide_up(count, columns)
    if legends.is_own(figure):
        width, height = _inches(panels, kind)
        figure.set_size_inches(columns * width, rows * height)
    if figure.get_layout_engine() is None:  # only this layout leaves room for the legend
        figure.set_layout_engine("constrained")
    first = figure.add_subplot(rows, columns, 1)
    # The vertical axis of boxes holds their names, which need not be the same in each panel.
    shared = {"sharex": first, "sharey": None if kind == "spread" else first}
    return [first, *(figure.add_subplot(rows, columns, i + 1, **shared) for i in range(1, count))]


def _add_title(ax: Axes, title: str, inches: float) -> None:
    wrapped = textwrap.fill(title, max(10, int(_TITLE_LETTERS_PER_INCH * inches)))
    ax.set_title("", fontsize="medium").set(**lettering.typeset((wrapped,)))


def draw(
    figure: Figure | None,
    panels: list[Panel],
    labels: list[str],
    view: View,
    columns: int | None,
) -> Figure:
    """A whole figure, with styles for these labels. `Results.plot_panels` describes the options."""
    kind = view.kind
    if columns is None:
        columns = _default_columns(len(panels), kind)
    columns = min(len(panels), checks.whole("columns", columns))
    if figure is None:
        from matplotlib import pyplot

        figure = legends.own(pyplot.figure(layout="constrained"))
    checks.instance("figure", figure, Figure)
    if figure.axes:
        raise ValueError("figure must be empty: on axes of your own, use select(env=...).plot(ax)")

    axes = _axes(figure, panels, kind, columns)
    all_curves = [curve for panel in panels for curve in panel.curves]
    by_label = styles.assign(labels)
    looks = lines.looks_of(all_curves, by_label, axes[0])
    title_inches = figure.get_figwidth() / columns * (0.6 if kind == "spread" else 1)
    line_rows: list[LegendRow] = []
    baseline_rows: list[LegendRow] = []
    for place, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        _add_title(ax, panel.title, inches=title_inches)
        lines.choose_scales(ax, all_curves, view)
        if kind == "spread":
            lines.draw_spread(ax, panel.curves, by_label, view)
            continue
        line_rows += lines.draw_lines(ax, panel.curves, looks, view)
        if panel.baselines:
            baseline_rows += lines.draw_baselines(ax, panel.baselines, view.per_pull, styles.ink())
        if place % columns:
            ax.set_ylabel("")
            ax.tick_params("y", which="both", labelleft=False)
            ax.yaxis.offsetText.set_visible(False)
    if line_rows:
        once_each = {row.text["text"]: row for row in line_rows + baseline_rows}
        legends.add_below(figure, list(once_each.values()))
    return figure
