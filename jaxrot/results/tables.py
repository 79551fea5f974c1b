"""Tables, as columns of NumPy arrays and as text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Columns = dict[str, np.ndarray]


def columns(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> Columns:
    """Rows as named columns."""
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned text: the first column to the left, and the others to the right."""
    lines = [header, *rows]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]).rstrip()
        for line in lines
    )
