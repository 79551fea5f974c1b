"""Numbers as spreadsheets write them: `0.5`, `0,5`, `50%`, `1 234,5`."""

import re
from decimal import Decimal
from typing import NamedTuple

_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,4})?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}(?:(?P=mark)\d{3})*(?P<rest>\D.*)?")
_EMPTY = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
_SYMBOLS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")


class Number(NamedTuple):
    """A cell's value, if its `mark` is the decimal one."""

    value: float
    mark: str  # "." or ",", or "" if it has none
    ambiguous: bool  # as in 1,234: the mark might set off thousands


def is_empty(cell: str) -> bool:
    """Whether it is blank, or marks a missing value as R, pandas or a spreadsheet does."""
    return cell.strip().lower() in _EMPTY


def is_whole(cell: str) -> bool:
    """Whether it is digits alone, as a row's number or a numbered header is."""
    return cell.strip().isdecimal()


def parse(cell: str) -> Number | None:
    """None if the cell is no number."""
    text = (cell if cell.isascii() else cell.translate(_SYMBOLS)).strip()
    if percent := text.endswith("%"):
        text = text[:-1].rstrip()
    ambiguous = False
    if grouped := _GROUPED.fullmatch(text):
        mark, rest = grouped["mark"], grouped["rest"] or ""
        if mark in ".," and text.count(mark) == 1 and rest[:1] not in (".", ","):
            ambiguous = not rest
        elif mark not in rest:
            text = text.replace(mark, "")
    mark = "," if "," in text else "." if "." in text else ""
    if not _PLAIN.fullmatch(text := text.replace(",", ".")):
        return None
    return Number(
        value=float(Decimal(text).scaleb(-2) if percent else text), mark=mark, ambiguous=ambiguous
    )
