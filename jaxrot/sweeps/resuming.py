"""Before saved runs are reused, make sure that the present code would give them.

An unchanged definition settles that. Otherwise saved runs are played again: all of them after an
edit, and a sample after an upgrade, across which definitions cannot be compared.
"""

import contextlib
import dataclasses
import warnings

from jaxrot.engine.definitions import Definition
from jaxrot.env import user_parts
from jaxrot.parameters import labels, revisions
from jaxrot.parameters.descriptions import differences, rebuild
from jaxrot.results.grid import Experiment
from jaxrot.storage.directory import Directory
from jaxrot.sweeps import replays
from jaxrot.sweeps.workers import Workers

_TELLING_HORIZON = 10**4  # long enough for every policy to have made decisions


def resume(experiment: Experiment, directory: Directory, workers: Workers) -> Experiment:
    """The experiment under the directory's labels. ValueError if it would not give those runs."""
    saved, workers = directory.descriptions(), workers.for_checking()
    for label in [label for label in experiment.policies if label not in saved]:
        experiment = _under_former_label(experiment, label, directory, workers)

    # All runs share one environment, so those that are not asked for bear witness to it too.
    others = {}
    if revisions.has_user_code(experiment.env):
        others = {label: x for label in saved if (x := rebuild(saved[label])) is not None}
    witnesses = dataclasses.replace(experiment, policies=others | experiment.policies)
    at_hand = [label for label in witnesses.policies if label in saved]
    _check_environment(experiment, directory, at_hand)
    for label in at_hand:
        _check_policy(witnesses, label, directory, workers)
    return experiment


def _environment(experiment: Experiment) -> str:
    return f"environment.code ({user_parts(experiment.env) or 'built in'})"


def _before(history: list[Definition], present: Definition) -> Definition:
    """The latest definition that can be compared with the present one, or else that itself."""
    return next((d for d in reversed(history) if d.toolchain == present.toolchain), present)


def _check_policy(
    experiment: Experiment, label: str, directory: Directory, workers: Workers
) -> None:
    histories = directory.histories(label)
    present = {horizon: experiment.definition(label, horizon) for horizon in histories}
    sampled = list(histories)
    if not any(map(revisions.has_user_code, (experiment.policies[label], experiment.env))):
        # Releases keep their numbers, and one horizon will show an edited copy of jaxrot.
        sampled = [min((x for x in sampled if x >= _TELLING_HORIZON), default=max(sampled))]
    for horizon, history in sorted(histories.items()):
        now, before = present[horizon], _before(history, present[horizon])
        unsure = history[-1][1:] != now[1:] or experiment.program(label, horizon).reads_host
        try:
            if before != now:
                replays.check_all(experiment, label, horizon, directory.ledger, workers)
            elif unsure and horizon in sampled:
                replays.check_sample(experiment, label, horizon, directory.ledger, workers)
        except replays.Mismatch as mismatch:
            what = f"policy {label}.code"
            if user_parts(experiment.env) and history[-1].environment != now.environment:
                alone = history[-1].policy == now.policy
                what = _environment(experiment) + ("" if alone else f" or {what}")
            raise directory.refusal([f"{what} is not as it was: {mismatch}"]) from None
    directory.record(label, present)


def _check_environment(experiment: Experiment, directory: Directory, at_hand: list[str]) -> None:
    """Runs of a policy that is not at hand cannot be played again."""
    present = experiment.definition(*next(iter(experiment.grid))[:2])
    absent = [label for label in directory.descriptions() if label not in at_hand]
    histories = [(label, h) for label in absent for h in directory.histories(label).values()]
    what = _environment(experiment)
    for label, history in histories:
        if _before(history, present).environment != present.environment:
            advice = f"if it behaves as before, add policy {label} to this sweep to check that"
            raise directory.refusal([f"{what} is not as it was: {advice}"])
    known = any(history[-1].environment == present.environment for _, history in histories)
    if absent and not (at_hand or known) and revisions.has_user_code(experiment.env):
        warnings.warn(
            f"{directory.path} is from another release of jaxrot or JAX, so {what} is taken on "
            f"trust: add policy {absent[0]} to the sweep to check it",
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
        free = former not in experiment.policies and labels.may_have_been(label, former)
        if not free or differences("", description, policy):
            continue
        renamed = experiment.relabelled(label, former)
        histories = directory.histories(former)
        present = {horizon: renamed.definition(former, horizon) for horizon in histories}
        if all(_before(histories[horizon], now) == now for horizon, now in present.items()):
            with contextlib.suppress(ValueError):  # it is another function of the same name
                _check_policy(renamed, former, directory, workers)
                return renamed
    return experiment
