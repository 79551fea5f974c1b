"""All that exists only for what earlier releases saved: their directories and their pickles."""

import importlib
import json
import pkgutil
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from jaxrot.policies.shared import exp3
from jaxrot.provenance.recipes import Code, Recipe
from jaxrot.results.cells import Cell, Entry, HiddenLabel, merged_grid, rounded
from jaxrot.results.environments import default_label
from jaxrot.results.results import Results
from jaxrot.results.runs import Ledger

Json = dict[str, Any]

# Directories

TILE_DEFAULTS = {"env": "", "definition": ""}  # format 2 has no `env`, and format 1 has neither


def migrated(manifest: Json) -> Json:
    """Bring the content of a manifest up to the present format."""
    if manifest["format_version"] < 2:
        manifest = manifest | {"definitions": {}}
    if manifest["format_version"] < 3:
        manifest = _to_format_3(manifest)
    if manifest["format_version"] < 4:
        manifest = manifest | {"measures": []}
    return manifest


def _to_format_3(manifest: Json) -> Json:
    """Format 2 has one environment, a number of seeds, and definitions by label and horizon."""

    def migrated_row(row: Json) -> Json:
        by_horizon = manifest["definitions"].get(row["policy"], {})
        return row | {
            "env": "",
            "seeds": [[0, row["seeds"]]],
            "returned": None,
            "definitions": by_horizon.get(str(row["horizon"]), []),
        }

    return manifest | {
        "environments": {"": manifest["environment"]},
        "label_of_unlabelled": "",
        "grid": list(map(migrated_row, manifest["grid"])),
    }


def complete_rows(manifest: Json, tiles: list[Json]) -> list[Json]:
    """Return the rows of a manifest's grid, with a row and a definition for each tile's cells.

    Earlier releases could drop a cell from the grid, and format 1 lists no definitions. A cell then
    has the definitions of another rho. Failing that, its first tile is believed.
    """

    def place(row: Json) -> tuple[str, str, int]:
        return row["env"] or manifest["label_of_unlabelled"], row["policy"], row["horizon"]

    rows = list(manifest["grid"])
    listed = {(place(row), row["rho"]) for row in rows}
    histories = {place(row): row["definitions"] for row in rows if row["definitions"]}
    for tile in tiles:
        env, policy, horizon = place(tile)
        histories.setdefault(place(tile), [tile["definition"]])
        is_described = env in manifest["environments"] and policy in manifest["policies"]
        for rho in tile["rho"].tolist():
            if is_described and (place(tile), rho) not in listed:
                cell = {"env": env, "policy": policy, "horizon": horizon, "rho": rho}
                seeds = [[tile["seed"][0], tile["seed"][-1] + 1]]
                rest = {"seeds": seeds, "rules": [repr(rho)], "returned": None, "definitions": []}
                rows.append(cell | rest)
    return [x | {"definitions": x["definitions"] or histories.get(place(x), [])} for x in rows]


# Pickles name each class by its path. Those of the releases so far hold the paths below.

_MOVED_MODULES = {  # within jaxrot, with the modules that took their contents
    "backend.arms": ["arms"],
    "core": [],
    "core.arms": ["arms"],
    "core.floats": ["backend.floats"],
    "core.pytrees": ["parameters.pytrees"],
    "core.slot_table": ["backend.slot_table"],
    "directory": ["storage.reading"],
    "floats": ["backend.floats"],
    "grid": [],
    "ledger": [],
    "part": ["parameters.pytrees", "provenance.labels"],
    "policies.asw": ["policies.ucbt_asw", "policies.aucbt_asw"],
    "policies.base": ["policies.contract.base"],
    "policies.exp3": ["policies.shared.exp3"],
    "policies.shared.best_slot": ["backend.best_slot"],
    "policies.shared.gaps": ["optimum.gaps"],
    "policies.shared.rare_updates": ["policies.contract.rare_updates"],
    "policies.shared.tournament": ["backend.tournament"],
    "policies.subsampled": ["policies.shared.subsample", "policies.ssucb", "policies.ss_greedy"],
    "policies.threshold": ["policies.shared.threshold"],
    "policies.tournament": ["backend.tournament"],
    "policies.windows": ["policies.shared.windows"],
    "results.grid": [],
    "results.ledger": [],
    "results.provenance": [],
    "results.traces": ["plots.one_run"],
    "rollout": ["engine.rollout"],
    "rows": ["backend.slot_table"],
}
_MOVED_NAMES = {
    "env.Arm": "arms.Arm",
    "env.EnvState": "arms.Arms",
    "env.Spare": "arms.SpareArm",
    "floats.Sum": "backend.floats.KahanSum",
    "grid.Cell": "storage.legacy._PickledCell",
    "grid.Entry": "storage.legacy._PickledEntry",
    "ledger.Runs": "results.runs.Runs",
    "optimum.gaps.Prior": "optimum.gaussian.Prior",
    "optimum.stopping.Solution": "optimum.induction.Solution",
    "part.Part": "parameters.pytrees.PytreeDataclass",
    "policies.exp3.Block": "storage.legacy._BlockWithNextStart",
    "policies.shared.tournament.Entry": "backend.tournament.Contestant",
    "policies.tournament.Entry": "backend.tournament.Contestant",
    "results.grid.Cell": "storage.legacy._PickledCell",
    "results.grid.Entry": "storage.legacy._PickledEntry",
    "results.ledger.Runs": "results.runs.Runs",
    "results.provenance.Provenance": "storage.legacy._PickledProvenance",
    "rows.Shelf": "backend.slot_table.SlotTable",
    "storage.directory.load": "storage.reading.load",
}


