"""Make room for the names of many lines, or for long ones."""

import weakref
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

_SHARE = 0.4  # of the axes' area: a larger legend hides too much
_MARGIN_INCHES = 0.3
_ROW_INCHES = 0.22
_FONT_SIZES = 8, 7, 6, 5, 4, 3

_resizable: weakref.WeakSet[Figure] = weakref.WeakSet()


def own_axes(figure: Figure) -> Axes:
    """Axes on a figure of jaxrot's, which may grow. The user's figures keep their size."""
    _resizable.add(figure)
    return figure.subplots()


def _legend(ax: Axes, entries: dict[str, Any], size: Any = "small", **options: Any) -> Legend:
    legend = ax.legend(entries.values(), entries, fontsize=size, **options)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a label is text, even with dollar signs
    return legend


def _fill(ax: Axes, legend: Legend) -> tuple[float, float]:
    """The legend's width and height, as shares of the axes'."""
    box, room = legend.get_window_extent(), ax.get_window_extent()
    return box.width / room.width, box.height / room.height


def _grow(ax: Axes, by_pixels: float, to_height: float) -> None:
    figure: Any = ax.figure
    width, height = figure.get_size_inches()
    figure.set_size_inches(width + by_pixels / figure.dpi, max(height, to_height + _MARGIN_INCHES))


def add(ax: Axes, entries: dict[str, Any]) -> None:
    """A legend within the axes. A large one goes beside them, or else is set in small columns."""
    width, height = _fill(ax, _legend(ax, entries))
    if max(width, height) < 0.95 and width * height < _SHARE and len(entries) <= 12:
        return
    if ax.figure in _resizable:
        columns = -(-len(entries) // 24)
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


def fit_rows(ax: Axes) -> None:
    """Make room for the names along the vertical axis."""
    names = ax.get_yticklabels()
    widest = max(name.get_window_extent().width for name in names)
    if ax.figure in _resizable:
        _grow(ax, widest * (widest > ax.figure.bbox.width / 3), _ROW_INCHES * (len(names) + 2))
    elif (excess := widest / (ax.get_window_extent().width / 2)) > 1:
        ax.tick_params("y", labelsize=float(names[0].get_fontsize()) / excess)
