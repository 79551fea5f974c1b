"""A results directory: open it to add runs, or load what it holds."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxrot.results.grid import MAX_RUNS, Cell, Entry, Experiment, Grid
from jaxrot.results.ledger import Finished, Ledger, Runs, within
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage import files
from jaxrot.storage.manifest import Manifest, differences

_MANIFEST, _TILES, _LOCK = "manifest.json", "tiles", ".jaxrot-lock"
_HARMLESS = {_LOCK, _MANIFEST + files.PARTIAL, ".DS_Store"}


def _read_tiles(path: Path, manifest: Manifest) -> tuple[Ledger, list[Path]]:
    """The whole tiles, and the paths of the damaged ones."""
    ledger, damaged = Ledger(), []
    identities = manifest.identities()
    for file in sorted((path / _TILES).glob("[!.]*.npz")):
        if (found := files.read_tile(file)) is None:
            warnings.warn(f"{file} is damaged: the sweep does its runs again", stacklevel=2)
            damaged.append(file)
        elif found[1] != identities.get(found[0].policy):
            raise ValueError(f"{file} is from another key, environment or policy: move it away")
        else:
            ledger.add(found[0])
    return ledger, damaged


def _results(manifest: Manifest, cells: dict[Cell, Runs]) -> Results:
    return Results(manifest.grid, within(manifest.grid, cells), manifest.environment)


def holds_results(directory: str | os.PathLike[str]) -> bool:
    """Whether a sweep has begun in `directory`."""
    return (Path(directory).expanduser() / _MANIFEST).is_file()


def load(directory: str | os.PathLike[str]) -> Results:
    """The results that a sweep saved in `directory`. If it is unfinished, a warning says so.

    Examples:
        >>> import jaxrot
        >>> for seeds in 2, 3:  # the second sweep runs only the third seed
        ...     _ = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=100, seeds=seeds, out="runs")
        >>> jaxrot.load("runs").runs["seed"]
        array([0, 1, 2])
    """
    path = Path(directory).expanduser()
    if not holds_results(path):
        raise FileNotFoundError(f"{path} is not a results directory: it has no {_MANIFEST}")
    manifest = Manifest.read(path / _MANIFEST)
    results = _results(manifest, _read_tiles(path, manifest)[0].gather())
    warn_of_faults(results)
    return results


def _merged_grid(saved: Grid, wanted: Grid, ledger: Ledger) -> Grid:
    """What is wanted now and what was finished before. An abandoned plan is not kept."""
    kept = {}
    for cell, entry in saved.items():
        if finished := ledger.gaps(cell, MAX_RUNS + 1)[0].start:
            kept[cell] = entry._replace(seeds=min(finished, entry.seeds))
    merged = {} if kept.keys() <= wanted.keys() else dict(kept)
    for cell, entry in wanted.items():
        old = kept.get(cell, entry)
        merged[cell] = Entry(
            max(old.seeds, entry.seeds), tuple(dict.fromkeys(old.rules + entry.rules))
        )
    return merged


class Directory:
    """A directory that this process has locked. Nothing in it changes before `begin`."""

    def __init__(self, path: Path, experiment: Experiment) -> None:
        self.path, self.manifest, self.ledger = path, Manifest.of(experiment), Ledger()
        self._damaged: list[Path] = []
        if holds_results(path):
            self._resume(Manifest.read(path / _MANIFEST))
        self._identities = self.manifest.identities()

    def _resume(self, saved: Manifest) -> None:
        wanted = self.manifest
        self.ledger, self._damaged = _read_tiles(self.path, saved)
        found = []
        for name in ("key", "dtype", "environment"):
            found += differences(name, getattr(saved, name), getattr(wanted, name))
        # A policy with no finished run may change, as it does when its bug is fixed.
        finished = self.ledger.policies()
        in_use = {k: v for k, v in saved.policies.items() if k in finished}
        for label in in_use.keys() & wanted.policies.keys():
            found += differences(f"policy {label}", in_use[label], wanted.policies[label])
        if found:
            raise ValueError(
                f"{self.path} holds another experiment, so choose another directory: "
                + "; ".join(found)
            )
        wanted.policies = in_use | wanted.policies
        wanted.grid = _merged_grid(saved.grid, wanted.grid, self.ledger)
        wanted.versions = saved.versions + [v for v in wanted.versions if v not in saved.versions]
        wanted.backends = saved.backends

    def _write_manifest(self) -> None:
        with files.atomically(self.path / _MANIFEST) as file:
            file.write(self.manifest.dumps())

    def begin(self) -> None:
        """Record what is wanted, and clear away damaged and half-written tiles."""
        tiles = self.path / _TILES
        for file in self._damaged:
            file.unlink()
        self._write_manifest()
        tiles.mkdir(exist_ok=True)
        if not os.access(tiles, os.W_OK):
            raise PermissionError(f"cannot write to {tiles}")
        for partial in tiles.glob(f"*{files.PARTIAL}"):
            partial.unlink()

    def add(self, tile: Finished) -> None:
        """Save a finished tile."""
        if tile.backend not in self.manifest.backends:
            self.manifest.backends.append(tile.backend)
            self._write_manifest()
        files.save_tile(self.path / _TILES, tile, self._identities[tile.policy])
        self.ledger.add(tile)

    def write_tables(self, cells: dict[Cell, Runs]) -> None:
        """Write the CSV files, for all the runs that its ledger gathered."""
        results = _results(self.manifest, cells)
        files.save_table(self.path / "runs.csv", results.runs)
        files.save_table(self.path / "summary.csv", results.summary())


@contextlib.contextmanager
def open_directory(out: str | os.PathLike[str], experiment: Experiment) -> Iterator[Directory]:
    """Create or resume a directory. The system frees its lock however the process ends."""
    path = Path(out).expanduser()
    if holds_results(path):
        Manifest.read(path / _MANIFEST)  # leave not even a lock among someone else's files
    elif path.is_dir() and (others := sorted(set(os.listdir(path)) - _HARMLESS)):
        raise FileExistsError(
            f"{path} holds other files, such as {others[0]}: choose a new or empty directory"
        )
    lock = filelock.FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(f"another sweep is running in {path}") from None
    except OSError as error:
        raise type(error)(f"cannot write to the directory {path}: {error.strerror}") from None
    try:
        yield Directory(path, experiment)
    finally:
        lock.release()
