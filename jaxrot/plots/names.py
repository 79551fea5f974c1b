"""Names in a figure or a table: jaxrot's symbols are mathematics, and a user's labels are text."""

from typing import NamedTuple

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


class Symbol(NamedTuple):
    """One of jaxrot's own."""

    plain: str
    mathematics: str


class Markup(str):
    """A label that the user wrote for Matplotlib, whose `$` signs mark mathematics."""


RHO = Symbol(plain="ϱ", mathematics=r"\varrho")
HORIZON = Symbol(plain="T", mathematics="T")
LOWEST_RATE = Symbol(plain="λ_T", mathematics=r"\lambda_T")
LOWEST_REGRET = Symbol(plain="T·λ_T", mathematics=r"T \cdot \lambda_T")

Name = tuple[str | Symbol, ...]  # its pieces, in order


def plain(name: Name) -> str:
    """Write a name as it reads in a console."""
    return "".join(piece.plain if isinstance(piece, Symbol) else piece for piece in name)


def escaped_for_tex(text: str) -> str:
    """Escape the signs that LaTeX would take for commands, or draw as others."""
    return text.translate(_TEX)
