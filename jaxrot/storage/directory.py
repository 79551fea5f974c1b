"""A results directory that is open to add runs."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.recipes import Code
from jaxrot.results.cells import (
    Cell,
    Grid,
    function_labels,
    grouped,
    merged_grid,
    shown,
    with_env_label,
)
from jaxrot.results.results import Results
from jaxrot.results.runs import Ledger, Runs
from jaxrot.storage import files, locks, reading
from jaxrot.storage.manifest import GAPS, Manifest, present_versions
from jaxrot.storage.reading import MANIFEST, TILES, PathArgument, holds_results

_HARMLESS = {locks.NAME, MANIFEST + files.PARTIAL, ".DS_Store"}


def _in_saved_words(wanted: Grid, saved: Grid) -> Grid:
    """Give each label its saved description, which another release may have worded otherwise."""
    functions = function_labels(wanted) | function_labels(saved)
    envs = {cell.env: entry.recipe.environment for cell, entry in saved.items()}
    policies = {x.policy: y.recipe.policy for x, y in saved.items() if x.policy not in functions}
    reworded = {}
    for cell, entry in wanted.items():
        recipe = entry.recipe._replace(
            environment=envs.get(cell.env, entry.recipe.environment),
            policy=policies.get(cell.policy, entry.recipe.policy),
        )
        reworded[cell] = entry._replace(recipe=recipe)
    return reworded


class Directory:
    """A directory that this process has locked. Saved files change only once a tile is added."""

    def __init__(self, path: Path, key: tuple[int, ...], dtype: str) -> None:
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
            self.manifest.grid, self.manifest.label_of_unlabelled = {}, ""
        if (versions := present_versions()) not in self.manifest.versions:
            self.manifest.versions.append(versions)

    def refusal(self, reasons: list[str]) -> ValueError:
        """Make the error for a sweep that does not belong here."""
        only_labels = all(reason.startswith(("policy ", "environment ")) for reason in reasons)
        way_on = "another directory or label" if only_labels else "another directory"
        return ValueError(
            f"{self.path} holds another experiment, so choose {way_on}: {'; '.join(reasons)}"
        )

    def label_environment(self, label: str) -> None:
        """Show this label for the directory's only environment, so that others can join it."""
        self.manifest.label_of_unlabelled = label
        self.manifest.grid = with_env_label(self.manifest.grid, label)
        self.ledger.pieces = with_env_label(self.ledger.pieces, label)
        if self.gaps:
            (gaps,) = self.gaps.values()
            self.gaps = {label: gaps}

    def vouch(self, cell: Cell, code: Code) -> None:
        """Record that this code gives all of the cell's saved runs."""
        entry, pieces = self.manifest.grid[cell], self.ledger.pieces.get(cell, [])
        recipe = entry.recipe if pieces else entry.recipe._replace(code=())
        self.manifest.grid[cell] = entry._replace(recipe=recipe.also_given_by(code))
        for place, runs in enumerate(pieces):
            recipes = tuple(recipe.also_given_by(code) for recipe in runs.recipes)
            pieces[place] = runs._replace(recipes=recipes)

    def expect(self, wanted: Grid) -> None:
        """Add the cells that are wanted now, once their saved runs have been checked.

        They keep their order if the directory has no others, and else the saved cells come first.
        """
        saved = self.manifest.grid
        merged = merged_grid([*saved.items(), *_in_saved_words(wanted, saved).items()])
        order = merged if len(merged) > len(wanted) else wanted
        self.manifest.grid = {cell: merged[cell] for cell in order}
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
        """Save a finished tile, in a file for each of its policies."""
        self._begin()
        for cells in grouped(finished, by=lambda x: (x.policy, finished[x].recipes)).values():
            self._save({cell: finished[cell] for cell in cells})

    def _save(self, finished: Mapping[Cell, Runs]) -> None:
        """Save runs whose cells differ only in rho."""
        first, its_runs = next(iter(finished.items()))
        (recipe,) = its_runs.recipes
        if recipe.backend not in self.manifest.backends:
            self.manifest.backends.append(recipe.backend)
            self._write_manifest()
        tile = {
            "env": shown(first.env),
            "policy": first.policy,
            "horizon": first.horizon,
            "backend": recipe.backend,
            "identity": self.manifest.identity(first),
            "definition": str(recipe.code[-1]),
            "rho": np.array([self.manifest.grid[cell].typed_rho for cell in finished]),
            "seed": its_runs.seed,
            "times": its_runs.times,
            "curve": np.array([runs.curve for runs in finished.values()]),
            "arms_drawn": np.array([runs.arms_drawn for runs in finished.values()]),
        }
        if recipe.measures:
            tile["measure_names"] = np.array(recipe.measures)
            tile["measure_curves"] = np.array(
                [[runs.measures[name] for runs in finished.values()] for name in recipe.measures]
            )
        files.save_tile(self.path / TILES, tile)
        self.ledger.add(finished)

    def keep_gaps(self, env: str, gaps: Gaps) -> None:
        """Save an environment's gaps, for its baselines."""
        self._begin()
        files.save_gaps(self.path / self.manifest.gaps_file(env), gaps)

    def write_tables(self, gathered: Mapping[Cell, Runs]) -> None:
        """Write the CSV files, for all the runs that the ledger has gathered."""
        self._begin()
        results = Results(grid=self.manifest.grid, cells=gathered)
        for name, table in ("runs.csv", results.runs), ("summary.csv", results.summary()):
            try:
                files.save_table(self.path / name, table)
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
def open_directory(out: PathArgument, key: tuple[int, ...], dtype: str) -> Iterator[Directory]:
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
