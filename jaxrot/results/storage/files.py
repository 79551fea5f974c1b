"""Write and read the files of a results directory.

A sweep may be killed, or its disk may fill, in the middle of a file. So each is written under
another name, and renamed once it is whole.
"""

import contextlib
import errno
import io
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.descriptions import digest
from jaxrot.results.cells import Cell
from jaxrot.results.runs import Runs
from jaxrot.results.storage.migrations import TILE_DEFAULTS, Json

Arrays = dict[str, np.ndarray]

PARTIAL = ".jaxrot-partial"
_TILE_ARRAYS = (
    *("env", "policy", "horizon", "backend", "identity", "definition"),
    *("rho", "seed", "times", "curve", "arms_drawn"),
)
_FORMULA_STARTS = tuple("=+-@")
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


def save_json(path: Path, content: Json) -> None:
    """Save a manifest's content."""
    with atomically(path) as file:
        file.write(json.dumps(content, indent=1, ensure_ascii=False).encode() + b"\n")


def save_tile(folder: Path, tile: Mapping[Cell, Runs], rho: list[float], identity: str) -> None:
    """Save runs of the same seeds, whose cells differ only in rho."""
    (cell, first), all_runs = next(iter(tile.items())), tile.values()
    arrays: Json = cell._asdict() | {
        "backend": " + ".join(first.backends),
        "identity": identity,
        "rho": rho,
        "seed": first.seed,
        "times": first.times,
        "curve": [runs.curve for runs in all_runs],
        "arms_drawn": [runs.arms_drawn for runs in all_runs],
    }
    if names := list(first.measures):
        arrays["measure_names"] = names
        arrays["measure_curves"] = [[runs.measures[name] for runs in all_runs] for name in names]
    which = digest([cell.env, cell.policy, rho])  # so that no text of the user's is in a file name
    with atomically(
        folder / f"{which}-T{cell.horizon}-{first.seed[0]}-{first.seed[-1]}.npz"
    ) as file:
        np.savez(file, **arrays)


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


def runs_in(tile: Json) -> Iterator[Runs]:
    """Yield the runs of each of a tile's values of rho."""
    for row in range(len(tile["rho"])):
        yield Runs(
            times=tile["times"],
            seed=tile["seed"],
            curve=tile["curve"][row],
            arms_drawn=tile["arms_drawn"][row],
            backends=tuple(filter(None, tile["backend"].split(" + "))),
            measures={name: curves[row] for name, curves in tile["measures"].items()},
        )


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


def save_table(path: Path, columns: Arrays) -> None:
    """Save UTF-8 CSV with a header. Floats are written in full, and NaN as an empty field."""
    import pandas as pd

    def as_text(label: str) -> str:  # a spreadsheet would run a formula
        return f"'{label}" if label.lstrip().startswith(_FORMULA_STARTS) else label

    table = pd.DataFrame(columns, copy=False)
    for name in {"env", "policy", "rho"} & set(columns):  # as a category, each is written once
        table[name] = table[name].astype("category").map(str).map(as_text)
    with atomically(path) as file:
        table.to_csv(file, index=False, header=list(map(as_text, columns)), lineterminator="\n")
