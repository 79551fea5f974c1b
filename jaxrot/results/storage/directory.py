"""A results directory that is open to add runs."""

import contextlib
import os
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.recipes import ROLES
from jaxrot.results import spans
from jaxrot.results.cells import Cell, Grid, merged_grid
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.storage import files, locks, reading
from jaxrot.results.storage.manifest import GAPS, Manifest, present_versions
from jaxrot.results.storage.reading import MANIFEST, TILES, PathArgument, holds_results

_HARMLESS = {locks.NAME, MANIFEST + files.PARTIAL, ".DS_Store"}


class Directory:
    """A directory that this process has locked. Saved files change only once a tile is added."""

    def __init__(self, path: Path, key: tuple[Any, ...], dtype: str) -> None:
        """Read the directory. A new one gets this key and dtype."""
        self.path, self._is_new, self._has_begun = path, not holds_results(path), False
        self.manifest, self.ledger = Manifest(key=key, dtype=dtype), Ledger()
        self.gaps: dict[str, Gaps] = {}
        self._obsolete: list[Path] = []
        if not self._is_new:
            saved = reading.read(path)
            self.manifest, self.ledger, self.gaps = saved.manifest, saved.ledger, saved.gaps
            self._obsolete = saved.damaged
            # Its name has no hash, so another environment could later take it for its own.
            if GAPS not in map(self.manifest.gaps_file, saved.gaps):
                self._obsolete.append(path / GAPS)
        if not self.ledger.pieces:  # a sweep that saved nothing leaves no plan behind
            backends, versions = self.manifest.backends, self.manifest.versions
            self.manifest = Manifest(key=key, dtype=dtype, backends=backends, versions=versions)
        if present_versions() not in self.manifest.versions:
            self.manifest.versions.append(present_versions())

    def refusal(self, subjects: list[str], reason: str) -> ValueError:
        """Make the error for a sweep that does not belong here, as these subjects differ."""
        way_on = "another directory or label" if set(subjects) <= {*ROLES} else "another directory"
        return ValueError(f"{self.path} holds another experiment, so choose {way_on}: {reason}")

    def expect(self, wanted: Grid, shows_env: bool) -> None:
        """Add the cells that are wanted now, once their saved runs have been checked.

        They keep their order if the directory has no others, and else the saved cells come first.
        """
        manifest = self.manifest
        if not (manifest.grid or shows_env):
            manifest.label_of_unlabelled = next(iter(wanted)).env
        manifest.shows_env |= shows_env
        merged = merged_grid([*manifest.grid.items(), *wanted.items()])
        order = merged if len(merged) > len(wanted) else wanted
        manifest.grid = {cell: merged[cell] for cell in order}
        for folder in self.path, self.path / TILES:
            if folder.exists() and not os.access(folder, os.W_OK):
                raise PermissionError(f"cannot write to {folder}")
        if self._is_new:
            self._begin()

    def _write_manifest(self) -> None:
        with files.atomically(self.path / MANIFEST) as file:
            file.write(self.manifest.dumps())

    def _begin(self) -> None:
        """Once: clear away what is damaged, half-written or nobody's, and write what is wanted."""
        if not self._has_begun:
            for file in [*self._obsolete, *(self.path / TILES).glob(f"*{files.PARTIAL}")]:
                file.unlink(missing_ok=True)
            self._write_manifest()
            (self.path / TILES).mkdir(exist_ok=True)
            files.sync_directory(self.path)
            self._has_begun = True

    def add(self, finished: Mapping[Cell, Runs]) -> None:
        """Save runs, in a file for each recipe, horizon and span of seeds."""
        self._begin()
        tiles: dict[Hashable, dict[Cell, Runs]] = {}
        for cell, runs in finished.items():
            for span in spans.of_seeds(runs.seed):
                tile = cell._replace(rho=0), self.manifest.grid[cell].recipe, span, runs.backends
                tiles.setdefault(tile, {})[cell] = runs.of_seeds(span[0], span[-1])
        for one_tile in tiles.values():
            self._save(one_tile)

    def _save(self, finished: Mapping[Cell, Runs]) -> None:
        """Save runs whose cells differ only in rho."""
        first, its_runs = next(iter(finished.items()))
        if new := [name for name in its_runs.backends if name not in self.manifest.backends]:
            self.manifest.backends += new
            self._write_manifest()
        tile = {
            "env": first.env,
            "policy": first.policy,
            "horizon": first.horizon,
            "backend": " + ".join(its_runs.backends),
            "identity": self.manifest.identity(first),
            "rho": np.array([self.manifest.grid[cell].typed_rho for cell in finished]),
            "seed": its_runs.seed,
            "times": its_runs.times,
            "curve": np.array([runs.curve for runs in finished.values()]),
            "arms_drawn": np.array([runs.arms_drawn for runs in finished.values()]),
        }
        if names := list(its_runs.measures):
            tile["measure_names"] = np.array(names)
            tile["measure_curves"] = np.array(
                [[runs.measures[name] for runs in finished.values()] for name in names]
            )
        files.save_tile(self.path / TILES, tile)
        self.ledger.add(finished)

    def keep_gaps(self, env: str, gaps: Gaps) -> None:
        """Save an environment's gaps, for its baselines."""
        self._begin()
        files.save_gaps(self.path / self.manifest.gaps_file(env), gaps)

    def write_table(self, name: str, columns: Mapping[str, np.ndarray]) -> None:
        """Write one of the CSV files."""
        self._begin()
        try:
            files.save_table(self.path / name, columns)
        except files.WriteError as error:
            raise files.WriteError(
                f"{error}. Every run is saved, but the tables are out of date: close the file, "
                "if another program has it open"
            ) from error


def _remove_unless_used(made: list[Path]) -> None:
    """Remove these in order, and stop at the first folder that is not empty."""
    with contextlib.suppress(OSError):
        for path in filter(Path.exists, made):
            path.rmdir() if path.is_dir() else path.unlink()


@contextlib.contextmanager
def open_directory(out: PathArgument, key: tuple[Any, ...], dtype: str) -> Iterator[Directory]:
    """Create or resume a directory. If the sweep fails before its first tile, undo the creation."""
    path = Path(out).expanduser()
    lacks_manifest = path.is_dir() and not holds_results(path)
    if lacks_manifest and (others := sorted(set(os.listdir(path)) - _HARMLESS)):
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
        made = [x for x in (path / TILES, path / MANIFEST) if not x.exists()]
        made += [*new_lock, *new_folders]
        try:
            yield Directory(path, key, dtype)
        except Exception:
            _remove_unless_used(made)
            raise
