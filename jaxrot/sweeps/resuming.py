"""Before saved runs are reused, make sure that the present sweep would give them.

Each label must mean what it meant, in every saved cell, and not only in those that are asked for.
Under equal stamps, a cell's runs are kept. Under others, all must come out the same again.
"""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrot.env import Env
from jaxrot.policies.always_fresh import AlwaysFresh
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import recipes
from jaxrot.provenance.descriptions import is_of_a_part, rebuild
from jaxrot.provenance.recipes import ROLES, Difference, Recipe, Role
from jaxrot.results.cells import OWN_RULE, Cell, Grid, rounded
from jaxrot.results.runs import Runs, merged
from jaxrot.results.storage.directory import Directory
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.setups import CellSetup
from jaxrot.sweeps.workers import Workers


class _Present(NamedTuple):
    """What the present sweep makes of a saved cell."""

    recipe: Recipe  # the saved one, with this sweep's own in place of whatever it has a part in
    setup: CellSetup  # with a stand-in for each of `lacking`
    lacking: list[Role]  # what the sweep neither has, nor can make from its description
    differences: list[Difference]  # from what is saved


def resume(experiment: Experiment, directory: Directory, workers: Workers) -> None:
    """Record the present stamps in the directory. ValueError if the sweep does not belong there."""
    saved, ledger = directory.manifest.grid, directory.ledger
    if not ledger.pieces:
        return
    recipe_of = experiment.recipe_maker(note_defaults=True)
    present = _present_cells(experiment, saved, recipe_of)
    _refuse_differences(present, directory)

    def refusal(cell: Cell, outcome: str) -> ValueError:
        before, now = saved[cell].recipe, present[cell].recipe
        reason = f"{cell.name_stamps(before, now)} is not as it was, and {outcome}"
        subjects = recipes.other_stamps(before, now, trust=False)
        return _refusal(directory, subjects, f"{reason}. {recipes.way_round(before, now)}")

    in_doubt = {
        cell: merged(pieces)
        for cell, pieces in ledger.pieces.items()
        if recipes.other_stamps(saved[cell].recipe, present[cell].recipe, workers.trust)
    }
    for cell in in_doubt:
        if lacking := " and ".join(map(cell.name_of, present[cell].lacking)):
            raise refusal(cell, f"to check the saved runs, you must add {lacking} to this sweep")

    def compare(played: dict[Cell, Runs]) -> None:
        for cell, runs in played.items():
            if mismatch := in_doubt[cell].mismatch(runs, "there", "here"):
                raise refusal(cell, f"for policy {cell.policy} at {cell.where()}, {mismatch}")

    for horizon in sorted({cell.horizon for cell in in_doubt}):  # a short run refuses sooner
        setups = {cell: present[cell].setup for cell in in_doubt if cell.horizon == horizon}
        seeds = {cell: ledger.done(cell) for cell in setups}
        grid = {x: saved[x]._replace(seeds=seeds[x], recipe=recipe_of(setups[x])) for x in setups}
        again = dataclasses.replace(experiment, grid=grid, setups=setups)
        workers.replay(again, seeds, compare)

    for cell, entry in list(saved.items()):
        if present[cell].differences:
            del saved[cell]  # it has no run, so its label may change, as to mend a slip
        else:  # each tile carries a hash of its descriptions, so those stay word for word
            saved[cell] = entry._replace(recipe=present[cell].recipe.worded_as(entry.recipe))


def _present_cells(
    experiment: Experiment, saved: Grid, recipe_of: Callable[[CellSetup], Recipe]
) -> dict[Cell, _Present]:
    """Stamp the sweep's code for every saved cell. What it does not have is taken as saved."""
    found, maker, rebuilt = {}, experiment.maker, functools.cache(_rebuilt)
    keep_their_rho = {cell.env for cell, x in experiment.grid.items() if OWN_RULE in x.rules}
    no_policy, no_env = AlwaysFresh(), Env()
    for cell, entry in saved.items():
        setup, recipe = experiment.setups.get(cell), entry.recipe
        sweeps_env = None
        if given_env := experiment.envs.get(cell.env):
            with contextlib.suppress(Exception):  # a function need not serve horizons not asked for
                sweeps_env = maker.environment(cell.env, given_env, cell.horizon)
        env = sweeps_env or rebuilt(recipe.environment.description)
        given = experiment.policies.get(cell.policy) or rebuilt(recipe.policy.description)
        if setup is None and (isinstance(given, Policy) or (given and env)):
            with contextlib.suppress(Exception):  # a function need not serve cells not asked for
                setup = maker.for_cell(cell, entry.typed_rho, given, env or no_env)
        lacks: dict[Role, bool] = {"environment": env is None, "policy": setup is None}
        setup = setup or maker.for_cell(cell, entry.typed_rho, no_policy, env or no_env)

        now = recipe_of(setup)
        has_env = sweeps_env is not None
        has_policy = cell.policy in experiment.policies and not lacks["policy"]
        recipe = now._replace(
            environment=(now if has_env else recipe).environment,
            policy=(now if has_policy else recipe).policy,
            source=(now if has_env or has_policy or now.measures else recipe).source,
        )
        differences = list(recipes.differences(entry.recipe, recipe))
        # No recipe has rho, but a line would jump if a function now gave a horizon another.
        has_own_rho = has_env and cell.env in keep_their_rho and OWN_RULE in entry.rules
        if has_own_rho and rounded(env.rho, recipe.dtype) != cell.rho:
            there, here = str(entry.typed_rho), str(env.rho)
            differences.append(Difference("environment", path=".rho", there=there, here=here))
        lacking = [role for role in ROLES if lacks[role]]
        found[cell] = _Present(recipe=recipe, setup=setup, lacking=lacking, differences=differences)
    return found


def _rebuilt(description: str) -> Any:
    """Make a built-in policy or environment from its description. None if that is not enough."""
    if is_of_a_part(described := json.loads(description)):
        return rebuild(described)
    parts = {name: rebuild(part) for name, part in described.items()}
    return None if None in parts.values() else Env(rho=0.0, **parts)


def _refuse_differences(present: dict[Cell, _Present], directory: Directory) -> None:
    """Name each value that differs, in the first cell with runs where it does."""
    reasons: dict[str, str] = {}
    subjects = []
    for cell in directory.ledger.pieces:
        entry = directory.manifest.grid[cell]
        for x in present[cell].differences:
            where = f", at {cell.where()}" if x.subject in entry.from_function else ""
            reasons.setdefault(cell.name_of(x.subject) + x.path, cell.explain(x) + where)
            subjects.append(x.subject)
    if reasons:
        raise _refusal(directory, subjects, "; ".join(reasons.values()))


def _refusal(directory: Directory, subjects: list[str], reason: str) -> ValueError:
    way_on = "another directory or label" if set(subjects) <= {*ROLES} else "another directory"
    return ValueError(f"{directory.path} holds another experiment, so choose {way_on}: {reason}")
