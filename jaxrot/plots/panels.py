"""A figure with a panel for each environment."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxrot.backend.indexing import divide_up
from jaxrot.inputs import checks
from jaxrot.plots import figures, legends, lettering, styles
from jaxrot.plots.figures import View

_TITLE_LETTERS_PER_INCH = 10


def draw(
    figure: Figure | None, points: pd.DataFrame, view: View, columns: int | None, titled: bool
) -> Figure:
    """Draw each environment's lines in a panel of their own, on the same scales."""
    count, is_spread = points["env"].nunique(), view.kind == "spread"
    if columns is None:  # boxes lie sideways, so they are compared from top to bottom
        columns = 1 if is_spread else 2 if count == 4 else 3
    columns = min(count, checks.whole("columns", columns))
    rows, may_grow = divide_up(count, columns), figure is None
    if figure is None:
        width, height = (3.8, 3.2) if count > 1 else (6.4, 4.4)
        if is_spread:
            width, height = 6.4, 1 + figures.BOX_INCHES * points["env"].value_counts().max()
        figure = styles.new_figure(figsize=(columns * width, rows * height))
    checks.instance("figure", figure, Figure)
    if figure.axes:
        raise ValueError("figure must be empty: on axes of your own, use select(env=...).plot(ax)")
    if figure.get_layout_engine() is None:  # only this layout leaves room for the legend
        figure.set_layout_engine("constrained")

    first = figure.add_subplot(rows, columns, 1)
    points = figures.styled(points, view, first, with_env=False)
    letters = _TITLE_LETTERS_PER_INCH * figure.get_figwidth() / columns * (0.6 if is_spread else 1)
    lines, baselines = [], []
    for place, (env, panel) in enumerate(points.groupby("env", sort=False)):
        # The vertical axis of boxes holds their names, which need not be the same in each panel.
        shared = {"sharex": first, "sharey": None if is_spread else first}
        ax = figure.add_subplot(rows, columns, place + 1, **shared) if place else first
        title = textwrap.fill(env if titled else "", max(10, int(letters)))
        ax.set_title("", fontsize="medium").set(**lettering.typeset((title,)))
        figures.choose_scales(ax, points, view)
        if is_spread:
            figures.draw_boxes(ax, panel, view, may_grow)
            continue
        lines += figures.draw_lines(ax, panel, view)
        baselines += figures.draw_baselines(ax, panel, view, spare_colour=styles.ink())
    _label_once(figure, columns, shares_y=not is_spread)
    if lines and view.legend:
        once_each = {text["text"]: (handle, text) for handle, text in lines + baselines}
        legends.add_below(figure, list(once_each.values()), may_grow, loc="outside lower center")
    return figure


def _label_once(figure: Figure, columns: int, shares_y: bool) -> None:
    """Keep the numbers of a shared axis only at the figure's edge, and one copy of its label."""
    panels = figure.axes
    for place, ax in enumerate(panels):
        if place + columns < len(panels):
            ax.tick_params("x", which="both", labelbottom=False)
            ax.xaxis.offsetText.set_visible(False)
        if place % columns and shares_y:
            ax.tick_params("y", which="both", labelleft=False)
            ax.yaxis.offsetText.set_visible(False)
    bottom_row, left_column = panels[(len(panels) - 1) // columns * columns :], panels[::columns]
    _keep_middle_label([ax.xaxis for ax in panels], edge=[ax.xaxis for ax in bottom_row])
    if shares_y:
        _keep_middle_label([ax.yaxis for ax in panels], edge=[ax.yaxis for ax in left_column[::-1]])


def _keep_middle_label(shared: list[Any], edge: list[Any]) -> None:
    """A label of the figure's own would collide with its legend, so a panel's stands for all."""
    middle = edge[(len(edge) - 1) // 2]
    for axis in shared:
        if axis is not middle:
            axis.set_label_text("")
    if len(edge) % 2 == 0:  # move it on to the gap between the two middle panels
        middle.label.set(**{middle.axis_name: 1.04})
