"""A results directory that is open to add runs."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxrot.messages import warn
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import spans
from jaxrot.results.grid import Cell, Grid, joined, with_env_label
from jaxrot.results.ledger import Finished, Ledger, Runs
from jaxrot.results.provenance import Provenance
from jaxrot.results.spans import Spans
from jaxrot.storage import files, locks, reading
from jaxrot.storage.manifest import Manifest, present_versions
from jaxrot.storage.reading import MANIFEST, TILES, PathArgument, holds_results

_HARMLESS = {locks.NAME, MANIFEST + files.PARTIAL, ".DS_Store"}


def _merged_grid(kept: Grid, wanted: Grid, dtype: str) -> Grid:
    """The cells of both. If two values of rho give the same runs, the saved spelling stays.

    The cells are in the order of `wanted` if it has them all, and else the saved ones come first.
    """
    merged = joined([*kept.items(), *wanted.items()], dtype)
    if len(merged) > len(wanted):
        return merged
    places = {cell.as_run(dtype): place for place, cell in enumerate(wanted)}
    return {cell: merged[cell] for cell in sorted(merged, key=lambda c: places[c.as_run(dtype)])}


def _up_to_the_last_done(planned: Spans, done: Spans) -> Spans:
    """Each span of seeds, but for those after its last finished one."""
    return spans.union(
        range(span.start, finished.stop)
        for span in planned
        for finished in done
        if finished.start in span
    )


def _drop_what_never_ran(manifest: Manifest, ledger: Ledger) -> None:
    """An abandoned plan goes. A label with no finished run may then change, as to fix a bug."""
    manifest.grid = {
        cell: entry._replace(seeds=seeds)
        for cell, entry in manifest.grid.items()
        if (seeds := _up_to_the_last_done(entry.seeds, ledger.done(cell)))
    }
    before, label = manifest.provenance, manifest.label_of_unlabelled
    manifest.provenance = before.only(manifest.grid)
    if label in before.environments:  # it stays, as `gaps.npz` may be there and is its own
        manifest.provenance.environments[label] = before.environments[label]


class Directory:
    """A directory that this process has locked. Saved files change only once a tile is added.

    Until `expect`, its manifest has only the cells with a finished run.
    """

    def __init__(self, path: Path, key: list[int], dtype: str) -> None:
        """A new one gets this key and dtype."""
        self.path, self._is_new, self._has_begun = path, not holds_results(path), False
        self.manifest = Manifest(provenance=Provenance(key=key, dtype=dtype))
        self.ledger = Ledger(dtype)
        self._damaged: list[Path] = []
        if not self._is_new:
            saved = reading.read(path)
            self.manifest, self.ledger, self._damaged = saved.manifest, saved.ledger, saved.damaged
            _drop_what_never_ran(self.manifest, self.ledger)
        if (versions := present_versions()) not in self.manifest.versions:
            self.manifest.versions.append(versions)

    @property
    def provenance(self) -> Provenance:
        """Its descriptions stay word for word, because each tile carries a hash of them."""
        return self.manifest.provenance

    def refusal(self, reasons: list[str]) -> ValueError:
        """The error for a sweep that does not belong here."""
        only_labels = all(reason.startswith(("policy ", "environment ")) for reason in reasons)
        way_on = "another directory or label" if only_labels else "another directory"
        return ValueError(
            f"{self.path} holds another experiment, so choose {way_on}: {'; '.join(reasons)}"
        )

    def label_environment(self, label: str) -> None:
        """Give its unlabelled environment this label, so that others can join it."""
        self.manifest.label_of_unlabelled = label
        self.manifest.provenance = self.provenance.with_env_label(label)
        self.manifest.grid = with_env_label(self.manifest.grid, label)
        self.ledger.label_environment(label)

    def expect(self, grid: Grid, provenance: Provenance) -> None:
        """Add what is wanted now to what was finished before."""
        self.provenance.add(provenance)
        self.manifest.grid = _merged_grid(self.manifest.grid, grid, self.provenance.dtype)
        for folder in self.path, self.path / TILES:
            if folder.exists() and not os.access(folder, os.W_OK):
                raise PermissionError(f"cannot write to {folder}")
        if self._is_new:
            self._begin()

    def _write_manifest(self) -> None:
        with files.atomically(self.path / MANIFEST) as file:
            file.write(self.manifest.dumps())

    def _begin(self) -> None:
        """Once: clear away damaged and half-written tiles, and write what is wanted."""
        if not self._has_begun:
            for file in [*self._damaged, *(self.path / TILES).glob(f"*{files.PARTIAL}")]:
                file.unlink()
            self._write_manifest()
            (self.path / TILES).mkdir(exist_ok=True)
            files.sync_directory(self.path)
            self._has_begun = True

    def add(self, tile: Finished) -> None:
        """Save a finished tile."""
        self._begin()
        if tile.backend not in self.manifest.backends:
            self.manifest.backends.append(tile.backend)
            self._write_manifest()
        files.save_tile(self.path / TILES, tile, self.manifest.identity(tile))
        self.ledger.add(tile)

    def keep_gaps(self, env: str, gaps: Gaps) -> None:
        """Save these for the baselines of this environment."""
        self._begin()
        files.save_gaps(self.path / self.manifest.gaps_file(env), gaps)

    def write_tables(self, cells: dict[Cell, Runs]) -> None:
        """Write the CSV files, for all the runs that its ledger gathered."""
        self._begin()
        results = reading.results_of(self.manifest, cells)
        for name, table in ("runs.csv", results.runs), ("summary.csv", results.summary()):
            try:
                files.save_table(self.path / name, table)
            except files.WriteError as error:
                if not isinstance(error.__cause__, PermissionError):
                    raise
                warn(
                    f"{error}. Every run is saved: if another program has the file open, close it "
                    "and run the sweep again to refresh it"
                )


def _remove_unless_used(made: list[Path]) -> None:
    """Remove these in order, and stop at the first folder that is not empty."""
    with contextlib.suppress(OSError):
        for path in filter(Path.exists, made):
            path.rmdir() if path.is_dir() else path.unlink()


@contextlib.contextmanager
def open_directory(out: PathArgument, key: list[int], dtype: str) -> Iterator[Directory]:
    """Create or resume a directory. If the sweep fails before its first tile, undo the creation."""
    path = Path(out).expanduser()
    if holds_results(path):
        Manifest.read(path / MANIFEST)  # leave not even a lock among someone else's files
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
        made = [x for x in (path / TILES, path / MANIFEST) if not x.exists()]
        made += [*new_lock, *new_folders]
        try:
            yield Directory(path, key, dtype)
        except Exception:
            _remove_unless_used(made)
            raise
