"""Matplotlib's own legend: where it finds room, or else below the axes."""

from typing import Any

from matplotlib.artist import getp
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import offset_copy

Entry = tuple[Any, dict[str, Any]]  # a handle, and keywords for `Text.set`

_MOST_WITHIN = 12
_FONT_SIZES = "small", "x-small", "xx-small", 4, 3


def entries_of(ax: Axes) -> list[Entry]:
    """List the entries of the axes' legend, and then whatever else has a label."""
    entries, listed = [], set()
    if legend := ax.get_legend():
        for handle, text in zip(filter(None, legend.legend_handles), legend.texts, strict=False):
            kept = {key: getp(text, key) for key in ("text", "usetex", "parse_math", "fontfamily")}
            entries.append((handle, kept))
            listed |= {handle.get_label(), text.get_text()}
    labelled = zip(*ax.get_legend_handles_labels(), strict=True)
    return entries + [(handle, {"text": name}) for handle, name in labelled if name not in listed]


def _legend(owner: Axes | Figure, entries: list[Entry], **options: Any) -> Legend:
    handles, texts = zip(*entries, strict=True)
    legend = owner.legend(handles, [text["text"] for text in texts], **options)
    for drawn, text in zip(legend.texts, texts, strict=True):
        drawn.set(**text)
    return legend


def _hides_data(ax: Axes, legend: Legend) -> bool:
    """Tell whether a legend is on or near the data. The layout may yet move them a little."""
    box = legend.get_window_extent().padded(ax.figure.dpi / 20)
    paths = [x.get_transform().transform_path(x.get_path()) for x in ax.lines]
    paths += [x.get_transform().transform_path(p) for x in ax.collections for p in x.get_paths()]
    is_too_large = box.width > ax.bbox.width or box.height > ax.bbox.height
    return is_too_large or any(path.intersects_bbox(box, filled=False) for path in paths if path)


def add(ax: Axes, entries: list[Entry], may_grow: bool) -> None:
    """Give axes a legend, and keep the title of any that they had."""
    title = earlier.get_title().get_text() if (earlier := ax.get_legend()) else None
    ax.autoscale_view()
    legend = _legend(ax, entries, title=title, fontsize="small", loc="best")
    if len(entries) > _MOST_WITHIN or _hides_data(ax, legend):
        figure: Any = ax.get_figure(root=True)
        lowest = (ax.xaxis.get_tightbbox() or ax.bbox).y0
        under_the_labels = offset_copy(ax.transAxes, figure, y=(lowest - ax.bbox.y0) / figure.dpi)
        anchor = {"bbox_to_anchor": (0.5, 0), "bbox_transform": under_the_labels}
        add_below(ax, entries, may_grow, title=title, loc="upper center", **anchor)
        if isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None):
            figure.tight_layout()  # or the legend would lie past the figure's edge


def add_below(owner: Any, entries: list[Entry], may_grow: bool, **options: Any) -> None:
    """Use as many columns as fit. The figure grows to hold them, or else the letters shrink."""
    options |= {"frameon": False, "columnspacing": 0.8, "handletextpad": 0.4, "labelspacing": 0.3}
    for size in _FONT_SIZES:
        column = _legend(owner, entries, fontsize=size, **options)
        columns = max(1, int(owner.bbox.width / column.get_window_extent().width))
        column.remove()
        legend = _legend(owner, entries, fontsize=size, ncols=columns, **options)
        width, height = legend.get_window_extent().size
        fits = width <= owner.bbox.width and (may_grow or height <= owner.bbox.height / 2)
        if fits or size == _FONT_SIZES[-1]:
            break
        legend.remove()
    if may_grow:
        owner.figure.set_figheight(owner.figure.get_figheight() + height / owner.figure.dpi)