def register() -> None:
    """Make the former paths importable, and teach `Results` to read what it once pickled."""
    for former, homes in _MOVED_MODULES.items():
        module = module_from_spec(ModuleSpec(f"jaxrot.{former}", loader=None, is_package=True))
        for home in homes:
            names = vars(importlib.import_module(f"jaxrot.{home}"))
            vars(module).update({name: x for name, x in names.items() if not name.startswith("__")})
        sys.modules[module.__name__] = module
        _bind(former, module)
    for former, present in _MOVED_NAMES.items():
        _bind(former, pkgutil.resolve_name(f"jaxrot.{present}"))
    Results.__setstate__ = _unpickle_results  # type: ignore[attr-defined]


def _bind(path: str, value: ModuleType | type) -> None:
    parent, _, name = f"jaxrot.{path}".rpartition(".")
    setattr(importlib.import_module(parent), name, value)


class _BlockWithNextStart(exp3.Block):
    """Reads a pickle that also holds the next block's start, which follows from t."""

    def __new__(cls, *fields: Any) -> Any:
        *kept, _next_start, reward = fields
        return exp3.Block._make((*kept, reward))


class _PickledCell(NamedTuple):
    policy: str
    horizon: int
    rho: float  # as it was typed
    env: str = ""


class _PickledEntry(NamedTuple):
    seeds: Any  # spans, or in jaxrot 0.1 their number
    rules: tuple[str, ...]


class _PickledProvenance(SimpleNamespace):
    """jaxrot 0.2's record of some results: a key, a dtype, and tables by label or by cell."""

    @classmethod
    def of_release_1(cls, state: Json) -> "_PickledProvenance":
        """Make the record for jaxrot 0.1's results, which have no key and no policies."""
        dtype = next((runs.curve.dtype.name for runs in state["_cells"].values()), "float32")
        return cls(
            key=None,
            dtype=dtype,
            environments={"": state["_environment"]},
            gaps={"": state["_gaps"]} if state.get("_gaps") else {},
            policies={},
            returned={},
            definitions={},
        )

    def label(self, env: str) -> str:
        return env or HiddenLabel(default_label(self.environments[""]))

    def entry(self, cell: _PickledCell, pickled: _PickledEntry) -> Entry:
        cell_as_keyed = cell._replace(rho=rounded(cell.rho, self.dtype))
        policy = self.returned.get(cell_as_keyed) or self.policies.get(cell.policy)
        recipe = Recipe(
            key=self.key and tuple(self.key),
            dtype=self.dtype,
            environment=json.dumps(self.environments[cell.env]),
            policy=json.dumps(policy) if policy else "",
            code=tuple(map(Code.parse, self.definitions.get(cell_as_keyed, []))),
        )
        return Entry(
            seeds=(range(pickled.seeds),) if isinstance(pickled.seeds, int) else pickled.seeds,
            recipe=recipe,
            typed_rho=cell.rho,
            rules=pickled.rules,
            from_function=cell_as_keyed in self.returned,
        )


def _unpickle_results(results: Results, state: Json) -> None:
    if "_provenance" not in state and "_environment" not in state:  # it is of this release
        return vars(results).update(state)
    known = state.get("_provenance") or _PickledProvenance.of_release_1(state)
    labels = {env: known.label(env) for env in known.environments}
    entries, ledger = [], Ledger()
    for old, pickled in state["_grid"].items():
        entry, rho = known.entry(old, pickled), rounded(old.rho, known.dtype)
        cell = Cell(env=labels[old.env], policy=old.policy, horizon=old.horizon, rho=rho)
        entries.append((cell, entry))
        if runs := state["_cells"].get(old):
            ledger.add({cell: runs._replace(recipes=(entry.recipe,))})
    gaps = {labels[env]: each for env, each in known.gaps.items()}
    Results.__init__(results, grid=merged_grid(entries), cells=ledger.gather(), gaps=gaps)
