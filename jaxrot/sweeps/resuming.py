"""Before saved runs are reused, make sure that the present sweep would give them.

Each label must mean what it meant: in every saved cell, and not only in the ones that are asked
for. So each saved recipe is compared with as much of the present one as this sweep has at hand.

    If `compare` answers              then
    same                              the runs are kept
    other parameters, key or dtype    the sweep is refused
    other code, or unreadable code    all the runs are played again, and must come out the same
    cannot tell, for another cause    a sample is played again, and must come out nearly the same

Runs whose policy or environment is not at hand cannot be played again. Only the hashes of what is
at hand can vouch for them: the measures, which all cells share, and perhaps one ingredient.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from jaxrot import own_parts
from jaxrot.env import Env
from jaxrot.messages import warn
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.descriptions import rebuild
from jaxrot.provenance.recipes import (
    INGREDIENTS,
    Ingredient,
    Recipe,
    Verdict,
    compare,
    measure_subject,
)
from jaxrot.results.cells import Cell, function_labels, hidden_label
from jaxrot.results.environments import label_among
from jaxrot.results.runs import Ledger, Runs
from jaxrot.storage.directory import Directory
from jaxrot.sweeps import replays
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.setups import CellSetup
from jaxrot.sweeps.workers import Workers

_TELLING_HORIZON = 10**4  # long enough for every policy to have made decisions


class _Comparison(NamedTuple):
    """Some saved runs, and how their recipe compares with the present one."""

    cell: Cell
    runs: Runs | None  # None if the cell is only planned
    setup: CellSetup
    at_hand: tuple[Ingredient, ...]  # which of the set-up's ingredients are the cell's
    verdict: Verdict

    @property
    def needs_all_played(self) -> bool:
        return self.verdict.answer == "differs" or self.verdict.cause == "unreadable"


def resume(experiment: Experiment, directory: Directory, workers: Workers) -> Experiment:
    """Return the experiment under the directory's labels. ValueError if it does not belong."""
    workers = workers.for_checking()
    _refuse_another_key(experiment, directory)
    experiment = _with_env_labels_matched(experiment, directory)
    saved_labels = {cell.policy for cell in directory.manifest.grid}
    for label in [label for label in experiment.policies if label not in saved_labels]:
        experiment = _under_former_label(experiment, label, directory, workers)

    widened = _with_saved_cells(experiment, directory)
    comparisons = _compare_saved(widened, directory, workers)
    of_runs = [x for x in comparisons if x.runs is not None]
    _refuse_other_parameters(of_runs, experiment, directory)
    _check_by_hash(of_runs, directory)
    _check_by_playing(of_runs, widened, directory, workers)
    for comparison in comparisons:
        if comparison.verdict.differences:  # a label with no run may change, as to fix a slip
            del directory.manifest.grid[comparison.cell]
    for cell in widened.setups.keys() & directory.manifest.grid.keys():
        directory.vouch(cell, widened.setups[cell].recipe.code[-1])
    return experiment


def _refuse_another_key(experiment: Experiment, directory: Directory) -> None:
    saved = Recipe(key=directory.manifest.key, dtype=directory.manifest.dtype)
    verdict = compare(saved, Recipe(key=experiment.key, dtype=experiment.dtype))
    if verdict.differences:
        raise directory.refusal(list(map(next(iter(experiment.grid)).explain, verdict.differences)))


def _with_env_labels_matched(experiment: Experiment, directory: Directory) -> Experiment:
    """Decide which environment is which, where either side has one that was given alone."""
    saved = directory.manifest.grid
    saved_label, asked_label = hidden_label(saved), hidden_label(experiment.grid)
    if saved and asked_label:
        return experiment.with_env_label(saved_label or label_among(saved, experiment.grid))
    if saved_label:
        directory.label_environment(label_among(experiment.grid, saved))
    return experiment


def _under_former_label(
    experiment: Experiment, label: str, directory: Directory, workers: Workers
) -> Experiment:
    """Keep to a saved default label, which another release wrote in full or with another hash."""
    policy, saved = experiment.policies[label], directory.manifest.grid
    if not isinstance(policy, Policy):
        return experiment
    taken = experiment.policies.keys() | function_labels(saved)
    for former in dict.fromkeys(cell.policy for cell in saved):
        if former in taken or not labels.may_have_been(label, former):
            continue
        if label != labels.label(policy):  # the user chose it
            break
        renamed = experiment.with_policy_label(label, former)
        widened = _with_saved_cells(renamed, directory)
        found = [x for x in _compare_saved(widened, directory, workers) if x.cell.policy == former]
        played = [x for x in found if x.runs is not None and x.at_hand == INGREDIENTS]
        if played and not any(x.verdict.answer == "differs" for x in played):
            with contextlib.suppress(ValueError):  # it is another function of the same name
                _check_by_playing(played, widened, directory, workers)
                for comparison in played:
                    directory.vouch(comparison.cell, comparison.setup.recipe.code[-1])
                return renamed
    return experiment


