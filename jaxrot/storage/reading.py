"""Read a results directory, or several."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxrot.inputs.values import as_list
from jaxrot.messages import warn
from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.recipes import Code, Recipe, compare
from jaxrot.results import spans
from jaxrot.results.cells import Cell
from jaxrot.results.joins import join_named
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.results.runs import Ledger, Runs
from jaxrot.storage import files
from jaxrot.storage.legacy import Json
from jaxrot.storage.manifest import Manifest

MANIFEST, TILES = "manifest.json", "tiles"

PathArgument = str | os.PathLike[str]


class Saved(NamedTuple):
    """All that a directory holds."""

    manifest: Manifest  # its grid is widened to every finished run
    ledger: Ledger
    gaps: dict[str, Gaps]  # by label
    damaged: list[Path]


def load(directory: PathArgument | Iterable[PathArgument]) -> Results:
    """The results that a sweep saved in `directory`. If it is unfinished, a warning says so.

    Args:
        directory: one, or a list of them, whose results are then joined as by `join`.

    Examples:
        >>> import jaxrot
        >>> policy = jaxrot.AlwaysFresh()
        >>> _ = jaxrot.sweep(policy, rho=0, horizon=100, seeds=2, out="job0")
        >>> _ = jaxrot.sweep(policy, rho=0, horizon=100, seeds=range(2, 4), out="job1")
        >>> jaxrot.load("job1").runs["seed"]
        array([2, 3])
        >>> jaxrot.load(["job0", "job1"]).runs["seed"]
        array([0, 1, 2, 3])
    """
    parts = {}
    for given in as_list("directory", directory):
        if not isinstance(given, str | os.PathLike):
            raise TypeError(
                f"directory must be a path or a list of paths, got a {type(given).__name__}: "
                "for results in memory, use jaxrot.join"
            )
        path = Path(given).expanduser()
        if not holds_results(path):
            has_some = any(path.glob(f"*/{MANIFEST}"))
            advice = f". To join those within it, list them, as in {path / '*'}" if has_some else ""
            raise FileNotFoundError(
                f"{path} is not a results directory: it has no {MANIFEST}{advice}"
            )
        saved = read(path)
        parts[str(path)] = Results(
            grid=saved.manifest.grid, cells=saved.ledger.gather(), gaps=saved.gaps
        )
    results = join_named(parts)
    if results.missing and len(parts) > 1:
        unfinished = [name for name, part in parts.items() if part.missing]
        warn(f"These directories are unfinished: {', '.join(unfinished)}")
    warn_of_faults(results)
    return results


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
    cells = manifest.cells_of(tile)
    if not all(cell in manifest.grid for cell in cells):
        return None
    if tile["identity"] != manifest.identity(cells[0]):
        return None
    finished = {}
    for row, cell in enumerate(cells):
        if (recipe := _recipe_of(tile, manifest.grid[cell].recipe)) is None:
            return None
        finished[cell] = Runs(
            recipes=(recipe,),
            times=tile["times"],
            seed=tile["seed"],
            curve=tile["curve"][row],
            arms_drawn=tile["arms_drawn"][row],
            measures={name: curves[row] for name, curves in tile["measures"].items()},
        )
    return finished


def _recipe_of(tile: Json, listed: Recipe) -> Recipe | None:
    """Return the recipe of a tile's runs in one cell. None if the manifest lists other code."""
    code = Code.parse(tile["definition"])
    own = listed._replace(code=(code,), backend=tile["backend"])
    verdict = compare(listed, own)
    if verdict.answer != "same" and verdict.cause != "no hashes":
        return None
    # Code is listed once it has given all the runs that were there. So only the code that comes
    # after the tile's own has been checked against this tile.
    return own._replace(code=listed.code[listed.code.index(code) :]) if code in listed.code else own
