"""Read a results directory."""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from jaxrot.inputs.checks import warn
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import spans
from jaxrot.results.cells import Cell
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.storage import files
from jaxrot.results.storage.manifest import Manifest
from jaxrot.results.storage.migrations import Json

MANIFEST, TILES = "manifest.json", "tiles"

PathArgument = str | os.PathLike[str]


class Saved(NamedTuple):
    """All that a directory holds."""

    manifest: Manifest  # its grid is widened to every finished run
    ledger: Ledger
    gaps: dict[str, Gaps]  # by label
    damaged: list[Path]


def holds_results(directory: PathArgument) -> bool:
    """Whether a sweep has begun in `directory`."""
    return (Path(directory).expanduser() / MANIFEST).is_file()


def read(path: Path) -> Saved:
    """Read a directory. ValueError if one of its tiles is from elsewhere."""
    # Another process may be adding to it. That lists a cell before it saves a tile of it, so a
    # manifest that is read after the tiles knows them all.
    found = {}
    for file in sorted((path / TILES).glob("[!.]*.npz")):
        with contextlib.suppress(FileNotFoundError):  # it was damaged, and has been cleared away
            found[file] = files.read_tile(file)
    tiles = {file: tile for file, tile in found.items() if tile}
    manifest, ledger = Manifest.read(path / MANIFEST, list(tiles.values())), Ledger()

    damaged = [file for file in found if file not in tiles]
    for file in damaged:
        warn(f"{file} is damaged: the sweep does its runs again")
    for file, tile in tiles.items():
        if (finished := _runs_in(tile, manifest)) is None:
            raise ValueError(f"{file} is from another key, environment or policy: move it away")
        ledger.add(finished)
    for cell, entry in manifest.grid.items():
        manifest.grid[cell] = entry._replace(seeds=spans.union(entry.seeds + ledger.done(cell)))

    with_runs = {cell.env for cell in ledger.pieces}
    gaps = {env: x for env in with_runs if (x := files.read_gaps(path / manifest.gaps_file(env)))}
    return Saved(manifest=manifest, ledger=ledger, gaps=gaps, damaged=damaged)


def _runs_in(tile: Json, manifest: Manifest) -> dict[Cell, Runs] | None:
    """Return a saved tile's runs, or None if it does not belong with this manifest."""
    cells = [manifest.cell_of(tile | {"rho": rho}) for rho in tile["rho"].tolist()]
    if not all(cell in manifest.grid for cell in cells):
        return None
    if tile["identity"] != manifest.identity(cells[0]):
        return None
    return {
        cell: Runs(
            times=tile["times"],
            seed=tile["seed"],
            curve=tile["curve"][row],
            arms_drawn=tile["arms_drawn"][row],
            backends=tuple(filter(None, tile["backend"].split(" + "))),
            measures={name: curves[row] for name, curves in tile["measures"].items()},
        )
        for row, cell in enumerate(cells)
    }