def _with_saved_cells(experiment: Experiment, directory: Directory) -> Experiment:
    """Add a set-up for each saved cell that this sweep's code has a part in, if it can be made.

    Such a cell may have a policy or an environment that is not asked for now. A built-in one is
    then made again from its description.
    """
    setups = dict(experiment.setups)
    envs = {
        label: experiment.envs.get(label) or _rebuilt_env(recipe)
        for label, recipe in directory.manifest.environments().items()
    }
    editable = {label for label, env in experiment.envs.items() if has_user_code(env)}
    if experiment.measures:  # they have a part in every cell
        editable = set(envs)
    rebuilt_policy = functools.cache(lambda recipe: rebuild(recipe.description("policy")))
    for cell, entry in directory.manifest.grid.items():
        if cell in setups or (env := envs[cell.env]) is None:
            continue
        policy = experiment.policies.get(cell.policy)
        if policy is None and cell.env in editable:
            policy = rebuilt_policy(entry.recipe)
        if policy is not None:
            with contextlib.suppress(Exception):  # a function need not serve cells not asked for
                setups[cell] = experiment.maker.for_cell(cell, entry.typed_rho, policy, env)
    return dataclasses.replace(experiment, setups=setups)


def _rebuilt_env(recipe: Recipe) -> Env | None:
    parts = {name: rebuild(part) for name, part in recipe.description("environment").items()}
    return None if None in parts.values() else Env(rho=0.0, **parts)


def _compare_saved(
    widened: Experiment, directory: Directory, workers: Workers
) -> list[_Comparison]:
    """Compare each saved piece of each cell with as much of it as this sweep has."""
    any_in_env = {cell.env: widened.setups[cell] for cell in widened.grid}
    present_recipe = functools.cache(CellSetup.recipe_at_hand)
    found = []
    for cell, entry in directory.manifest.grid.items():
        at_hand, policy = INGREDIENTS, widened.policies.get(cell.policy)
        if cell in widened.setups:
            setup = widened.setups[cell]
        elif cell.env in any_in_env:
            setup, at_hand = any_in_env[cell.env], ("environment",)
        elif isinstance(policy, Policy):  # its hash is the same in any environment
            any_env = next(iter(widened.envs.values()))
            setup, at_hand = widened.maker.of(policy, any_env, cell.horizon), ("policy",)
        else:
            setup, at_hand = next(iter(any_in_env.values())), ()
        present = present_recipe(setup, at_hand)
        pieces: Sequence[Runs | None] = directory.ledger.pieces.get(cell, [])
        for runs in pieces or [None]:
            (saved,) = (entry.recipe._replace(code=()),) if runs is None else runs.recipes
            verdict = compare(saved, present)
            if verdict.answer != "same" and not verdict.differences and at_hand == INGREDIENTS:
                # Only a replay depends on the back end, and a remote one is slow to ask for.
                verdict = compare(saved, present._replace(backend=workers.backend))
            found.append(
                _Comparison(cell=cell, runs=runs, setup=setup, at_hand=at_hand, verdict=verdict)
            )
    return found


def _refuse_other_parameters(
    comparisons: list[_Comparison], experiment: Experiment, directory: Directory
) -> None:
    """Name each parameter that differs, in the first cell where it does."""
    reasons: dict[str, str] = {}
    functions = function_labels(experiment.grid)
    for comparison in comparisons:
        cell = comparison.cell
        for difference in comparison.verdict.differences:
            is_of_function = difference.subject == "policy" and cell.policy in functions
            reason = cell.explain(difference) + (f", at {cell.where()}" if is_of_function else "")
            reasons.setdefault(cell.name_of(difference.subject) + difference.path, reason)
    if of_envs := [reason for reason in reasons.values() if reason.startswith("environment")]:
        way_on = "to keep both environments there, give both to one sweep"
        raise directory.refusal([*of_envs, way_on] if hidden_label(experiment.grid) else of_envs)
    if reasons:
        raise directory.refusal(list(reasons.values()))


def _code_names(comparison: _Comparison, subjects: Sequence[str]) -> str:
    """Name the code of these ingredients or measures, for a message."""
    parts = own_parts.user_part_names(comparison.setup.env) or "built in"
    notes = {"environment": f" ({parts})"}
    return " or ".join(f"{comparison.cell.name_of(x)}.code{notes.get(x, '')}" for x in subjects)


