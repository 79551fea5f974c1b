"""Play saved runs again, and compare."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxrot.engine.loops import checkpoints
from jaxrot.noise import Noise
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.results import stats
from jaxrot.results.grid import Cell, Entry
from jaxrot.results.ledger import Finished, Ledger, Runs
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.workers import Workers

_SAMPLE_CELLS = 16
_SAMPLE_RUNS, _SAMPLE_RUNS_WITH_SLOTS = 64, 16  # one batch on a CPU
_ROUNDING = 1e-6  # of the regret, for each pull
_NUDGE = 2.0**-18  # 64 last bits of a mean near 1, in float32
_MARGIN = 4  # how much further than the nudge a last bit may move the runs, by chance
_CERTAINTY = 1 - 1e-5  # that runs which have parted are shifted, which last bits do not do


class Mismatch(Exception):
    """The present code does not give a saved run."""

    def __init__(self, cell: Cell, seed: int, saved: np.ndarray, played: np.ndarray) -> None:
        super().__init__(
            f"at horizon {cell.horizon}, rho {cell.rho:g} and seed {seed}, the regret is "
            f"{saved[-1]:.8g} there and {played[-1]:.8g} here"
        )


class _Nudged(Noise):
    """The same rewards, but for their last few bits."""

    noise: Noise

    @property
    def mean_range(self) -> tuple[float, float] | None:  # type: ignore[override]
        return self.noise.mean_range

    def reward(self, mean: Array, normal: Array, uniform: Array) -> Array:
        return self.noise.reward(mean + _NUDGE * (2 * uniform - 1), normal, uniform)


def _asking_for(experiment: Experiment, wanted: Mapping[Cell, list[range]]) -> Experiment:
    grid = {cell: Entry(sum(map(len, spans)), ()) for cell, spans in wanted.items()}
    label = next(iter(grid)).policy
    return dataclasses.replace(experiment, policies={label: experiment.policies[label]}, grid=grid)


def _at(runs: Runs, seeds: np.ndarray) -> Runs:
    rows = np.searchsorted(runs.seed, seeds)
    return Runs(runs.times, seeds, runs.curve[rows], runs.arms_drawn[rows])


def check_all(
    experiment: Experiment, label: str, horizon: int, ledger: Ledger, workers: Workers
) -> None:
    """Raise `Mismatch` at the first saved run that does not come out the same, to the last bit."""
    wanted = {cell: spans for cell, spans in ledger.done().items() if cell[:2] == (label, horizon)}
    saved = ledger.gather(wanted)

    def compare(tile: Finished) -> None:
        for cell, played in tile.by_cell():
            old = _at(saved[cell], played.seed)
            same = np.isclose(old.curve, played.curve, 0, 0, equal_nan=True).all(axis=1)
            for i in np.flatnonzero(~same | (old.arms_drawn != played.arms_drawn)):
                raise Mismatch(cell, old.seed[i], old.curve[i], played.curve[i])

    workers.play(_asking_for(experiment, wanted), wanted, compare)


def _drift(first: np.ndarray, second: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[run, time]: the furthest that two curves have been apart, beyond rounding."""
    rounding = _ROUNDING * (times + 10 * abs(first))
    apart = np.nan_to_num((abs(first - second) - rounding).clip(0), posinf=0)
    apart = np.where(np.isfinite(first) == np.isfinite(second), apart, np.inf)
    return np.maximum.accumulate(apart, axis=1)


def check_sample(
    experiment: Experiment, label: str, horizon: int, ledger: Ledger, workers: Workers
) -> None:
    """Raise `Mismatch` if a sample of the saved runs differs by more than last bits explain.

    A last bit can change a decision, and from there the run. How often it does depends on the
    policy, so that is measured: the runs are played once more, with their rewards nudged.
    """
    done = {cell: spans for cell, spans in ledger.done().items() if cell[:2] == (label, horizon)}
    cells = sorted(done)
    places = np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE_CELLS)).round().astype(int)
    slots = experiment.policies[label]._padded_slots(horizon)
    runs = _SAMPLE_RUNS if slots == 1 else _SAMPLE_RUNS_WITH_SLOTS
    wanted = {cells[i]: [done[cells[i]][0][: runs // len(places)]] for i in places}
    which = [(cell, seed) for cell, (seeds,) in wanted.items() for seed in seeds]

    def curves(source: Ledger) -> np.ndarray:
        found = source.gather(wanted)
        return np.concatenate([_at(found[c], np.array(s)).curve for c, (s,) in wanted.items()])

    def play(experiment: Experiment) -> np.ndarray:
        played = Ledger(experiment.dtype)
        workers.play(_asking_for(experiment, wanted), wanted, played.add)
        return curves(played)

    saved, played, times = curves(ledger), play(experiment), checkpoints(horizon).steps
    drift = _drift(saved, played, times)
    # A few runs may part by a chance that no nudge repeats, but not all those of one cell.
    spared = min(len(which) // 16, runs // len(places) // 2)
    unexplained = np.sort(drift, axis=0)[: len(which) - spared].sum(axis=0)
    if not unexplained.any():
        return
    env = replace_unchecked(experiment.env, noise=_Nudged(experiment.env.noise))
    by_nudge = _drift(played, play(dataclasses.replace(experiment, env=env)), times).sum(axis=0)
    shift = stats.estimate(played[:, -1].astype(float) - saved[:, -1], _CERTAINTY)
    if (unexplained > _MARGIN * by_nudge).any() or shift.low > 0 or shift.high < 0:
        worst = drift[:, -1].argmax()
        raise Mismatch(*which[worst], saved[worst], played[worst])
