"""A results directory: open it to add runs, or load what it holds."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxrot.engine.definitions import Definition
from jaxrot.env import PARTS, Env, describe_parts
from jaxrot.optimum.gaps import Gaps
from jaxrot.parameters.descriptions import describe, differences
from jaxrot.policies.contract.base import Policy
from jaxrot.results.grid import Cell, Entry, Grid, joined, labels_and_horizons
from jaxrot.results.ledger import Finished, Ledger, Runs, within
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage import files, locks
from jaxrot.storage.manifest import Manifest

_MANIFEST, _TILES, _GAPS = "manifest.json", "tiles", "gaps.npz"
_HARMLESS = {locks.NAME, _MANIFEST + files.PARTIAL, ".DS_Store"}


class Subject(NamedTuple):
    """What a sweep's runs are of. A directory refuses a sweep whose subject is not its own."""

    key: list[int]
    dtype: str
    env: Env
    policies: dict[str, Policy]  # by label


class _Saved(NamedTuple):
    manifest: Manifest  # its grid is widened to every finished run
    ledger: Ledger
    damaged: list[Path]


def _read(path: Path) -> _Saved:
    manifest = Manifest.read(path / _MANIFEST)
    ledger, damaged, identities = Ledger(manifest.dtype), [], manifest.identities()
    entries = list(manifest.grid.items())
    for file in sorted((path / _TILES).glob("[!.]*.npz")):
        if (found := files.read_tile(file)) is None:
            warnings.warn(f"{file} is damaged: the sweep does its runs again", stacklevel=2)
            damaged.append(file)
            continue
        tile, identity = found
        by_horizon = manifest.definitions.setdefault(tile.policy, {})
        history = by_horizon.setdefault(tile.horizon, [tile.definition])
        if identity != identities.get(tile.policy) or tile.definition not in history:
            raise ValueError(f"{file} is from another key, environment or policy: move it away")
        ledger.add(tile)
        for cell, runs in tile.by_cell():
            rules = () if cell in manifest.grid else (repr(cell.rho),)
            entries.append((cell, Entry(seeds=int(runs.seed[-1]) + 1, rules=rules)))
    manifest.grid = joined(entries, manifest.dtype)
    return _Saved(manifest=manifest, ledger=ledger, damaged=damaged)


def _results(manifest: Manifest, gathered: dict[Cell, Runs], gaps: Gaps | None = None) -> Results:
    cells = within(manifest.grid, gathered, manifest.dtype)
    return Results(grid=manifest.grid, cells=cells, environment=manifest.environment, gaps=gaps)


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
    saved = _read(path)
    results = _results(saved.manifest, saved.ledger.gather(), files.read_gaps(path / _GAPS))
    warn_of_faults(results)
    return results


def _merged_grid(kept: Grid, wanted: Grid, dtype: str) -> Grid:
    """The cells of both. If two values of rho give the same runs, the saved spelling stays.

    The cells are in the order of `wanted` if it has them all, and else the saved ones come first.
    """
    merged = joined([*kept.items(), *wanted.items()], dtype)
    if len(merged) > len(wanted):
        return merged
    places = {cell.as_run(dtype): place for place, cell in enumerate(wanted)}
    return {cell: merged[cell] for cell in sorted(merged, key=lambda c: places[c.as_run(dtype)])}


def _drop_what_never_ran(manifest: Manifest, ledger: Ledger) -> None:
    """An abandoned plan goes. A policy with no finished run may then change, as to fix a bug."""
    done = ledger.done()
    manifest.grid = {
        cell: entry._replace(seeds=spans[-1].stop)
        for cell, entry in manifest.grid.items()
        if (spans := done.get(cell.as_run(manifest.dtype)))
    }
    kept: dict[str, dict[int, list[str]]] = {}
    for label, horizon in labels_and_horizons(done):
        kept.setdefault(label, {})[horizon] = manifest.definitions[label][horizon]
    manifest.definitions = kept
    manifest.policies = {label: x for label, x in manifest.policies.items() if label in kept}


def _all_differences(manifest: Manifest, subject: Subject) -> list[str]:
    found = differences("key", manifest.key, subject.key)
    found += differences("dtype", manifest.dtype, subject.dtype)
    for name in PARTS:
        part = getattr(subject.env, name)
        found += differences(f"environment.{name}", manifest.environment[name], part)
    for label, policy in subject.policies.items():
        if label in manifest.policies:
            found += differences(f"policy {label}", manifest.policies[label], policy)
    return found


