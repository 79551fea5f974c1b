"""Read a results directory, or several."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxrot.inputs.values import as_list
from jaxrot.messages import warn
from jaxrot.results.grid import Cell, Entry, joined
from jaxrot.results.joins import join_named
from jaxrot.results.ledger import Finished, Ledger, Runs, within
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage import files
from jaxrot.storage.manifest import Manifest

MANIFEST, TILES = "manifest.json", "tiles"

PathArgument = str | os.PathLike[str]


class Saved(NamedTuple):
    """All that a directory holds."""

    manifest: Manifest  # its grid is widened to every finished run
    ledger: Ledger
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
        parts[str(path)] = results_of(saved.manifest, saved.ledger.gather())
    results = join_named(parts)
    if results.missing and len(parts) > 1:
        unfinished = [name for name, part in parts.items() if part.missing]
        warn(f"These directories are unfinished: {', '.join(unfinished)}")
    warn_of_faults(results)
    return results


def holds_results(directory: PathArgument) -> bool:
    """Whether a sweep has begun in `directory`."""
    return (Path(directory).expanduser() / MANIFEST).is_file()


def results_of(manifest: Manifest, gathered: dict[Cell, Runs]) -> Results:
    """A directory's whole grid, with the runs that its ledger gathered."""
    cells = within(manifest.grid, gathered, manifest.provenance.dtype)
    return Results(grid=manifest.grid, cells=cells, provenance=manifest.provenance)


def read(path: Path) -> Saved:
    """ValueError if one of its tiles is from elsewhere."""
    manifest = Manifest.read(path / MANIFEST)
    provenance, damaged = manifest.provenance, []
    ledger, entries = Ledger(provenance.dtype), list(manifest.grid.items())
    at_any_rho = {_any_rho(cell): x for cell, x in provenance.definitions.items() if x}
    for file in sorted((path / TILES).glob("[!.]*.npz")):
        if (found := files.read_tile(file)) is None:
            warn(f"{file} is damaged: the sweep does its runs again")
            damaged.append(file)
            continue
        tile, identity = found
        tile = tile._replace(env=tile.env or manifest.label_of_unlabelled)
        if not _admit(tile, identity, manifest, at_any_rho):
            raise ValueError(f"{file} is from another key, environment or policy: move it away")
        ledger.add(tile)
        seeds = (range(tile.seed[0], tile.seed[-1] + 1),)
        for cell, _ in tile.by_cell():
            rules = () if cell in manifest.grid else (repr(cell.rho),)
            entries.append((cell, Entry(seeds=seeds, rules=rules)))
    manifest.grid = joined(entries, provenance.dtype)
    for env in provenance.environments:
        if gaps := files.read_gaps(path / manifest.gaps_file(env)):
            provenance.gaps[env] = gaps
    return Saved(manifest=manifest, ledger=ledger, damaged=damaged)


def _any_rho(cell: Cell) -> Cell:
    return cell._replace(rho=0.0)


def _admit(
    tile: Finished, identity: str, manifest: Manifest, at_any_rho: dict[Cell, list[str]]
) -> bool:
    """Whether the tile belongs here.

    A cell with no definitions gets those of another rho. Failing that, its first tile is believed.
    """
    provenance = manifest.provenance
    for cell, _ in tile.by_cell():
        usual = at_any_rho.setdefault(_any_rho(cell), [tile.definition])
        history = provenance.history(cell) or usual
        if not provenance.describes(cell) or tile.definition not in history:
            return False
        provenance.definitions[cell.as_run(provenance.dtype)] = history
    return identity == manifest.identity(tile)
