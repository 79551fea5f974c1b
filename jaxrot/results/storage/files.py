"""Write and read tiles, gaps and tables.

A sweep may be killed, or its disk may fill, in the middle of a file. So each is written under
another name, and renamed once it is whole.
"""

import contextlib
import csv
import errno
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.descriptions import digest
from jaxrot.results.storage.migrations import TILE_DEFAULTS, Json

PARTIAL = ".jaxrot-partial"
_TILE_ARRAYS = (
    *("env", "policy", "horizon", "backend", "identity", "definition"),
    *("rho", "seed", "times", "curve", "arms_drawn"),
)
_FORMULA_STARTS = tuple("=+-@")
_ROWS_AT_ONCE = 2**16
_CANNOT_SYNC = errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP  # Windows, some mounts


class WriteError(OSError):
    """A file could not be written, as on a full disk."""


def sync_directory(path: Path) -> None:
    """Put a directory's list of files on the disk, where the system allows that."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


@contextlib.contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once every byte is on the disk."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        sync_directory(path.parent)
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def save_tile(folder: Path, tile: Json) -> None:
    """Save a tile's arrays. Labels are hashed, so that no text of the user's is in a file name."""
    which, seeds = digest([tile["env"], tile["policy"], tile["rho"].tolist()]), tile["seed"]
    with atomically(folder / f"{which}-T{tile['horizon']}-{seeds[0]}-{seeds[-1]}.npz") as file:
        np.savez(file, **tile)


def read_tile(path: Path) -> Json | None:
    """Read a tile's arrays, or None if the file is damaged. The zip's checksums tell."""
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as arrays:
            found = TILE_DEFAULTS | {name: x if x.ndim else x.item() for name, x in arrays.items()}
        tile: Json = {name: found[name] for name in _TILE_ARRAYS}
        whole = tile["curve"].shape == tuple(len(tile[axis]) for axis in ("rho", "seed", "times"))
        whole &= tile["arms_drawn"].shape == tile["curve"].shape[:2]
        names, curves = found.get("measure_names", []), found.get("measure_curves", [])
        tile["measures"] = dict(zip(map(str, names), curves, strict=True))
        whole &= all(np.shape(curve) == tile["curve"].shape for curve in curves)
    except Exception:  # damage surfaces as many kinds of error, from zipfile, zlib and NumPy
        return None
    return tile if whole else None


def save_gaps(path: Path, gaps: Gaps) -> None:
    """Keep a reservoir's gaps, for the baselines of later plots."""
    with atomically(path) as file:
        np.savez(file, values=gaps.values, shares=gaps.shares, best=gaps.best)


def read_gaps(path: Path) -> Gaps | None:
    """Read saved gaps. None if the file is absent or damaged: the next sweep writes it again."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
            return Gaps(
                values=tuple(arrays["values"].tolist()),
                shares=tuple(arrays["shares"].tolist()),
                best=float(arrays.get("best", Gaps.best)),
            )
    except Exception:
        return None


def _text(label: str) -> str:
    if label.lstrip().startswith(_FORMULA_STARTS):  # a spreadsheet would run it
        label = f"'{label}"
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow([label])
    return line.getvalue()


def _cells(column: np.ndarray) -> list[str]:
    """Format a column. Most repeat a few values, so each value is formatted once."""
    values, places = np.unique(column, return_inverse=True)
    show: Any = _text if column.dtype.kind == "U" else repr
    return np.array([show(x) if x == x else "" for x in values.tolist()], object)[places].tolist()


def save_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Save UTF-8 CSV with a header. Floats are written in full, and NaN as an empty field."""
    with atomically(path) as file:
        file.write(f"{','.join(map(_text, columns))}\n".encode())
        for first in range(0, len(columns["policy"]), _ROWS_AT_ONCE):
            cells = [_cells(x[first : first + _ROWS_AT_ONCE]) for x in columns.values()]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))).encode() + b"\n")
