"""Open the pickles of earlier releases. A pickle names each class by the path that it had then.

Nothing else depends on this file. If a class that users pickle is moved or changed, add it here.
"""

import functools
import importlib
import io
import json
import os
import pickle
import uuid
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from jaxrot import arms
from jaxrot.backend import floats, scored_table, slot_table, tournament
from jaxrot.optimum import gaussian, induction
from jaxrot.parameters.pytrees import PytreeDataclass
from jaxrot.policies import blackbox
from jaxrot.policies.index_policy import Tallies
from jaxrot.policies.shared import epochs, exp3
from jaxrot.results.cells import rounded
from jaxrot.results.results import Results

Json = dict[str, Any]


def unpickle(path: str | os.PathLike[str] | IO[bytes]) -> Any:
    """Take the place of `pickle.load`, for results, policies or states from an earlier release.

    Like any unpickling, this can run code from the file. So open only files that you trust.

    Args:
        path: the pickle, or a file that is open to read it.

    Examples:
        >>> import pathlib, pickle, jaxrot
        >>> _ = pathlib.Path("policy.pickle").write_bytes(pickle.dumps(jaxrot.UCBTP(confidence=2)))
        >>> jaxrot.unpickle("policy.pickle").confidence
        2
    """
    if isinstance(path, str | os.PathLike):
        path = io.BytesIO(Path(path).expanduser().read_bytes())
    return _Unpickler(path).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, former = module.partition(".")
        if package == "jaxrot":
            if found := _CHANGED_CLASSES.get(f"{former}.{name}"):
                return found
            for home in _MOVED_MODULES.get(former, []):
                if hasattr(importlib.import_module(f"jaxrot.{home}"), name.partition(".")[0]):
                    return super().find_class(f"jaxrot.{home}", name)
        return super().find_class(module, name)


class _BlockWithNextStart(exp3.Block):
    """Reads a block that also holds the next one's start, which follows from t."""

    def __new__(cls, *fields: Any) -> Any:
        *kept, _next_start, reward = fields
        return exp3.Block._make((*kept, reward))


class _EpochWithTuples(epochs.Epoch):
    """Reads an epoch whose tables may be tuples, with an array for each m."""

    def __new__(cls, m: Any, pulls: Any, arms: Any, limits: Any) -> Any:
        if isinstance(arms, tuple):
            arms, limits = np.stack(arms, axis=-1), np.stack(limits, axis=-1)
        return epochs.Epoch(m=m, pulls=pulls, arms=arms, limits=limits)


class _BlackboxWithTallies(blackbox.BlackboxState):
    """Reads a state, or a batch of them, whose arms may be plain `Tallies`."""

    def __new__(cls, *fields: Any) -> Any:
        state = blackbox.BlackboxState(*fields)
        if not isinstance(state.arms, Tallies):
            return state
        convert = _arms_in_a_tree
        for _ in state.width.shape:
            convert = jax.vmap(convert)
        with jax.enable_x64(state.width.dtype == np.float64):
            return state._replace(arms=jax.jit(convert)(state.arms, state.width, state.epoch))


def _arms_in_a_tree(tallies: Tallies, width: Any, epoch: epochs.Epoch) -> scored_table.ScoreTree:
    """Enter the epoch's arms in order, as its first pulls do."""

    def record_of(slot: Any) -> Tallies:
        return jax.tree.map(lambda x: x[slot], tallies)

    def enter(slot: Any, tree: scored_table.ScoreTree) -> scored_table.ScoreTree:
        index = functools.partial(blackbox.index, width)
        return tree.change(slot, lambda _: record_of(slot), index, entrants=epoch.size)

    empty = scored_table.ScoreTree.full(len(tallies.n), record_of(0))
    return jax.lax.fori_loop(0, epoch.size, enter, empty)


class _Runs(NamedTuple):
    times: Any
    seed: Any
    curve: Any
    arms_drawn: Any
    recipes: Any = ()
    measures: Any = None


class _EarlyCell(NamedTuple):
    policy: str
    horizon: int
    rho: float  # as it was typed
    env: str = ""


class _EarlyEntry(NamedTuple):
    seeds: Any  # spans, or in jaxrot 0.1 their number
    rules: tuple[str, ...]


class _Cell(NamedTuple):
    env: str
    policy: str
    horizon: int
    rho: float


class _Entry(NamedTuple):
    seeds: tuple[range, ...]
    recipe: "_Recipe"
    typed_rho: float
    rules: tuple[str, ...]
    env_rho: float | None = None
    from_function: bool = False


class _Recipe(NamedTuple):
    key: Any  # None if the results are from jaxrot 0.1
    dtype: str
    environment: str  # in JSON
    policy: str  # in JSON, or empty with no key
    code: Any  # its definitions
    backend: str = ""
    blind_spot: Any = None
    measures: tuple[str, ...] = ()


class _Definition(str):
    """Reads the hashes of a definition into the text that a manifest has of them."""

    def __new__(cls, release: str, environment: str, policy: str, measures: Any) -> Any:
        return "-".join([release, environment, policy, *measures]) if release else ""


class _HiddenLabel(str):
    """Reads the label of an environment that was given alone into a manifest's empty one."""

    def __new__(cls, label: str) -> Any:
        return ""


class _EarlierResults(Results):
    """Reads results of any release, and becomes `Results`."""

    def __setstate__(self, state: Json) -> None:
        if "_provenance" in state or "_environment" in state:
            state = _as_in_release_3(state)
        self.__class__ = Results  # type: ignore[assignment]
        Results.__setstate__(self, state if "format_version" in state else _as_format_4(state))


