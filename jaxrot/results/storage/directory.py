"""A results directory: read it, or lock it and add runs."""

import contextlib
import os
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path

import filelock

from jaxrot.inputs.checks import warn
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import spans
from jaxrot.results.cells import Cell, EnvId, Grid, env_id, merged_grid
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.storage import files
from jaxrot.results.storage.manifest import GAPS, Manifest

MANIFEST, TILES, LOCK = "manifest.json", "tiles", ".jaxrot-lock"

PathArgument = str | os.PathLike[str]

_HARMLESS = {LOCK, MANIFEST + files.PARTIAL, ".DS_Store"}
_LOCK_SECONDS = 0.2  # without `flock`, the first try only clears a dead process's lock away


def tile_files(path: Path) -> list[Path]:
    """List the saved tiles of a directory, which need not exist."""
    return sorted((path / TILES).glob("[!.]*.npz"))


class Directory:
    """All that a directory holds. Its files change only once a tile is added, or if it is new.

    Attributes:
        manifest: its grid is widened to every finished run.
        gaps: of the environments that have them saved.
    """

    def __init__(self, path: Path) -> None:
        """Read the directory. ValueError if one of its tiles is from elsewhere."""
        self.path, self.is_new, self._has_begun = path, not (path / MANIFEST).is_file(), False
        self.manifest, self.ledger = Manifest(), Ledger()
        self.gaps: dict[EnvId, Gaps] = {}
        self._obsolete: list[Path] = []
        if not self.is_new:
            self._read()

    def _read(self) -> None:
        # Another process may be adding to it. That lists a cell before it saves a tile of it, so a
        # manifest that is read after the tiles knows them all.
        tiles = {}
        for file in tile_files(self.path):
            with contextlib.suppress(FileNotFoundError):  # it was damaged, and is cleared away
                if tile := files.read_tile(file):
                    tiles[file] = tile
                else:
                    self._obsolete.append(file)
        manifest = self.manifest = Manifest.read(self.path / MANIFEST, list(tiles.values()))
        warn(*(f"{file} is damaged: the sweep does its runs again" for file in self._obsolete))

        for file, tile in tiles.items():
            cells = [manifest.cell_of(tile | {"rho": rho}) for rho in tile["rho"].tolist()]
            are_listed = all(cell in manifest.grid for cell in cells)
            if not are_listed or tile["identity"] != manifest.identity(cells[0]):
                raise ValueError(f"{file} is from another key, environment or policy: move it away")
            self.ledger.add(dict(zip(cells, files.runs_in(tile), strict=True)))
        for cell, entry in manifest.grid.items():
            seeds = spans.union(entry.seeds + self.ledger.done(cell))
            manifest.grid[cell] = entry._replace(seeds=seeds)

        for env in {env_id(cell, manifest.grid[cell]) for cell in self.ledger.pieces}:
            if gaps := files.read_gaps(self.path / manifest.gaps_file(env)):
                self.gaps[env] = gaps
        # Its name has no hash, so another environment could later take it for its own.
        if GAPS not in map(manifest.gaps_file, self.gaps):
            self._obsolete.append(self.path / GAPS)

    def expect(self, wanted: Grid, shows_env: bool) -> None:
        """Add the cells that are wanted now, once their saved runs have been checked.

        They keep their order if the directory has no others, and else the saved cells come first.
        """
        if not self.ledger.pieces:  # a sweep that saved nothing leaves no plan behind
            self.manifest = Manifest(
                label_of_unlabelled="" if shows_env else next(iter(wanted)).env,
                versions=self.manifest.versions,
                backends=self.manifest.backends,
            )
        merged = merged_grid([*self.manifest.grid.items(), *wanted.items()])
        order = merged if len(merged) > len(wanted) else wanted
        self.manifest.grid = {cell: merged[cell] for cell in order}
        self.manifest.shows_env |= shows_env
        self.manifest.note_present_versions()
        for folder in self.path, self.path / TILES:
            if folder.exists() and not os.access(folder, os.W_OK):
                raise PermissionError(f"cannot write to {folder}")
        if self.is_new:
            self._begin()

    def _begin(self) -> None:
        """Once: clear away what is damaged, half-written or nobody's, and write what is wanted."""
        if not self._has_begun:
            for file in [*self._obsolete, *(self.path / TILES).glob(f"*{files.PARTIAL}")]:
                file.unlink(missing_ok=True)
            files.save_json(self.path / MANIFEST, self.manifest.content())
            (self.path / TILES).mkdir(exist_ok=True)
            files.sync_directory(self.path)
            self._has_begun = True

    def add(self, finished: Mapping[Cell, Runs]) -> None:
        """Save runs, in a file for each recipe, horizon and span of seeds."""
        self._begin()
        manifest = self.manifest
        backends = dict.fromkeys(name for runs in finished.values() for name in runs.backends)
        if new := [name for name in backends if name not in manifest.backends]:
            manifest.backends += new
            files.save_json(self.path / MANIFEST, manifest.content())
        tiles: dict[Hashable, dict[Cell, Runs]] = {}
        for cell, runs in finished.items():
            for span in spans.of_seeds(runs.seed):
                which = cell._replace(rho=0), manifest.grid[cell].recipe, span, runs.backends
                tiles.setdefault(which, {})[cell] = runs.of_seeds(span[0], span[-1])
        for tile in tiles.values():
            rho = [manifest.grid[cell].typed_rho for cell in tile]
            files.save_tile(self.path / TILES, tile, rho, manifest.identity(next(iter(tile))))
            self.ledger.add(tile)

    def keep_gaps(self, env: EnvId, gaps: Gaps) -> None:
        """Save an environment's gaps, for its baselines."""
        self._begin()
        files.save_gaps(self.path / self.manifest.gaps_file(env), gaps)

    def write_table(self, name: str, columns: files.Arrays) -> None:
        """Write one of the CSV files."""
        self._begin()
        try:
            files.save_table(self.path / name, columns)
        except files.WriteError as error:
            raise files.WriteError(
                f"{error}. Every run is saved, but the tables are out of date: close the file, "
                "if another program has it open"
            ) from error


