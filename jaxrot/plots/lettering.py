"""Names that draw in any font, and under LaTeX: symbols are mathematics, and the rest is text."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib import font_manager

_TEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "_%&#${}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
# Matplotlib's Computer Modern lacks these, or has other signs in their places.
_NOT_IN_COMPUTER_MODERN = re.compile(r'[_{}<>|\\"]|[^\n -~]')
_SERIF_WITH_ALL_SIGNS = ["STIXGeneral", "DejaVu Serif"]  # Matplotlib ships both


class Symbol(NamedTuple):
    """One of jaxrot's own."""

    plain: str
    mathematics: str


RHO = Symbol(plain="ϱ", mathematics=r"\varrho")
HORIZON = Symbol(plain="T", mathematics="T")
LOWEST_RATE = Symbol(plain="λ*", mathematics=r"\lambda^*")
LOWEST_REGRET = Symbol(plain="λ*·T", mathematics=r"\lambda^* \cdot T")

Name = tuple[str | Symbol, ...]  # its pieces, in order


def plain(name: Name) -> str:
    """As it reads in a console."""
    return "".join(piece.plain if isinstance(piece, Symbol) else piece for piece in name)


def _font_is_computer_modern() -> bool:
    file = Path(font_manager.findfont(font_manager.FontProperties()))
    return bool(re.fullmatch(r"cm[a-z]+10", file.stem))


def typeset(name: Name) -> dict[str, Any]:
    """Keywords for `Text.set`, under the present `rcParams`."""
    words = "".join(piece for piece in name if isinstance(piece, str))
    has_symbols = any(isinstance(piece, Symbol) for piece in name)
    # LaTeX stops at most letters outside ASCII, so Matplotlib itself draws a name that has one.
    usetex = matplotlib.rcParams["text.usetex"] and words.isascii()

    def source(piece: str | Symbol) -> str:
        if isinstance(piece, Symbol):
            return f"${piece.mathematics}$"
        if usetex:
            return piece.translate(_TEX)
        return piece.replace("$", r"\$") if has_symbols else piece

    found = {"text": "".join(map(source, name)), "usetex": usetex, "parse_math": has_symbols}
    if not usetex and _NOT_IN_COMPUTER_MODERN.search(words) and _font_is_computer_modern():
        found["fontfamily"] = _SERIF_WITH_ALL_SIGNS
    return found


def for_axis(words: str) -> dict[str, Any]:
    """Keywords for an axis's label. One that the user sets later may still have mathematics."""
    return typeset((words,)) | {"parse_math": "$" not in words}


def label(name: Name) -> str:
    """For `Line2D.set_label`: plain, unless a legend of the user's own could not draw that."""
    if matplotlib.rcParams["text.usetex"] or _font_is_computer_modern():
        return typeset(name)["text"]
    return plain(name).replace("$", r"\$")
