"""Read one column of numbers from a CSV or TSV file, as people and spreadsheets save them."""

import codecs
import collections
import csv
import io
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jaxrot.inputs.checks import FLOAT32_LIMIT
from jaxrot.inputs.spreadsheets import cells, layout
from jaxrot.inputs.spreadsheets.layout import Layout
from jaxrot.messages import warn

MAX_BYTES = 250 * 10**6
MAX_ROWS = 10**7
_LONG_COLUMN = 100  # a shorter one of 0s and 1s may well be meant as arms
_START = 2**17  # characters from which the layout is judged
_BINARY = re.compile("[\0-\x08]")  # near the start of a workbook or an archive
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|summe|gesamt|average|mean):?\s*", re.I)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _content(path: Path) -> bytes:
    with path.open("rb") as file:  # a pipe has no size
        if path.stat().st_size > MAX_BYTES or len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise ValueError(f"it is past the limit of {MAX_BYTES // 10**6} MB: save one column")
    if max(map(content.count, [b"\n", b"\r"])) > MAX_ROWS + 1:  # one more, for the header
        raise ValueError(f"it is past the limit of {MAX_ROWS:,} rows: save a sample of them")
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    for encoding, high in ("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2]):
        if high.count(0) > 0.8 * len(high):
            return encoding
    try:
        collections.deque(codecs.iterdecode(io.BytesIO(content), "utf-8"), maxlen=0)  # line by line
    except UnicodeDecodeError:
        if not content.startswith(codecs.BOM_UTF8):
            return "cp1252"
    return "utf-8-sig"


def _quoted(text: str) -> str:
    return repr(text.strip() if len(text) <= 40 else f"{text[:37]}...")


def _listed(names: list[str]) -> str:
    return ", ".join(map(_quoted, names[:30])) + (", ..." if names[30:] else "")


def _place(found: Layout, name: str | None) -> int:
    """Which column to read."""
    if not (found.header or found.body):
        raise ValueError("it is empty")
    if name is not None:
        places = found.columns_named(name)
    elif max(map(len, [found.header, *found.body.values()])) == 1:
        places = [0]
    else:
        places = [i for i in found.numeric_columns() if i > 0 or not found.has_row_numbers()]
    if len(places) == 1:
        return places[0]
    if name is None:
        fault = f"{len(places) or 'no'} columns of numbers"
    else:
        fault = f"{len(places) or 'no'} columns named {name!r}"
    if found.header:
        raise ValueError(f"it has {fault}: choose a column from {_listed(found.header)}")
    number = max(found.body, key=lambda number: len(found.body[number]))  # the first widest row
    row = found.body[number]
    if cells.parse(first := found.delimiter.join(row)) and name is None:
        raise ValueError(
            f"row {number} has {_quoted(first)}, with an ambiguous comma: add a header"
        )
    raise ValueError(f"it has {fault}, and no header: row {number} has {_listed(row)}")


def _cells(
    text: io.TextIOBase, found: Layout, place: int, is_named: bool
) -> Iterator[tuple[int, str]]:
    """The column's cell in each row that is not empty, with the row's number."""
    lines, delimiter = itertools.islice(text, found.header_line, None), found.delimiter
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=found.spaced, strict=True)
    width = len(found.header)
    if not is_named and width < 2 and found.body:  # there is no header, or it may be a title
        width = len(next(iter(found.body.values())))
    number, last = found.header_row, (0, [""])
    try:
        for number, row in enumerate(reader, found.header_row + 1):
            if len(row) > width and "".join(row[width:]).strip():
                cause = "an ambiguous comma" if delimiter == "," else "the delimiter"
                raise ValueError(
                    f"row {number} has {len(row)} cells, and not {width}: quote any with {cause}"
                )
            cell = row[place] if place < len(row) else ""
            if not cells.is_empty(cell):
                last = number, row
            elif row != [""] and not "".join(row).strip():  # "" is a lone column's empty cell
                continue
            yield number, cell
    except csv.Error as error:
        raise ValueError(f"row {number + 1} has a stray or unclosed quote ({error})") from None
    if totals := list(filter(_TOTAL.fullmatch, last[1])):  # a sum would pass for the best arm
        raise ValueError(
            f"row {last[0]} has {_quoted(totals[0])}, and seems to be no arm: remove it"
        )


def _numbers(column: Iterator[tuple[int, str]], delimiter: str) -> tuple[list[float], list[int]]:
    """The values, and the rows whose cell is empty."""
    values, empty = [], []
    firsts: dict[tuple[str, bool], tuple[int, str]] = {}  # by mark, and whether it is ambiguous
    for row, cell in column:
        if not (number := cells.parse(cell)):
            if not cells.is_empty(cell):
                raise ValueError(f"row {row} has {_quoted(cell)}, which is not a number")
            empty.append(row)
        elif abs(number.value) < FLOAT32_LIMIT:
            values.append(number.value)
            firsts.setdefault(number[1:], (row, cell))
        else:
            raise ValueError(f"row {row} has {_quoted(cell)}, which is too large")
    # The other cells show which mark is the decimal one. Failing that, the delimiter does.
    decimal = {mark for mark, ambiguous in firsts if mark and not ambiguous}
    if not decimal:
        decimal = {"," if delimiter == ";" and (".", True) not in firsts else "."}
    for (mark, ambiguous), (row, cell) in firsts.items():
        if ambiguous and decimal != {mark}:
            kind = "comma" if mark == "," else "point"
            raise ValueError(
                f"row {row} has {_quoted(cell)}, with an ambiguous {kind}: write decimals with a "
                "point, and thousands with no mark"
            )
    return values, empty


def read(file: str | os.PathLike[str], name: str | None) -> list[float]:
    """The numbers in the column with this name, or else in the only one that has numbers."""
    path = Path(file).expanduser()
    try:
        content = _content(path)
        text = io.TextIOWrapper(io.BytesIO(content), _encoding(content), "replace", newline="")
        if _BINARY.search(start := text.read(_START), endpos=16):
            raise ValueError("it is not text: save it as CSV")
        found = layout.judge(start, name)
        place = _place(found, name)
        text.seek(0)
        values, empty = _numbers(_cells(text, found, place, name is not None), found.delimiter)
        if not values:
            raise ValueError("its column has no numbers")
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    if empty:
        count = f"{len(empty):,} empty cell{'s, the first' if empty[1:] else ','}"
        warn(f"{path}: skipped {count} in row {empty[0]}")
    if first := found.possible_header(place):
        warn(
            f"{path}: its first number, {first}, was taken for an arm, but no other is whole. If "
            f'it is a header, pass column="{first}"; if it is an arm, add a header'
        )
    if len(values) >= _LONG_COLUMN and all(value in (0, 1) for value in values):
        warn(
            f"{path}: its {len(values):,} numbers are all 0 or 1, and each was taken for an arm's "
            "mean. If a row is one impression, group the rows by arm, and divide each arm's clicks "
            "by its impressions"
        )
    return values
