"""Name lines and rows, beside those named already, with room for many names or long ones."""

import weakref
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import getp
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.path import Path
from matplotlib.ticker import FixedLocator

from jaxrot.backend.integers import divide_up
from jaxrot.plots import lettering

_SHARE = 0.4  # of the axes' area: a larger legend hides too much
_MARGIN_INCHES = 0.3
ROW_INCHES = 0.22
_LAYOUT_INCHES = np.array([0.3, 0.45])  # of width and height, that `tight_layout` may yet take
_FONT_SIZES = 8, 7, 6, 5, 4, 3
_ALONG_THE_TOP: dict[str, Any] = {
    "loc": "upper center",
    "columnspacing": 0.8,
    "handlelength": 1.6,
    "handletextpad": 0.4,
    "labelspacing": 0.3,
}

# Of the figures that may grow, in inches.
_first_widths: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()


class LegendRow(NamedTuple):
    """One row of a legend."""

    handle: Any
    text: dict[str, Any]  # keywords for `Text.set`


def own(figure: Figure) -> Figure:
    """Mark a figure as jaxrot's, so that it may grow. The user's figures keep their size."""
    _first_widths[figure] = figure.get_figwidth()
    return figure


def is_own(figure: Any) -> bool:
    """Whether it may grow."""
    return figure in _first_widths


def present(ax: Axes) -> list[LegendRow]:
    """The entries of its legend, and then whatever else has a label."""
    labelled = list(zip(*ax.get_legend_handles_labels(), strict=True))
    entries = []
    if legend := ax.get_legend():
        copies = [copy for copy in legend.legend_handles if copy is not None]
        for copy, text in zip(copies, legend.get_texts(), strict=False):
            # The artist itself is better than the legend's copy, which may lack its error bars.
            names = copy.get_label(), text.get_text()
            same = [i for i, (_, label) in enumerate(labelled) if label in names]
            handle = labelled.pop(same[0])[0] if same else copy
            kept = {key: getp(text, key) for key in ("text", "usetex", "parse_math", "fontfamily")}
            entries.append(LegendRow(handle=handle, text=kept))
    return entries + [LegendRow(handle=handle, text={"text": label}) for handle, label in labelled]


def _legend(ax: Axes, entries: list[LegendRow], size: Any = "small", **options: Any) -> Legend:
    if earlier := ax.get_legend():
        options["title"] = earlier.get_title().get_text()
    return _legend_on(ax, entries, size, **options)


def _legend_on(owner: Axes | Figure, entries: list[LegendRow], size: Any, **options: Any) -> Legend:
    handles, labels = [x.handle for x in entries], [x.text["text"] for x in entries]
    legend = owner.legend(handles, labels, fontsize=size, **options)
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        text.set(**entry.text)
    return legend


def _fill(ax: Axes, legend: Legend) -> tuple[float, float]:
    """The legend's width and height, as shares of the axes'."""
    box, room = legend.get_window_extent(), ax.get_window_extent()
    return box.width / room.width, box.height / room.height


def _grow(ax: Axes, by_pixels: float, to_height: float) -> None:
    figure: Any = ax.figure
    width, height = figure.get_size_inches()
    width = max(width, _first_widths[figure] + by_pixels / figure.dpi)
    figure.set_size_inches(width, max(height, to_height + _MARGIN_INCHES))


def _least_size(ax: Axes) -> np.ndarray:
    """The width and the height that the axes keep under any layout, in pixels."""
    return (ax.get_window_extent().size - _LAYOUT_INCHES * ax.figure.dpi).clip(min=1)


def _data_paths(ax: Axes) -> list[Path]:
    """The lines, and the outlines of error bars and bands, in pixels."""
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    paths += [x.get_transform().transform_path(p) for x in ax.collections for p in x.get_paths()]
    return [path for path in paths if len(path)]


def _covers_data(ax: Axes, legend: Legend) -> bool:
    """Whether any data passes under the legend, or close to it."""
    growth = ax.get_window_extent().size / _least_size(ax)  # of the legend, against the data
    box = legend.get_window_extent().expanded(*(2 * growth - 1))  # all of it may be on one side
    return any(path.intersects_bbox(box, filled=False) for path in _data_paths(ax))


def _keep_top_free(ax: Axes, share: float) -> None:
    """Extend the vertical axis, so that this share of it lies above all data."""
    pixels = np.concatenate([path.vertices for path in _data_paths(ax)])
    heights = ax.transAxes.inverted().transform(pixels)[:, 1]
    highest = heights[np.isfinite(heights)].max(initial=0)
    top = (ax.transAxes - ax.transData).transform([(0, highest / (1 - share))])
    # Unlike a limit, a point of the data outlasts later plots, on shared axes too.
    ax.update_datalim(top, updatex=False)
    ax.autoscale_view(scalex=False)


