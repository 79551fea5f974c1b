"""Have Matplotlib draw a name in any font, and under LaTeX."""

import re
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager

from jaxrot.plots.names import Markup, Name, Symbol, escaped_for_tex, plain

# Matplotlib's Computer Modern lacks these, or has other signs in their places.
_NOT_IN_COMPUTER_MODERN = re.compile(r'[_{}<>|\\"]|[^\n -~]')
_SERIF_WITH_ALL_SIGNS = ["STIXGeneral", "DejaVu Serif"]  # Matplotlib ships both


def _font_is_computer_modern() -> bool:
    file = Path(font_manager.findfont(font_manager.FontProperties()))
    return bool(re.fullmatch(r"cm[a-z]+10", file.stem))


def typeset(name: Name) -> dict[str, Any]:
    """Keywords for `Text.set`, under the present `rcParams`."""
    words = "".join(piece for piece in name if isinstance(piece, str))
    has_mathematics = any(isinstance(piece, Symbol | Markup) for piece in name)
    # LaTeX stops at most letters outside ASCII, so Matplotlib itself draws a name that has one.
    usetex = matplotlib.rcParams["text.usetex"] and words.isascii()

    def source(piece: str | Symbol) -> str:
        if isinstance(piece, Symbol):
            return f"${piece.mathematics}$"
        if isinstance(piece, Markup):
            return piece
        if usetex:
            return escaped_for_tex(piece)
        return piece.replace("$", r"\$") if has_mathematics else piece

    found = {"text": "".join(map(source, name)), "usetex": usetex, "parse_math": has_mathematics}
    labels = "".join(piece for piece in name if not isinstance(piece, Symbol | Markup))
    if not usetex and _NOT_IN_COMPUTER_MODERN.search(labels) and _font_is_computer_modern():
        found["fontfamily"] = _SERIF_WITH_ALL_SIGNS
    return found


def for_axis(words: str) -> dict[str, Any]:
    """Keywords for an axis's label. One that the user sets later may still have mathematics."""
    return typeset((words,)) | {"parse_math": "$" not in words}


def label(name: Name) -> str:
    """For `Line2D.set_label`: plain, unless a legend of the user's own could not draw that."""
    has_markup = any(isinstance(piece, Markup) for piece in name)
    if has_markup or matplotlib.rcParams["text.usetex"] or _font_is_computer_modern():
        return typeset(name)["text"]
    return plain(name).replace("$", r"\$")
