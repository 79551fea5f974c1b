"""Find one column of numbers in a table, as people and dashboards save them."""

import csv
import itertools
import os
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from jaxrot.inputs import table_files
from jaxrot.inputs.checks import FLOAT32_LIMIT, warn

Row = Sequence[str]

_TOP_ROWS, _TOP_LETTERS = 500, 10**5  # from which a table's layout is judged
_LONG_COLUMN = 100  # a shorter one of 0s and 1s may well be meant as arms

_EMPTY = {"", "--", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
_SYMBOLS = str.maketrans("\u2212\u2013－\u00a0\u202f\u2009\u2019．，％", "---   '.,%")
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,4})?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}(?:(?P=mark)\d{3})*(?P<rest>\D.*)?")
_MISTYPED = re.compile(r"[-+]?inf|#.*[!?a]|[-+.?]*|[-+.]?\d\S*|\D{0,9}\d+[.,]\d+\D{0,9}", re.I)
_TOTAL = re.compile(r"\s*((grand |sub)?total[es]?|totaal|summe|gesamt(ergebnis)?)\s*(:.*)?", re.I)
_MAYBE_A_TOTAL = re.compile(rf"{_TOTAL.pattern}|\s*(sum|average|mean):?\s*", re.I)


class _Number(NamedTuple):
    """A cell's value, if its `mark` is the decimal one."""

    value: float
    mark: str  # "." or ",", or "" if it has none
    ambiguous: bool  # as in 1,234: the mark might set off thousands


def _number(cell: str) -> _Number | None:
    """Read a cell such as `0.5`, `0,5`, `50%` or `1 234,5`. None if it is no number."""
    text = (cell if cell.isascii() else cell.translate(_SYMBOLS)).strip()
    if percent := text.endswith("%"):
        text = text[:-1].rstrip()
    if text.endswith("-"):  # as accounts write it
        text = f"-{text[:-1]}"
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
    return _Number(float(Decimal(text).scaleb(-2) if percent else text), mark, ambiguous)


def _is_empty(cell: str) -> bool:
    """Tell whether a cell is blank, or marks a missing value as R, pandas or a dashboard does."""
    return cell.strip().lower() in _EMPTY


def _is_name(cell: str) -> bool:
    """Tell whether a cell is text. A missing or mistyped number must not pass for that."""
    return not (_number(cell) or _is_empty(cell) or _MISTYPED.fullmatch(cell.strip()))


def _is_total(row: Row) -> bool:
    """Tell whether a row's first text is a word such as Total, alone or before a colon."""
    has_the_word = any(map(_TOTAL.fullmatch, row))  # which is quick to rule out
    return has_the_word and bool(_TOTAL.fullmatch(next(filter(_is_name, row), "")))


def _filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _listed(cells: Iterable[str]) -> str:
    shown = [repr(cell.strip() if len(cell) <= 40 else f"{cell[:37]}...") for cell in cells]
    return ", ".join(shown[:30]) + (", ..." if shown[30:] else "")


def _places(name: str, row: Row) -> list[int]:
    """Find the cells that have this name. Case and spaces count only to tell two apart."""

    def plain(text: str) -> str:
        return re.sub(r"[\s_\ufeff\u200b-]", "", text).casefold()

    alike = [i for i, cell in enumerate(row) if plain(cell) == plain(name)]
    return [i for i in alike if row[i].strip() == name] or alike


def _is_title(row: Row, header: Row) -> bool:
    """Tell whether `row` can stand above this header."""
    is_prose = any(x[:1] == " " for x in row[1:]) and not any(x[:1] == " " for x in header[1:])
    is_one_text = len(_filled(row)) == 1 and not any(map(_number, row))
    return is_prose or is_one_text or len(_filled(row)) < len(_filled(header))


def _header_number(rows: list[Row], name: str | None) -> int:
    """Find the widest row that has `name`, or else the last row of text under only titles.

    Rows count from 1, as in a spreadsheet. 0 means that there is no header.
    """
    first = _filled(rows[0]) if rows else []
    if first and not rows[0][0].strip() and first == list(map(str, range(len(first)))):
        return 1  # as pandas writes it if nothing has a name
    if name and (named := [i for i, row in enumerate(rows) if _places(name, row)]):
        return 1 + max(named, key=lambda i: len(_filled(rows[i])))
    last = max((i for i, row in enumerate(rows) if any(map(_number, row))), default=1)
    for i in reversed(range(min(last, len(rows)))):
        names = _filled(rows[i])
        if names and all(map(_is_name, names)) and all(_is_title(x, rows[i]) for x in rows[:i]):
            return 1 + i
    return 0


