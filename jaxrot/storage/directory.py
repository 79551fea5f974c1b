"""A results directory: open it to add runs, or load what it holds."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxrot.engine.definitions import Definition
from jaxrot.env import PARTS
from jaxrot.optimum.gaps import Gaps
from jaxrot.parameters.descriptions import describe, differences
from jaxrot.results.grid import Cell, Entry, Experiment, Grid, joined
from jaxrot.results.ledger import Finished, Ledger, Runs, within
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage import files, locks
from jaxrot.storage.manifest import Manifest

_MANIFEST, _TILES, _GAPS = "manifest.json", "tiles", "gaps.npz"
_HARMLESS = {locks.NAME, _MANIFEST + files.PARTIAL, ".DS_Store"}


def _read(path: Path) -> tuple[Manifest, Ledger, list[Path]]:
    """The manifest, widened to every finished run, the whole tiles, and the damaged ones' paths."""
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
        known = by_horizon.setdefault(tile.horizon, [tile.definition])
        if identity != identities.get(tile.policy) or tile.definition not in known:
            raise ValueError(f"{file} is from another key, environment or policy: move it away")
        ledger.add(tile)
        for cell, runs in tile.by_cell():
            rules = () if cell in manifest.grid else (repr(cell.rho),)
            entries.append((cell, Entry(seeds=int(runs.seed[-1]) + 1, rules=rules)))
    manifest.grid = joined(entries, manifest.dtype)
    return manifest, ledger, damaged


def _results(manifest: Manifest, cells: dict[Cell, Runs], gaps: Gaps | None = None) -> Results:
    found = within(manifest.grid, cells, manifest.dtype)
    return Results(manifest.grid, found, manifest.environment, gaps)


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
    manifest, ledger, _ = _read(path)
    results = _results(manifest, ledger.gather(), files.read_gaps(path / _GAPS))
    warn_of_faults(results)
    return results


def _merged_grid(kept: Grid, wanted: Grid, dtype: str) -> Grid:
    """A kept cell keeps its rho. The order is that of `wanted`, if it has them all."""
    merged = joined([*kept.items(), *wanted.items()], dtype)
    if len(merged) > len(wanted):
        return merged
    places = {cell.as_run(dtype): place for place, cell in enumerate(wanted)}
    return {cell: merged[cell] for cell in sorted(merged, key=lambda c: places[c.as_run(dtype)])}


class Directory:
    """A directory that this process has locked. Saved files change only once a tile is added."""

    def __init__(self, path: Path, experiment: Experiment) -> None:
        self.path, self._is_new = path, not holds_results(path)
        self.manifest, self.ledger = Manifest.empty(experiment), Ledger(experiment.dtype)
        self._damaged: list[Path] = []
        self._identities: dict[str, str] = {}  # filled once the manifest is written
        if not self._is_new:
            self._resume(experiment)

    def _resume(self, experiment: Experiment) -> None:
        """Keep what was finished, as it was described then: its tiles carry a hash of that text."""
        saved, self.ledger, self._damaged = _read(self.path)
        # An abandoned plan goes. A policy with no finished run may change, as when a bug is fixed.
        done = self.ledger.done()
        saved.grid = {
            cell: entry._replace(seeds=spans[-1].stop)
            for cell, entry in saved.grid.items()
            if (spans := done.get(cell.as_run(saved.dtype)))
        }
        history, saved.definitions = saved.definitions, {}
        for label, horizon, _ in done:
            saved.definitions.setdefault(label, {})[horizon] = history[label][horizon]
        saved.policies = {k: v for k, v in saved.policies.items() if k in saved.definitions}
        saved.versions += [v for v in self.manifest.versions if v not in saved.versions]
        self.manifest = saved

        pairs = [(x, getattr(saved, x), getattr(experiment, x)) for x in ("key", "dtype")]
        for name in PARTS:
            pairs += [
                (f"environment.{name}", saved.environment[name], getattr(experiment.env, name))
            ]
        for label in saved.policies.keys() & experiment.policies.keys():
            pairs += [(f"policy {label}", saved.policies[label], experiment.policies[label])]
        if found := [difference for pair in pairs for difference in differences(*pair)]:
            raise self.refusal(found)

    def refusal(self, reasons: list[str]) -> ValueError:
        """The error for a sweep that does not belong here."""
        only_policies = all(reason.startswith("policy ") for reason in reasons)
        way_on = "another directory or label" if only_policies else "another directory"
        return ValueError(
            f"{self.path} holds another experiment, so choose {way_on}: {'; '.join(reasons)}"
        )

    def descriptions(self) -> dict[str, Any]:
        """Before `expect`: those of the policies that have a finished run, by label."""
        return self.manifest.policies

    def gaps(self) -> Gaps | None:
        """Those that an earlier sweep kept."""
        return files.read_gaps(self.path / _GAPS)

    def histories(self, label: str) -> dict[int, list[Definition]]:
        """By horizon, the definitions that have given this policy's runs, the latest last."""
        by_horizon = self.manifest.definitions[label]
        return {
            horizon: list(map(Definition.parse, known)) for horizon, known in by_horizon.items()
        }

    def record(self, label: str, definitions: Mapping[int, Definition]) -> None:
        """Note that these give all of this policy's saved runs at their horizons."""
        by_horizon = self.manifest.definitions.setdefault(label, {})
        for horizon, latest in definitions.items():
            earlier = [known for known in by_horizon.get(horizon, []) if known != str(latest)]
            by_horizon[horizon] = [*earlier, str(latest)]

    def expect(self, experiment: Experiment) -> None:
        """Add what is wanted now to what was finished before."""
        for label, policy in experiment.policies.items():
            self.manifest.policies.setdefault(label, describe(policy))
        for label, horizon in dict.fromkeys(cell[:2] for cell in experiment.grid):
            self.record(label, {horizon: experiment.definition(label, horizon)})
        self.manifest.grid = _merged_grid(self.manifest.grid, experiment.grid, experiment.dtype)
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
    """Stops at the first folder that holds something, as that of the tiles may."""
    with contextlib.suppress(OSError):
        for path in filter(Path.exists, made):
            path.rmdir() if path.is_dir() else path.unlink()


@contextlib.contextmanager
def open_directory(out: str | os.PathLike[str], experiment: Experiment) -> Iterator[Directory]:
    """Create or resume a directory."""
    path = Path(out).expanduser()
    if holds_results(path):
        Manifest.read(path / _MANIFEST)  # leave not even a lock among someone else's files
    elif path.is_dir() and (others := sorted(set(os.listdir(path)) - _HARMLESS)):
        raise FileExistsError(
            f"{path} holds other files, such as {others[0]}: choose a new or empty directory"
        )
    with contextlib.ExitStack() as stack:
        try:
            made = [x for x in (path / locks.NAME, path, *path.parents) if not x.exists()]
            path.mkdir(parents=True, exist_ok=True)
            for new in made[1:]:
                files.sync_directory(new.parent)
            stack.enter_context(locks.held(path))
        except BlockingIOError:
            raise
        except OSError as error:
            raise type(error)(f"cannot write to the directory {path}: {error.strerror}") from None
        made[:0] = [x for x in (path / _TILES, path / _MANIFEST) if not x.exists()]
        try:
            yield Directory(path, experiment)
        except Exception:
            _remove_unless_used(made)
            raise