class Directory:
    """A directory that this process has locked. Saved files change only once a tile is added."""

    def __init__(self, path: Path, subject: Subject) -> None:
        self.path, self._is_new = path, not holds_results(path)
        self.manifest = Manifest.empty(subject.key, subject.dtype, describe_parts(subject.env))
        self.ledger = Ledger(subject.dtype)
        self._damaged: list[Path] = []
        self._identities: dict[str, str] = {}  # filled once the manifest is written
        if not self._is_new:
            self._resume(subject)

    def _resume(self, subject: Subject) -> None:
        """The saved descriptions stay word for word, because each tile carries a hash of them."""
        saved, present_versions = _read(self.path), self.manifest.versions
        self.manifest, self.ledger, self._damaged = saved.manifest, saved.ledger, saved.damaged
        _drop_what_never_ran(self.manifest, self.ledger)
        self.manifest.versions += [x for x in present_versions if x not in self.manifest.versions]
        if found := _all_differences(self.manifest, subject):
            raise self.refusal(found)

    def refusal(self, reasons: list[str]) -> ValueError:
        """The error for a sweep that does not belong here."""
        only_policies = all(reason.startswith("policy ") for reason in reasons)
        way_on = "another directory or label" if only_policies else "another directory"
        return ValueError(
            f"{self.path} holds another experiment, so choose {way_on}: {'; '.join(reasons)}"
        )

    def descriptions(self) -> dict[str, Any]:
        """Of the policies, by label. Before `expect`, it has only those with a finished run."""
        return self.manifest.policies

    def gaps(self) -> Gaps | None:
        """The reservoir's gaps, if an earlier sweep kept them."""
        return files.read_gaps(self.path / _GAPS)

    def histories(self, label: str) -> dict[int, list[Definition]]:
        """By horizon, the definitions that have given this policy's runs, the latest last."""
        by_horizon = self.manifest.definitions[label]
        return {
            horizon: list(map(Definition.parse, known)) for horizon, known in by_horizon.items()
        }

    def record(self, label: str, horizon: int, definition: Definition) -> None:
        """Note that this definition gives all of the policy's saved runs at this horizon."""
        by_horizon = self.manifest.definitions.setdefault(label, {})
        earlier = [known for known in by_horizon.get(horizon, []) if known != str(definition)]
        by_horizon[horizon] = [*earlier, str(definition)]

    def expect(self, policies: Mapping[str, Policy], grid: Grid) -> None:
        """Add what is wanted now to what was finished before. First `record` its definitions."""
        for label, policy in policies.items():
            self.manifest.policies.setdefault(label, describe(policy))
        self.manifest.grid = _merged_grid(self.manifest.grid, grid, self.manifest.dtype)
        for folder in self.path, self.path / _TILES:
            if folder.exists() and not os.access(folder, os.W_OK):
                raise PermissionError(f"cannot write to {folder}")
        if self._is_new:
            self._begin()

    def _write_manifest(self) -> None:
        with files.atomically(self.path / _MANIFEST) as file:
            file.write(self.manifest.dumps())

    def _begin(self) -> None:
        """Once: clear away damaged and half-written tiles, and write what is wanted."""
        if not self._identities:
            for file in [*self._damaged, *(self.path / _TILES).glob(f"*{files.PARTIAL}")]:
                file.unlink()
            self._write_manifest()
            (self.path / _TILES).mkdir(exist_ok=True)
            files.sync_directory(self.path)
            self._identities = self.manifest.identities()

    def add(self, tile: Finished) -> None:
        """Save a finished tile."""
        self._begin()
        if tile.backend not in self.manifest.backends:
            self.manifest.backends.append(tile.backend)
            self._write_manifest()
        files.save_tile(self.path / _TILES, tile, self._identities[tile.policy])
        self.ledger.add(tile)

    def keep_gaps(self, gaps: Gaps) -> None:
        """Save these for the baselines."""
        files.save_gaps(self.path / _GAPS, gaps)

    def write_tables(self, cells: dict[Cell, Runs]) -> None:
        """Write the CSV files, for all the runs that its ledger gathered."""
        self._begin()
        results = _results(self.manifest, cells)
        for name, table in ("runs.csv", results.runs), ("summary.csv", results.summary()):
            try:
                files.save_table(self.path / name, table)
            except files.WriteError as error:
                if not isinstance(error.__cause__, PermissionError):
                    raise
                warnings.warn(
                    f"{error}. Every run is saved: if another program has the file open, close it "
                    "and run the sweep again to refresh it",
                    stacklevel=4,
                )


def _remove_unless_used(made: list[Path]) -> None:
    """Remove these in order, and stop at the first folder that is not empty."""
    with contextlib.suppress(OSError):
        for path in filter(Path.exists, made):
            path.rmdir() if path.is_dir() else path.unlink()


@contextlib.contextmanager
def open_directory(out: str | os.PathLike[str], subject: Subject) -> Iterator[Directory]:
    """Create or resume a directory. If the sweep fails before its first tile, undo the creation."""
    path = Path(out).expanduser()
    if holds_results(path):
        Manifest.read(path / _MANIFEST)  # leave not even a lock among someone else's files
    elif path.is_dir() and (others := sorted(set(os.listdir(path)) - _HARMLESS)):
        raise FileExistsError(
            f"{path} holds other files, such as {others[0]}: choose a new or empty directory"
        )
    with contextlib.ExitStack() as stack:
        try:
            new_folders = [folder for folder in (path, *path.parents) if not folder.exists()]
            new_lock = [] if (path / locks.NAME).exists() else [path / locks.NAME]
            path.mkdir(parents=True, exist_ok=True)
            for folder in new_folders:
                files.sync_directory(folder.parent)
            stack.enter_context(locks.held(path))
        except BlockingIOError:
            raise
        except OSError as error:
            raise type(error)(f"cannot write to the directory {path}: {error.strerror}") from None
        # The tiles' folder comes first, so that nothing is removed once a tile has been saved.
        made = [x for x in (path / _TILES, path / _MANIFEST) if not x.exists()]
        made += [*new_lock, *new_folders]
        try:
            yield Directory(path, subject)
        except Exception:
            _remove_unless_used(made)
            raise
