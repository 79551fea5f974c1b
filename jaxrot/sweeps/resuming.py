"""Before saved runs are reused, make sure that the present code would give them.

An unchanged definition settles that. Otherwise saved runs are played again. After an edit, all of
them must come out the same. After an upgrade of jaxrot or JAX, even unedited code may have another
definition and other last bits, so a sample must come out nearly the same.
"""

import contextlib
import dataclasses
import warnings

from jaxrot import own_parts
from jaxrot.engine.definitions import Definition
from jaxrot.parameters import labels
from jaxrot.parameters.authors import has_user_code
from jaxrot.parameters.descriptions import differences, rebuild
from jaxrot.storage.directory import Directory
from jaxrot.sweeps import replays
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.workers import Workers

_TELLING_HORIZON = 10**4  # long enough for every policy to have made decisions


def resume(experiment: Experiment, directory: Directory, workers: Workers) -> Experiment:
    """The experiment under the directory's labels. ValueError if it would not give those runs."""
    saved, workers = directory.descriptions(), workers.for_checking()
    for label in [label for label in experiment.policies if label not in saved]:
        experiment = _under_former_label(experiment, label, directory, workers)

    # An edited environment would spoil the runs of every saved policy, also of those that are not
    # asked for now. The built-in ones among them can be made again from their descriptions.
    rebuilt = {}
    if has_user_code(experiment.env):
        rebuilt = {label: x for label in saved if (x := rebuild(saved[label])) is not None}
    widened = dataclasses.replace(experiment, policies=rebuilt | experiment.policies)
    at_hand = [label for label in widened.policies if label in saved]
    _check_environment_of_absent_policies(experiment, directory, at_hand)
    for label in at_hand:
        _check_policy(widened, label, directory, workers)
    return experiment


def _last_comparable(history: list[Definition], present: Definition) -> Definition | None:
    """The latest definition from the same jaxrot and JAX, if there is one."""
    return next((x for x in reversed(history) if x.toolchain == present.toolchain), None)


def _horizons_to_sample(experiment: Experiment, label: str, saved: list[int]) -> list[int]:
    if has_user_code(experiment.policies[label]) or has_user_code(experiment.env):
        return saved
    # Releases keep their numbers, and one horizon will show an edited copy of jaxrot.
    return [min((x for x in saved if x >= _TELLING_HORIZON), default=max(saved))]


def _check_policy(
    experiment: Experiment, label: str, directory: Directory, workers: Workers
) -> None:
    """Play its saved runs again if need be, and record that the present code gives them."""
    histories = directory.histories(label)
    sampled = _horizons_to_sample(experiment, label, saved=list(histories))
    for horizon, history in sorted(histories.items()):
        program, present = experiment.program(label, horizon), experiment.definition(label, horizon)
        latest, comparable = history[-1], _last_comparable(history, present)
        edited = comparable is not None and (comparable != present or program.unreadable)
        unsure = not latest.has_same_code(present) or program.unreadable or program.reads_host
        try:
            if edited:
                replays.check_all(experiment, label, horizon, directory.ledger, workers)
            elif unsure and horizon in sampled:
                replays.check_sample(experiment, label, horizon, directory.ledger, workers)
        except replays.Mismatch as mismatch:
            culprit = _what_changed(experiment, label, latest, present)
            raise directory.refusal([f"{culprit} is not as it was: {mismatch}"]) from None
    for horizon in histories:
        directory.record(label, horizon, experiment.definition(label, horizon))


def _environment_in_words(experiment: Experiment) -> str:
    return f"environment.code ({own_parts.names(experiment.env) or 'built in'})"


def _what_changed(
    experiment: Experiment, label: str, saved: Definition, present: Definition
) -> str:
    policy, environment = f"policy {label}.code", _environment_in_words(experiment)
    if not own_parts.names(experiment.env) or saved.environment == present.environment:
        return policy
    return environment if saved.policy == present.policy else f"{environment} or {policy}"


def _check_environment_of_absent_policies(
    experiment: Experiment, directory: Directory, at_hand: list[str]
) -> None:
    """Their runs cannot be played again, so only the environment's hash can vouch for them."""
    any_cell = next(iter(experiment.grid))
    present = experiment.definition(any_cell.policy, any_cell.horizon)
    unreadable = experiment.program(any_cell.policy, any_cell.horizon).environment.unreadable
    absent = [label for label in directory.descriptions() if label not in at_hand]
    environment, is_vouched_for = _environment_in_words(experiment), False
    for label in absent:
        for history in directory.histories(label).values():
            comparable = _last_comparable(history, present)
            if comparable and (comparable.environment != present.environment or unreadable):
                advice = f"if it behaves as before, add policy {label} to this sweep to check that"
                raise directory.refusal([f"{environment} is not as it was: {advice}"])
            is_vouched_for |= history[-1].environment == present.environment and not unreadable
    if absent and not (at_hand or is_vouched_for) and has_user_code(experiment.env):
        warnings.warn(
            f"{directory.path} is from another release of jaxrot or JAX, so {environment} is taken "
            f"on trust: add policy {absent[0]} to the sweep to check it",
            stacklevel=5,
        )


def _under_former_label(
    experiment: Experiment, label: str, directory: Directory, workers: Workers
) -> Experiment:
    """Another release may have written this default label out in full, or with another hash."""
    policy = experiment.policies[label]
    if label != labels.label(policy):
        return experiment
    for former, description in directory.descriptions().items():
        is_free = former not in experiment.policies and labels.may_have_been(label, former)
        if not is_free or differences("", description, policy):
            continue
        renamed = experiment.relabelled(label, former)
        if not _is_known_to_differ(renamed, former, directory):
            with contextlib.suppress(ValueError):  # it is another function of the same name
                _check_policy(renamed, former, directory, workers)
                return renamed
    return experiment


def _is_known_to_differ(experiment: Experiment, label: str, directory: Directory) -> bool:
    for horizon, history in directory.histories(label).items():
        present = experiment.definition(label, horizon)
        if _last_comparable(history, present) not in (None, present):
            return True
    return False
