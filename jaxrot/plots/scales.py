"""Choose linear or logarithmic axes, so that no point is hidden."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrot.plots.styles import marked_lines


def _scale(axis: Any, values: np.ndarray, log: bool) -> None:
    """Linear around zero if there is one, or a negative value: a logarithm would hide those."""
    present = axis.get_scale()
    if not (log or present == "log"):
        return
    column = "xy".index(axis.axis_name)
    earlier = [np.asarray(line.get_xydata())[:, column] for line in marked_lines(axis.axes)]
    values = np.concatenate([values, *earlier])
    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    if (values <= 0).any() or (earlier and present == "symlog"):
        set_scale("symlog", linthresh=min(abs(values[abs(values) > 0]), default=1))
    elif log:
        set_scale("log")


def choose_for_lines(ax: Axes, x: np.ndarray, totals: np.ndarray, kind: str, log: bool) -> None:
    """For these points, and for the results that the axes hold already."""
    is_wide = x.min() >= 0 and x.any() and x.max() >= 30 * x[x > 0].min()
    _scale(ax.xaxis, x, log or bool(is_wide and kind in ("rho", "parameter")))
    _scale(ax.yaxis, totals, log)


def choose_for_boxes(ax: Axes, totals: np.ndarray, log: bool) -> None:
    """Boxes lie along the horizontal axis."""
    _scale(ax.xaxis, totals, log)