def _put_above_data(ax: Axes, entries: list[LegendRow]) -> bool:
    """Set the legend along the top, and extend the axis under it. Return whether it fits there."""
    if not ax.get_autoscaley_on():  # the user has chosen the limits
        return False
    least_width, least_height = _least_size(ax)
    for size, most_share in ("small", 0.3), ("x-small", 0.6), ("xx-small", 0.8):
        for columns in range(min(len(entries), 4), 0, -1):
            box = _legend(ax, entries, size, ncols=columns, **_ALONG_THE_TOP).get_window_extent()
            share = (ax.get_window_extent().y1 - box.y0) / least_height
            if box.width < least_width and share < most_share:
                _keep_top_free(ax, share)
                return True
    return False


def add(ax: Axes, entries: list[LegendRow]) -> None:
    """A legend within the axes, clear of the data. A large one goes beside them, or shrinks."""
    ax.autoscale_view()
    legend = _legend(ax, entries)
    width, height = _fill(ax, legend)
    is_small = max(width, height) < 0.95 and width * height < _SHARE and len(entries) <= 12
    if is_small and not _covers_data(ax, legend):
        return
    if (is_small or not is_own(ax.figure)) and _put_above_data(ax, entries):
        return
    if is_own(ax.figure):
        columns = divide_up(len(entries), 24)
        legend = _legend(ax, entries, ncols=columns, loc="upper left", bbox_to_anchor=(1.01, 1))
        box = legend.get_window_extent()
        _grow(ax, box.width, box.height / ax.figure.dpi + 2 * _MARGIN_INCHES)
        return
    for size in _FONT_SIZES:
        _, height = _fill(ax, _legend(ax, entries, size))
        legend = _legend(ax, entries, size, ncols=int(height / 0.85) + 1)
        if max(_fill(ax, legend)) < 0.95:
            break
    legend.set_in_layout(False)  # or the axes would shrink to make room for it


def add_below(figure: Figure, entries: list[LegendRow]) -> None:
    """One legend for all of a figure's axes, in as few rows as its width allows."""

    def fitted(size: Any) -> Legend:
        columns = len(entries)
        while True:
            options = {"ncols": columns, "loc": "outside lower center", "frameon": False}
            legend = _legend_on(figure, entries, size, **options)
            excess = legend.get_window_extent().width / (0.95 * figure.bbox.width)
            if excess <= 1 or columns == 1:
                return legend
            legend.remove()
            columns = max(1, int(columns / excess))

    legend = fitted("medium" if len(entries) <= 12 else "small")
    if is_own(figure):
        figure.set_figheight(
            figure.get_figheight() + legend.get_window_extent().height / figure.dpi
        )
        return
    for size in _FONT_SIZES:
        if legend.get_window_extent().height < _SHARE * figure.bbox.height:
            break
        legend.remove()
        legend = fitted(size)


def rows(ax: Axes) -> dict[float, str]:
    """The places and names of the boxes that it holds."""
    if not (ax.has_data() and isinstance(ax.yaxis.get_major_locator(), FixedLocator)):
        return {}
    places = ax.get_yticks().tolist()
    return dict(zip(places, ax.yaxis.get_major_formatter().format_ticks(places), strict=True))


def add_rows(ax: Axes, earlier: dict[float, str], new: dict[float, lettering.Name]) -> None:
    """Name each place on the vertical axis, from the top down."""
    texts = [lettering.typeset(name) for name in new.values()]
    places = [*earlier, *new]
    ticks = ax.set_yticks(places, [*earlier.values(), *(text["text"] for text in texts)])
    for tick, text in zip(ticks[len(earlier) :], texts, strict=True):
        tick.label1.set(**text)
    ax.set_ylim(max(places) + 0.5, min(places) - 0.5)
    _fit_rows(ax)


def _fit_rows(ax: Axes) -> None:
    """Make room for the names along the vertical axis."""
    names = ax.get_yticklabels()
    widest = max((name.get_window_extent().width for name in names), default=0)  # shared: hidden
    if is_own(ax.figure):
        _grow(ax, widest * (widest > ax.figure.bbox.width / 3), ROW_INCHES * (len(names) + 2))
    elif (excess := widest / (ax.get_window_extent().width / 2)) > 1:
        ax.tick_params("y", labelsize=float(names[0].get_fontsize()) / excess)
