"""How a CSV or TSV file is laid out, judged by its first rows: its delimiter and its header."""

import contextlib
import csv
import io
import itertools
import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from jaxrot.inputs.spreadsheets import cells

_DELIMITERS = "\t;,|"
_ROWS = 500
_MISTYPED = re.compile(r"[-+]?inf|#.*[!?a]|[-+.?]*|[-+.]?\d\S*|\D{0,9}\d+[.,]\d+\D{0,9}", re.I)

Row = list[str]


class Layout(NamedTuple):
    """Rows are as a spreadsheet counts them."""

    delimiter: str
    spaced: bool  # whether spaces stand between a delimiter and a quote
    header: Row  # empty if there is none
    header_row: int  # or 0
    header_line: int  # where it ends
    body: dict[int, Row]  # the first rows below it that are not empty, by number

    def column(self, place: int) -> Row:
        """Its first cells that are not empty."""
        found = [row[place] for row in self.body.values() if place < len(row)]
        return [cell for cell in found if not cells.is_empty(cell)]

    def numeric_columns(self) -> list[int]:
        """List the columns in which at least half of the filled cells are numbers."""
        columns = map(self.column, range(max(map(len, self.body.values()), default=0)))
        numbers = [[cells.parse(cell) is not None for cell in column] for column in columns]
        return [i for i, found in enumerate(numbers) if found and statistics.mean(found) >= 0.5]

    def has_row_numbers(self) -> bool:
        """Whether the first column is whole numbers with no name, as R and pandas write it."""
        is_unnamed = len(self.header) > 1 and not self.header[0].strip()
        return is_unnamed and all(map(cells.is_whole, self.column(0)))

    def possible_header(self, place: int) -> str:
        """With no header, a lone whole number above this column's decimals. Otherwise ""."""
        if self.header or len(column := self.column(place)) < 2:
            return ""
        first, *others = column
        is_lone = cells.is_whole(first) and not any(map(cells.is_whole, others))
        top_row = next(iter(self.body.values()))
        return first.strip() if is_lone and first in top_row else ""

    def columns_named(self, name: str) -> list[int]:
        """Case and spaces count only to tell two names apart."""
        return _places(name, self.header)


def _places(name: str, row: Row) -> list[int]:
    alike = [i for i, cell in enumerate(row) if _plain(cell) == _plain(name)]
    return [i for i in alike if row[i].strip() == name] or alike


def _plain(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b-]", "", name).casefold()


def _filled(row: Sequence[str]) -> Row:
    return [cell for cell in row if cell.strip()]


def _has_number(row: Row) -> bool:
    return any(map(cells.parse, row))


def _is_name(cell: str) -> bool:
    """A missing or mistyped number must not pass for one."""
    return not (cells.parse(cell) or cells.is_empty(cell) or _MISTYPED.fullmatch(cell.strip()))


def _is_default_header(row: Row) -> bool:
    """As pandas writes it if nothing has a name: a blank above the index, and then 0, 1, ..."""
    names = [name.strip() for name in _filled(row)]
    return bool(names) and not row[0].strip() and names == [str(i) for i in range(len(names))]


def _is_title(row: Row, header: Row) -> bool:
    """Whether `row` can stand above this header."""
    is_prose = any(x[:1] == " " for x in row[1:]) and not any(x[:1] == " " for x in header[1:])
    is_one_text = len(_filled(row)) == 1 and not _has_number(row)
    return is_prose or is_one_text or len(_filled(row)) < len(_filled(header))


def _header(rows: list[Row], name: str | None) -> int | None:
    """The widest row that has `name`, or else the last row of text with only titles above it."""
    if rows and _is_default_header(rows[0]):
        return 0
    if name and (named := [i for i, row in enumerate(rows) if _places(name, row)]):
        return max(named, key=lambda i: len(_filled(rows[i])))
    last = max((i for i, row in enumerate(rows) if _has_number(row)), default=1)
    for i in reversed(range(min(last, len(rows)))):
        names = _filled(row := rows[i])
        if names and all(map(_is_name, names)) and all(_is_title(above, row) for above in rows[:i]):
            return i
    return None


def _split(text: str, delimiter: str, name: str | None) -> Layout:
    spaced = f'{delimiter} "' in text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=spaced)
    rows, ends = [], []
    with contextlib.suppress(csv.Error):  # reading the body will name the row
        for row in itertools.islice(reader, _ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    at = _header(rows, name)
    header, above, lines = ([], 0, 0) if at is None else (rows[at], at + 1, ends[at])
    body = {i: row for i, row in enumerate(rows, 1) if i > above and _filled(row)}
    return Layout(
        delimiter=delimiter,
        spaced=spaced,
        header=header,
        header_row=above,
        header_line=lines,
        body=body,
    )


def _fits(layout: Layout) -> bool:
    """Whether it makes a table of several columns, with numbers in it."""
    widths = [len(row) for row in layout.body.values()] or [1]
    return statistics.mode(widths) > 1 and bool(layout.numeric_columns())


def judge(text: str, name: str | None) -> Layout:
    """From the start of a file, and the name of the column that is wanted."""
    layouts = {delimiter: _split(text, delimiter, name) for delimiter in _DELIMITERS}
    lone = layouts["\t"]
    if lone.header and not _fits(lone) and lone.numeric_columns() and len(layouts[","].header) < 2:
        return lone  # under a single name, commas are decimal
    named = [x for x in layouts.values() if name and x.columns_named(name)]
    return next(filter(_fits, [*named, *layouts.values()]), (named or [lone])[0])