class _Table:
    """A table that may have the column with this `name`, or else one column of numbers.

    Attributes:
        body: the first rows below the header that are not empty, by their numbers.
        rows: all the rows below the header, which can be read once.
        places: of the columns that may be the one that is wanted.
    """

    def __init__(
        self, rows: Iterator[Row], name: str | None, delimiter: str = "", header_number: int = 0
    ) -> None:
        top = list(itertools.islice(rows, _TOP_ROWS))
        self.name, self.delimiter = name, delimiter
        self.header_number = above = header_number or _header_number(top, name)
        self.header = top[above - 1] if above else []
        self.body = {i: row for i, row in enumerate(top[above:], above + 1) if _filled(row)}
        self.rows: Iterator[Row] = itertools.chain(top[above:], rows)

        widths = [len(row) for row in self.body.values()] or [1]
        self.usual_width = statistics.mode(widths)
        self.numeric = [i for i in range(max(widths)) if self._is_mostly_numbers(i)]
        if name is not None:
            self.places = _places(name, self.header)
        elif max(len(self.header), *widths) == 1:
            self.places = [0]
        else:
            self.places = [i for i in self.numeric if i > 0 or not self._has_row_numbers()]

    def top_of(self, place: int) -> list[str]:
        """Return a column's first cells that are not empty."""
        cells = [row[place].strip() for row in self.body.values() if place < len(row)]
        return [cell for cell in cells if not _is_empty(cell)]

    def decimal_marks(self) -> set[str]:
        """Find the marks that are surely decimal ones, in any column of numbers."""
        numbers = [_number(cell) for place in self.numeric for cell in self.top_of(place)]
        return {x.mark for x in numbers if x and x.mark and not x.ambiguous}

    def _is_mostly_numbers(self, place: int) -> bool:
        cells = self.top_of(place)
        return 2 * sum(_number(cell) is not None for cell in cells) >= max(1, len(cells))

    def _has_row_numbers(self) -> bool:
        """Tell whether the first column is whole numbers with no name, as R and pandas write it."""
        is_unnamed = len(self.header) > 1 and not self.header[0].strip()
        return is_unnamed and all(map(str.isdecimal, self.top_of(0)))

    def place(self) -> int:
        """Return the place of the one column to read, or say why there is none."""
        if not (self.header or self.body):
            raise ValueError("it is empty")
        if len(self.places) == 1:
            return self.places[0]
        kind = "of numbers" if self.name is None else f"named {self.name!r}"
        fault = f"it has {len(self.places) or 'no'} columns {kind}"
        if self.header:
            raise ValueError(f"{fault}: choose a column from {_listed(self.header)}")
        number, row = max(self.body.items(), key=lambda item: len(item[1]))
        if self.delimiter == "," and _number(whole := ",".join(row)) and self.name is None:
            raise ValueError(f"row {number} has {whole!r}, with an ambiguous comma: add a header")
        raise ValueError(f"{fault}, and no header: row {number} has {_listed(row)}")


def _split_text(text: str, name: str | None) -> _Table:
    """Choose the delimiter that makes a table of several columns, with numbers in it."""
    tables = {
        x: _Table(table_files.csv_rows(text[:_TOP_LETTERS], x), name, delimiter=x)
        for x in table_files.DELIMITERS
    }
    named = [table for table in tables.values() if name and table.places]
    fitting = [x for x in (*named, *tables.values()) if x.usual_width > 1 and x.numeric]
    lone = tables["\t"]
    has_one_name = lone.header and lone.numeric and len(tables[","].header) < 2
    table = lone if has_one_name and lone not in fitting else [*fitting, *named, lone][0]
    rivals = [x for x in fitting if len(x.header) == x.usual_width]
    if rivals and len(table.header) < 2 and table in fitting and not named:
        both = _listed([table.delimiter, rivals[0].delimiter])
        raise ValueError(f"its delimiter is ambiguous, one of {both}: name the column")
    table.rows = table_files.csv_rows(text, table.delimiter, below=table.header_number)
    return table


def _choose_sheet(sheets: dict[str, Iterator[Row]], sheet: str | None, name: str | None) -> _Table:
    """Take the sheet that is asked for, or else the one that has the column."""
    titles = list(sheets)
    if sheet is not None:
        if not (places := _places(sheet, titles)):
            raise ValueError(f"it has no sheet {sheet!r}: choose one from {_listed(titles)}")
        titles = [titles[place] for place in places]
    tables = {title: _Table(sheets[title], name) for title in titles}
    filled = [title for title, x in tables.items() if x.header or x.body] or titles[:1]
    having = [x for x in filled if tables[x].places and (name or tables[x].numeric)]
    if len(found := having or filled) > 1:
        count = "several" if having else "none"
        wanted = "numbers" if name is None else f"a column {name!r}"
        raise ValueError(f"{count} of its sheets have {wanted}: take sheet= from {_listed(found)}")
    return tables[found[0]]


