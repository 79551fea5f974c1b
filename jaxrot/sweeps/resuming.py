"""Before saved runs are reused, make sure that the sweep belongs in their directory.

Its key and dtype must be the directory's, and each of its labels must mean what it meant there: in
every saved cell, and not only in those that it asks for. Descriptions are compared here, and code
in `code_checks`.
"""

import contextlib
import dataclasses

from jaxrot.env import PARTS, Env
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.comparisons import differences
from jaxrot.provenance.descriptions import rebuild
from jaxrot.results.environments import (
    describe_parts,
    environment_in_words,
    label_among,
    rebuild_env,
)
from jaxrot.results.grid import UNLABELLED, Cell, grouped
from jaxrot.storage.directory import Directory
from jaxrot.sweeps import code_checks
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.workers import Workers


def resume(experiment: Experiment, directory: Directory, workers: Workers) -> Experiment:
    """The experiment under the directory's labels. ValueError if it would not give those runs."""
    workers = workers.for_checking()
    experiment = _with_env_labels_matched(experiment, directory)
    if found := _differences_but_for_policies(experiment, directory):
        raise directory.refusal(found)

    saved_labels = {cell.policy for cell in directory.manifest.grid}
    for label in [label for label in experiment.policies if label not in saved_labels]:
        experiment = _under_former_label(experiment, label, directory, workers)

    widened = _with_saved_cells(experiment, directory)
    if found := _differences_of_policies(widened, directory):
        raise directory.refusal(found)
    code_checks.check_directory(widened, directory, workers)
    return experiment


def _with_env_labels_matched(experiment: Experiment, directory: Directory) -> Experiment:
    """If only one of the two has labels for its environments, the other's gets one too."""
    saved = directory.provenance.environments
    if not saved or (UNLABELLED in saved) == (UNLABELLED in experiment.envs):
        return experiment
    asked = {label: describe_parts(env) for label, env in experiment.envs.items()}
    if UNLABELLED in asked:
        return experiment.with_env_label(label_among(saved, asked[UNLABELLED]))
    directory.label_environment(label_among(asked, saved[UNLABELLED]))
    return experiment


def _differences_but_for_policies(experiment: Experiment, directory: Directory) -> list[str]:
    saved = directory.provenance
    found = differences("key", saved.key, experiment.key)
    found += differences("dtype", saved.dtype, experiment.dtype)
    of_envs = []
    for label, env in experiment.envs.items():
        for name in PARTS if label in saved.environments else ():
            path = f"{environment_in_words(label)}.{name}"
            of_envs += differences(path, saved.environments[label][name], getattr(env, name))
    if of_envs and not found and UNLABELLED in experiment.envs:
        of_envs.append("to keep both environments there, give both to one sweep")
    return found + of_envs


def _with_saved_cells(experiment: Experiment, directory: Directory) -> Experiment:
    """With a set-up for each saved cell that this sweep's code has a part in, where it can be made.

    Such a cell may have a policy or an environment that is not asked for now. A built-in one is
    then made again from its description.
    """
    saved, setups = directory.provenance, dict(experiment.setups)
    envs: dict[str, Env | None] = {
        label: experiment.envs.get(label) or rebuild_env(described)
        for label, described in saved.environments.items()
    }
    editable = {label for label, env in experiment.envs.items() if has_user_code(env)}
    for cell in directory.manifest.grid:
        if cell.as_run(experiment.dtype) in setups or (env := envs[cell.env]) is None:
            continue
        policy = experiment.policies.get(cell.policy)
        if policy is None and cell.env in editable:
            policy = rebuild(saved.policy_in(cell))
        if policy is not None:
            with contextlib.suppress(Exception):  # a function need not serve cells not asked for
                setups[cell.as_run(experiment.dtype)] = experiment.maker.for_cell(cell, policy, env)
    return dataclasses.replace(experiment, setups=setups)


def _differences_of_policies(widened: Experiment, directory: Directory) -> list[str]:
    """For each label, those in the first saved cell that has any."""

    def in_cell(cell: Cell) -> list[str]:
        path, saved = f"policy {cell.policy}", directory.provenance.policy_in(cell)
        if isinstance(given := widened.policies[cell.policy], Policy):
            return differences(path, saved, given)
        setup = widened.setups.get(cell.as_run(widened.dtype))
        found = differences(path, saved, setup.policy) if setup else []
        return [f"{difference}, at {cell.where()}" for difference in found]

    asked = [cell for cell in directory.manifest.grid if cell.policy in widened.policies]
    found = []
    for label, cells in grouped(asked, by=lambda cell: cell.policy).items():
        if isinstance(widened.policies[label], Policy):  # most of its cells share one description
            cells = list({id(directory.provenance.policy_in(x)): x for x in cells}.values())
        found += next(filter(None, map(in_cell, cells)), [])
    return found


def _under_former_label(
    experiment: Experiment, label: str, directory: Directory, workers: Workers
) -> Experiment:
    """Another release may have written this default label out in full, or with another hash."""
    policy = experiment.policies[label]
    if not isinstance(policy, Policy) or label != labels.label(policy):
        return experiment
    for former, description in directory.provenance.policies.items():
        is_free = former not in experiment.policies and labels.may_have_been(label, former)
        if not is_free or differences("", description, policy):
            continue
        renamed = experiment.with_policy_label(label, former)
        if code_checks.gives_runs_of(
            former, _with_saved_cells(renamed, directory), directory, workers
        ):
            return renamed
    return experiment