@contextlib.contextmanager
def locked(out: PathArgument) -> Iterator[Directory]:
    """Create or resume a directory. If the sweep fails before its first tile, undo the creation."""
    path = Path(out).expanduser()
    lacks_manifest = path.is_dir() and not (path / MANIFEST).is_file()
    if lacks_manifest and (others := sorted(set(os.listdir(path)) - _HARMLESS)):
        raise FileExistsError(
            f"{path} holds other files, such as {others[0]}: choose a new or empty directory"
        )
    with contextlib.ExitStack() as stack:
        try:
            new_folders = [folder for folder in (path, *path.parents) if not folder.exists()]
            new_lock = [] if (path / LOCK).exists() else [path / LOCK]
            path.mkdir(parents=True, exist_ok=True)
            for folder in new_folders:
                files.sync_directory(folder.parent)
            stack.enter_context(filelock.FileLock(path / LOCK, timeout=_LOCK_SECONDS))
        except filelock.Timeout:
            raise BlockingIOError(
                f"another sweep is running in {path}. If it has ended, delete {path / LOCK}"
            ) from None
        except OSError as error:
            raise type(error)(f"cannot write and lock {path / LOCK}: {error.strerror}") from None
        # The tiles' folder comes first, so that nothing is removed once a tile has been saved.
        made = [x for x in (path / TILES, path / MANIFEST) if not x.exists()]
        try:
            yield Directory(path)
        except Exception:
            with contextlib.suppress(OSError):  # stop at the first folder that is not empty
                for each in filter(Path.exists, [*made, *new_lock, *new_folders]):
                    each.rmdir() if each.is_dir() else each.unlink()
            raise