def _check_by_hash(comparisons: list[_Comparison], directory: Directory) -> None:
    """Check the runs that cannot be played again. Warn of the user's code that nothing checks."""
    unchecked: dict[str, _Comparison] = {}  # by the name of the code
    checked = {name for x in comparisons if x.at_hand == INGREDIENTS for name in _shared_code(x)}
    for comparison in (x for x in comparisons if x.at_hand != INGREDIENTS):
        if comparison.needs_all_played:
            at_hand = [*comparison.at_hand, *comparison.setup.recipe.measure_subjects]
            code = _code_names(comparison, comparison.verdict.edited or at_hand)
            advice = (
                f"if it behaves as before, add {_absent(comparison)} to this sweep to check that"
            )
            raise directory.refusal([f"{code} is not as it was: {advice}"])
        for name in _shared_code(comparison):
            if comparison.verdict.cause in (None, "callback"):
                checked.add(name)
            else:
                unchecked.setdefault(name, comparison)
    for name, comparison in unchecked.items():
        if name not in checked:
            warn(
                f"{directory.path} is from another release of jaxrot or JAX, so {name} is taken "
                f"on trust: add {_absent(comparison)} to the sweep to check it"
            )


def _shared_code(comparison: _Comparison) -> list[str]:
    """Name the user's code that a saved cell shares with other policies: environment, measures."""
    subjects = comparison.setup.recipe.measure_subjects
    if "environment" in comparison.at_hand and has_user_code(comparison.setup.env):
        subjects = ["environment", *subjects]
    return [_code_names(comparison, [subject]) for subject in subjects]


def _absent(comparison: _Comparison) -> str:
    """Name what the sweep lacks to play a saved cell again."""
    cell = comparison.cell
    names = {"policy": f"policy {cell.policy}", "environment": f"env {cell.env!r}"}
    return " and ".join(name for x, name in names.items() if x not in comparison.at_hand)


def _check_by_playing(
    comparisons: list[_Comparison], widened: Experiment, directory: Directory, workers: Workers
) -> None:
    """Play again the runs that are in doubt, the shortest first."""
    by_labels: dict[tuple[str, str], list[_Comparison]] = {}
    for comparison in (x for x in comparisons if x.at_hand == INGREDIENTS):
        by_labels.setdefault((comparison.cell.env, comparison.cell.policy), []).append(comparison)
    for at_all_horizons in by_labels.values():
        in_doubt = [x for x in at_all_horizons if x.verdict.answer != "same"]
        sampled = _horizons_to_sample({x.setup for x in at_all_horizons}) if in_doubt else set()
        for horizon in sorted({x.cell.horizon for x in in_doubt}):
            here = [x for x in in_doubt if x.cell.horizon == horizon]
            try:
                if edited := [x for x in here if x.needs_all_played]:
                    replays.check_all(widened, _ledger_of(edited), workers)
                if horizon in sampled and (unsure := [x for x in here if not x.needs_all_played]):
                    replays.check_sample(widened, _ledger_of(unsure), workers)
            except replays.Mismatch as mismatch:
                culprit = _culprit(next(x for x in here if x.cell == mismatch.cell), mismatch)
                raise directory.refusal([f"{culprit} is not as it was: {mismatch}"]) from None


def _ledger_of(comparisons: list[_Comparison]) -> Ledger:
    ledger = Ledger()
    for comparison in comparisons:
        if comparison.runs is not None:
            ledger.add({comparison.cell: comparison.runs})
    return ledger


def _horizons_to_sample(setups: set[CellSetup]) -> set[int]:
    horizons = {setup.horizon for setup in setups}
    if any(x.measures or has_user_code(x.policy) or has_user_code(x.env) for x in setups):
        return horizons
    # Releases keep their numbers, and one horizon will show an edited copy of jaxrot.
    return {min((x for x in horizons if x >= _TELLING_HORIZON), default=max(horizons))}


def _culprit(comparison: _Comparison, mismatch: replays.Mismatch) -> str:
    """Name the code that may be why some runs came out otherwise."""
    suspects: list[str] = [*INGREDIENTS] if has_user_code(comparison.setup.env) else ["policy"]
    if mismatch.measure in comparison.setup.recipe.measures:
        suspects.insert(0, measure_subject(mismatch.measure))
    edited = [subject for subject in suspects if subject in comparison.verdict.edited]
    return _code_names(comparison, edited or suspects)
