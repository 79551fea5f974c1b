"""Open a CSV file, a workbook or a Parquet file as tables: rows of text, as a spreadsheet has."""

import bz2
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

MAX_BYTES = 250 * 10**6
MAX_ROWS = 10**7
DELIMITERS = "\t;|,"  # a comma comes last, as it may be a decimal one
# What the libraries raise for a broken archive. The last two are for a workbook's XML and parts.
DAMAGE = EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error, SyntaxError, KeyError

Rows = Iterator[Sequence[str]]

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def _check_size(size: int, rows: int = 0) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it is past the limit of {MAX_BYTES // 10**6} MB: save one column")
    if rows > MAX_ROWS + 1:  # one more, for the header
        raise ValueError(f"it is past the limit of {MAX_ROWS:,} rows: save a sample of them")


def _unzipped(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = [x for x in archive.namelist() if not (x.endswith("/") or "__MACOSX" in x)]
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} files: unpack the one that has the arms")
        try:
            return archive.open(names[0])
        except RuntimeError as error:  # as for a password
            raise ValueError(f"{error}: unpack it") from None


def text_of(path: Path) -> str:
    """Read a text file, which may be compressed."""
    from charset_normalizer import from_bytes

    suffix = path.suffix.lower()
    with _unzipped(path) if suffix == ".zip" else _OPENERS.get(suffix, open)(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    _check_size(len(content), rows=max(content.count(b"\n"), content.count(b"\r")))
    readings = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1.0)
    # Valid UTF-8 is seldom chance, yet `best()` takes that of a true minus sign for cp1252.
    texts = [str(x) for x in sorted(readings, key=lambda x: x.encoding != "utf_8")]
    if not (texts := [text for text in texts if "\0" not in text[:16]]):
        raise ValueError("it is not text in UTF-8, UTF-16 or cp1252: save it as CSV or .xlsx")
    return texts[0]


def csv_rows(text: str, delimiter: str, below: int | None = None) -> Rows:
    """Split a text into rows. Those `below` a header raise csv.Error at a stray or open quote.

    pandas' reader would not show such a quote, nor a row that is longer than the header.
    """
    lines = io.StringIO(text, newline="")
    dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": f'{delimiter} "' in text}
    for _title in itertools.islice(csv.reader(lines, **dialect), below or 0):
        pass
    return csv.reader(lines, strict=below is not None, **dialect)


def _as_text(row: Iterable[Any]) -> list[str]:
    """Write typed cells. The float 1.234 gets another digit, as its point sets off no thousands."""

    def text(value: Any) -> str:
        is_in_doubt = isinstance(value, float) and str(value)[-4:-3] == "."
        return "" if value is None else f"{value}0" if is_in_doubt else str(value)

    return list(map(text, row))


@contextlib.contextmanager
def sheets_of(path: Path) -> Iterator[dict[str, Rows]]:
    """Open a workbook's sheets, by name. pandas would turn a cell such as #DIV/0! into a blank."""
    import openpyxl

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # some programs record wrong ones
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            _check_size(0, rows=number)
            yield _as_text(row)

    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
    with contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        yield {sheet.title: rows(sheet) for sheet in book.worksheets}


def parquet_rows(path: Path) -> Rows:
    """Read a Parquet file. Its first row is the header."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError("Parquet needs pyarrow: install jaxrot with its parquet extra") from None

    about = parquet.read_metadata(path)
    groups = map(about.row_group, range(about.num_row_groups))
    _check_size(sum(group.total_byte_size for group in groups), rows=about.num_rows + 1)
    table = parquet.read_table(path).to_pandas()
    if any(table.index.names):  # as after grouping. It may say which row has the totals
        table = table.reset_index()
    return map(_as_text, itertools.chain([table.columns], table.itertuples(index=False, name=None)))