def _as_in_release_3(state: Json) -> Json:
    """jaxrot 0.2 kept tables by label or by cell. 0.1 kept only its environment."""
    known = state.get("_provenance") or SimpleNamespace(
        key=None,
        dtype=next((runs.curve.dtype.name for runs in state["_cells"].values()), "float32"),
        environments={"": state["_environment"]},
        gaps={"": state["_gaps"]} if state.get("_gaps") else {},
        policies={},
        returned={},
        definitions={},
    )
    grid = {}
    for cell, (seeds, rules) in state["_grid"].items():
        as_keyed = cell._replace(rho=rounded(cell.rho, known.dtype))
        policy = known.returned.get(as_keyed) or known.policies.get(cell.policy)
        recipe = _Recipe(
            key=known.key,
            dtype=known.dtype,
            environment=json.dumps(known.environments[cell.env]),
            policy=json.dumps(policy) if policy else "",
            code=known.definitions.get(as_keyed, []),
        )
        grid[cell] = _Entry(
            seeds=(range(seeds),) if isinstance(seeds, int) else seeds,
            recipe=recipe,
            typed_rho=cell.rho,
            rules=rules,
            from_function=as_keyed in known.returned,
        )
    return {"_grid": grid, "_cells": state["_cells"], "_gaps": known.gaps}


def _as_format_4(state: Json) -> Json:
    """Turn jaxrot 0.3's results into plain data, which the migrations of a manifest then take."""
    environments: Json = {}
    policies: Json = {}
    rows = []
    for cell, entry in state["_grid"].items():
        recipe = entry.recipe
        environments.setdefault(cell.env, json.loads(recipe.environment))
        unrecorded = {"name": cell.policy, "parameters": {}, "code": "user"}
        policy = json.loads(recipe.policy) if recipe.policy else unrecorded
        varies = entry.from_function or policies.setdefault(cell.policy, policy) != policy
        row = {
            "rho": entry.typed_rho,
            "seeds": [[span.start, span.stop] for span in entry.seeds],
            "rules": entry.rules,
            "returned": policy if varies else None,
            "definitions": list(recipe.code),
        }
        rows.append(cell._asdict() | row)

    def plain(runs: _Runs) -> Json:
        fields = runs._asdict()
        backends = dict.fromkeys(recipe.backend for recipe in fields.pop("recipes"))
        return fields | {"backends": tuple(filter(None, backends)), "measures": runs.measures or {}}

    return {
        "format_version": 4,
        "key": recipe.key or ["not recorded by jaxrot 0.1", uuid.uuid4().hex[:8]],  # like no other
        "dtype": recipe.dtype,
        "measures": recipe.measures,
        "environments": environments,
        "label_of_unlabelled": "",
        "policies": policies,
        "grid": rows,
        "versions": [],
        "backends": [],
        "runs": [(cell._asdict(), plain(runs)) for cell, runs in state["_cells"].items()],
        "gaps": {env: vars(gaps) for env, gaps in state["_gaps"].items()},
    }


_MOVED_MODULES = {  # within jaxrot, with the modules that took their contents
    "backend.arms": ["arms"],
    "core.arms": ["arms"],
    "core.floats": ["backend.floats"],
    "core.pytrees": ["parameters.pytrees"],
    "core.slot_table": ["backend.slot_table"],
    "directory": ["results.joins"],
    "floats": ["backend.floats"],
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
    "results.traces": ["plots.one_run"],
    "rollout": ["engine.rollout"],
    "rows": ["backend.slot_table"],
    "storage.directory": ["results.joins"],
    "storage.reading": ["results.joins"],
    "sweeps": ["sweeps.runner"],
}
_CHANGED_CLASSES: dict[str, type] = {
    "env.Arm": arms.Arm,
    "env.EnvState": arms.Arms,
    "env.Spare": arms.SpareArm,
    "floats.Sum": floats.KahanSum,
    "grid.Cell": _EarlyCell,
    "grid.Entry": _EarlyEntry,
    "ledger.Runs": _Runs,
    "optimum.gaps.Prior": gaussian.Prior,
    "optimum.stopping.Solution": induction.Solution,
    "part.Part": PytreeDataclass,
    "policies.blackbox.BlackboxState": _BlackboxWithTallies,
    "policies.exp3.Block": _BlockWithNextStart,
    "policies.shared.epochs.Epoch": _EpochWithTuples,
    "policies.shared.tournament.Entry": tournament.Contestant,
    "policies.tournament.Entry": tournament.Contestant,
    "provenance.recipes.Code": _Definition,
    "provenance.recipes.Recipe": _Recipe,
    "results.Results": _EarlierResults,
    "results.cells.Cell": _Cell,
    "results.cells.Entry": _Entry,
    "results.cells.HiddenLabel": _HiddenLabel,
    "results.grid.Cell": _EarlyCell,
    "results.grid.Entry": _EarlyEntry,
    "results.ledger.Runs": _Runs,
    "results.provenance.Provenance": SimpleNamespace,
    "results.results.Results": _EarlierResults,
    "results.runs.Runs": _Runs,
    "rows.Shelf": slot_table.SlotTable,
    "storage.legacy._PickledCell": _EarlyCell,
    "storage.legacy._PickledEntry": _EarlyEntry,
    "storage.legacy._PickledProvenance": SimpleNamespace,
}
