"""Make sure that the present code would give a directory's saved runs.

An unchanged definition settles that. Otherwise saved runs are played again. After an edit, all of
them must come out the same. After an upgrade of jaxrot or JAX, even unedited code may have another
definition and other last bits, so a sample must come out nearly the same.

Runs whose policy or environment is not at hand cannot be played again. For those, only the hash of
the half that is at hand can vouch.
"""

from typing import NamedTuple

from jaxrot import own_parts
from jaxrot.engine.definitions import Definition
from jaxrot.env import Env
from jaxrot.messages import warn
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance.authors import has_user_code
from jaxrot.results.environments import environment_in_words
from jaxrot.results.grid import Cell, grouped
from jaxrot.storage.directory import Directory
from jaxrot.sweeps import replays
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.setups import CellSetup
from jaxrot.sweeps.workers import Workers

_TELLING_HORIZON = 10**4  # long enough for every policy to have made decisions


class _Comparison(NamedTuple):
    """The definitions that have given one cell's runs, beside what would play it now."""

    history: list[Definition]
    setup: CellSetup

    @classmethod
    def of(cls, cell: Cell, setup: CellSetup, directory: Directory) -> "_Comparison":
        history = list(map(Definition.parse, directory.provenance.history(cell)))
        return cls(history=history, setup=setup)

    @property
    def comparable(self) -> Definition | None:
        """The latest definition from the same jaxrot and JAX, if there is one."""
        toolchain = self.setup.definition.toolchain
        return next((x for x in reversed(self.history) if x.toolchain == toolchain), None)

    @property
    def is_known_to_differ(self) -> bool:
        return self.comparable not in (None, self.setup.definition)

    @property
    def needs_all_played(self) -> bool:
        unreadable = self.setup.program.unreadable
        return self.is_known_to_differ or (self.comparable is not None and unreadable)

    @property
    def needs_a_sample(self) -> bool:
        program = self.setup.program
        has_same_code = self.history[-1].has_same_code(self.setup.definition)
        is_unsure = not has_same_code or program.unreadable or program.reads_host
        return is_unsure and not self.needs_all_played


def check_directory(experiment: Experiment, directory: Directory, workers: Workers) -> None:
    """Raise its refusal, or else record that the present code gives the runs that were checked."""
    at_hand = _at_hand(experiment, directory)
    absent = [cell for cell in directory.manifest.grid if cell not in at_hand]
    for label in experiment.envs:
        was_played = any(cell.env == label for cell in at_hand)
        its_cells = [cell for cell in absent if cell.env == label]
        _check_environment_by_hash(experiment, its_cells, directory, was_played)
    for cell in absent:
        _check_policy_by_hash(experiment, cell, directory)
    _check_by_playing(experiment, at_hand, directory, workers)


def gives_runs_of(
    label: str, experiment: Experiment, directory: Directory, workers: Workers
) -> bool:
    """Whether the experiment's policy of this label is the one that the directory has."""
    at_hand = {c: x for c, x in _at_hand(experiment, directory).items() if c.policy == label}
    if not at_hand or any(comparison.is_known_to_differ for comparison in at_hand.values()):
        return False
    try:
        _check_by_playing(experiment, at_hand, directory, workers)
    except ValueError:  # it is another function of the same name
        return False
    return True


def _at_hand(experiment: Experiment, directory: Directory) -> dict[Cell, _Comparison]:
    """The saved cells that can be played again."""
    return {
        cell: _Comparison.of(cell, setup, directory)
        for cell in directory.manifest.grid
        if (setup := experiment.setups.get(cell.as_run(experiment.dtype)))
    }


def _check_by_playing(
    experiment: Experiment, at_hand: dict[Cell, _Comparison], directory: Directory, workers: Workers
) -> None:
    for at_all_horizons in grouped(at_hand, by=lambda cell: (cell.env, cell.policy)).values():
        by_horizon = grouped(at_all_horizons, by=lambda cell: cell.horizon)
        sampled = _horizons_to_sample([at_hand[cell].setup for cell in at_all_horizons])
        for horizon, cells in sorted(by_horizon.items()):
            try:
                if edited := [cell for cell in cells if at_hand[cell].needs_all_played]:
                    replays.check_all(experiment, edited, directory.ledger, workers)
                unsure = [cell for cell in cells if at_hand[cell].needs_a_sample]
                if unsure and horizon in sampled:
                    replays.check_sample(experiment, unsure, directory.ledger, workers)
            except replays.Mismatch as mismatch:
                culprit = _what_changed(mismatch.cell, at_hand[mismatch.cell])
                raise directory.refusal([f"{culprit} is not as it was: {mismatch}"]) from None
    for cell, comparison in at_hand.items():
        directory.provenance.record(cell, str(comparison.setup.definition))


def _horizons_to_sample(setups: list[CellSetup]) -> set[int]:
    horizons = {setup.horizon for setup in setups}
    if any(has_user_code(setup.policy) or has_user_code(setup.env) for setup in set(setups)):
        return horizons
    # Releases keep their numbers, and one horizon will show an edited copy of jaxrot.
    return {min((x for x in horizons if x >= _TELLING_HORIZON), default=max(horizons))}


def _environments_code(label: str, env: Env) -> str:
    return f"{environment_in_words(label)}.code ({own_parts.user_part_names(env) or 'built in'})"


def _what_changed(cell: Cell, comparison: _Comparison) -> str:
    saved, present, env = comparison.history[-1], comparison.setup.definition, comparison.setup.env
    policy, environment = f"policy {cell.policy}.code", _environments_code(cell.env, env)
    if not has_user_code(env) or saved.environment == present.environment:
        return policy
    return environment if saved.policy == present.policy else f"{environment} or {policy}"


def _check_environment_by_hash(
    experiment: Experiment, cells: list[Cell], directory: Directory, was_played: bool
) -> None:
    """For the cells of one environment whose policies are not at hand."""
    if not cells:
        return
    setup = next(x for cell, x in experiment.setups.items() if cell.env == cells[0].env)
    present, unreadable = setup.definition.environment, setup.program.environment.unreadable
    code, is_vouched_for = _environments_code(cells[0].env, setup.env), was_played
    for cell in cells:
        comparison = _Comparison.of(cell, setup, directory)
        if (saved := comparison.comparable) and (saved.environment != present or unreadable):
            advice = (
                f"if it behaves as before, add policy {cell.policy} to this sweep to check that"
            )
            raise directory.refusal([f"{code} is not as it was: {advice}"])
        is_vouched_for |= comparison.history[-1].environment == present and not unreadable
    if not is_vouched_for and has_user_code(setup.env):
        warn(
            f"{directory.path} is from another release of jaxrot or JAX, so {code} is taken "
            f"on trust: add policy {cells[0].policy} to the sweep to check it"
        )


def _check_policy_by_hash(experiment: Experiment, cell: Cell, directory: Directory) -> None:
    """For a cell whose environment is not at hand. A function cannot be called without that."""
    if not isinstance(policy := experiment.policies.get(cell.policy), Policy):
        return
    any_env = next(iter(experiment.envs.values()))  # a policy's hash is the same in all
    setup = experiment.maker.for_cell(cell, policy, any_env)
    saved = _Comparison.of(cell, setup, directory).comparable
    unreadable = setup.program.start.unreadable or setup.program.step.unreadable
    if saved and (saved.policy != setup.definition.policy or unreadable):
        advice = f"if it behaves as before, add env {cell.env!r} to this sweep to check that"
        raise directory.refusal([f"policy {cell.policy}.code is not as it was: {advice}"])