def _cells(table: _Table, place: int, totals: list[int]) -> Iterator[tuple[int, str]]:
    """Yield each arm's row number and cell. The numbers of the rows of totals go to `totals`."""
    width = len(table.header)
    if table.name is None and width < 2:  # there is no header, or it may be a title
        width = len(next(iter(table.body.values()), ""))
    number = table.header_number
    ends: list[tuple[int, Row]] = []
    try:
        for number, row in enumerate(table.rows, table.header_number + 1):
            if table.delimiter and len(row) > width and _filled(row[width:]):
                cause = "an ambiguous comma" if table.delimiter == "," else "the delimiter"
                raise ValueError(
                    f"row {number} has {len(row)} cells, and not {width}: quote any with {cause}"
                )
            cell = row[place] if place < len(row) else ""
            if _is_total(row):
                totals.append(number)
            elif not _is_empty(cell):
                ends[1:] = [(number, row)]
                yield number, cell
            elif _filled(row) or (row == [""] and table.delimiter):  # a lone column's empty cell
                yield number, cell
    except csv.Error as error:
        raise ValueError(f"row {number + 1} has a stray or unclosed quote ({error})") from None
    for number, row in ends:  # the first and the last: a sum would pass for the best arm
        if words := _listed(filter(_MAYBE_A_TOTAL.fullmatch, row)):
            raise ValueError(f"row {number} has {words}, and may be no arm: remove or rename it")


def _numbers(table: _Table, cells: Iterator[tuple[int, str]], empty: list[int]) -> list[float]:
    """Return the cells' values. The row numbers of those that have none go to `empty`."""
    values: list[float] = []
    marks = set()
    in_doubt: dict[str, list[int]] = {}  # the places of the ambiguous values, by their mark
    firsts: dict[str, str] = {}
    for row, cell in cells:
        if (number := _number(cell)) and abs(number.value) < FLOAT32_LIMIT:
            if number.ambiguous:
                in_doubt.setdefault(number.mark, []).append(len(values))
                firsts.setdefault(number.mark, f"row {row} has {cell!r}")
            elif number.mark:
                marks.add(number.mark)
            values.append(number.value)
        elif _is_empty(cell):
            empty.append(row)
        else:
            fault = "too large" if number else "not a number"
            raise ValueError(f"row {row} has {_listed([cell])}, which is {fault}")

    # The column shows which mark is the decimal one. Failing that, the table or its delimiter does.
    has_commas = table.delimiter == ";" and "." not in in_doubt
    shown = marks or ({","} if has_commas else table.decimal_marks())
    for mark, places in in_doubt.items():
        if shown == {mark} or (not shown and mark == "." and table.delimiter != ";"):
            continue
        # Between commas, a cell such as "1,5" may be a list, so it is too little to go by.
        if marks or len(shown) != 1 or shown == {table.delimiter}:
            raise ValueError(
                f"{firsts[mark]}, with an ambiguous {'comma' if mark == ',' else 'point'}: write "
                "thousands with no mark, and decimals with a point and not just three digits"
            )
        for place in places:  # the mark sets off thousands
            values[place] = float(Decimal(repr(values[place])).scaleb(3))
    return values


def _means(table: _Table, path: Path) -> list[float]:
    """Read the table's column, unless it may be something else than a list of arms."""
    place, totals, empty = table.place(), list[int](), list[int]()
    values = _numbers(table, _cells(table, place, totals), empty)
    if not values:
        raise ValueError("its column has no numbers")
    top = table.top_of(place)
    first = top[0] if top and not table.header else ""
    if first.isdecimal() and not all(map(float.is_integer, values)):
        raise ValueError(
            f'its first number, {first}, may be a header. If it is, pass column="{first}". If it '
            "is an arm, add a header"
        )
    if len(values) >= _LONG_COLUMN and all(value in (0, 1) for value in values):
        raise ValueError(
            f"its {len(values):,} numbers are all 0 or 1, as in a log of clicks: group the rows by "
            "arm, and divide clicks by impressions. If they are arms, pass them as Empirical(means)"
        )
    for what, rows in ("empty cell", empty), ("total", totals):
        if rows:
            count = f"{len(rows):,} {what}{'s, the first' if rows[1:] else ','}"
            warn(f"{path}: skipped {count} in row {rows[0]}")
    return values


def read(file: str | os.PathLike[str], name: str | None, sheet: str | None) -> list[float]:
    """Return the numbers in the column with this name, or else in the only one that has numbers."""
    path = Path(file).expanduser()
    try:
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            with table_files.sheets_of(path) as sheets:
                return _means(_choose_sheet(sheets, sheet, name), path)
        if sheet is not None:
            raise ValueError("only an .xlsx file has sheets")
        if path.suffix.lower() == ".parquet":
            return _means(_Table(table_files.parquet_rows(path), name, header_number=1), path)
        return _means(_split_text(table_files.text_of(path), name), path)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except table_files.DAMAGE as error:
        raise ValueError(f"cannot read {path}: it is damaged, or misnamed ({error})") from None
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror or error}") from None
