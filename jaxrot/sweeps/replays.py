"""Play saved runs again, and compare them with what was saved.

After an edit, every run must come out the same to the last bit. After an upgrade, or on another
back end, that is too much to ask: a last bit may have moved, which can change a decision, and from
there the run. How often it does depends on the policy. So that is measured, by playing a sample
once more with its rewards nudged, and the saved runs may be only a few times further off than the
nudged ones.
"""

import dataclasses
import functools

import numpy as np
from jax import Array

from jaxrot.engine.loops import checkpoints
from jaxrot.measures import REGRET
from jaxrot.noise import Noise
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.results import stats
from jaxrot.results.cells import Cell, Entry
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.spans import Spans
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.workers import Receive, Workers

_SAMPLE_CELLS = 16
_SAMPLE_RUNS, _SAMPLE_RUNS_WITH_SLOTS = 64, 16  # one batch on a CPU
_ROUNDING = 1e-6  # of the regret, for each pull
_NUDGE = 2.0**-18  # 64 last bits of a mean near 1, in float32
_MARGIN = 4  # how much further than the nudge a last bit may move the runs, by chance
_CERTAINTY = 1 - 1e-5  # that the mean regret has shifted, which last bits do not do

Seeds = dict[Cell, Spans]


class Mismatch(Exception):
    """The present code does not give a saved run."""

    def __init__(
        self, cell: Cell, seed: int, measure: str, saved: np.ndarray, played: np.ndarray
    ) -> None:
        what = "the regret" if measure == REGRET else measure
        super().__init__(
            f"at {cell.where()} and seed {seed}, {what} is "
            f"{saved[-1]:.8g} there and {played[-1]:.8g} here"
        )
        self.cell, self.measure = cell, measure


class _Nudged(Noise):
    """A noise that gives another's rewards, but for their last few bits."""

    noise: Noise

    @property
    def mean_range(self) -> tuple[float, float] | None:  # type: ignore[override]
        return self.noise.mean_range

    def reward(self, mean: Array, normal: Array, uniform: Array) -> Array:
        return self.noise.reward(mean + _NUDGE * (2 * uniform - 1), normal, uniform)


def _play(experiment: Experiment, wanted: Seeds, workers: Workers, receive: Receive) -> None:
    """Play these runs. Tiles are planned for a whole grid, so that is cut down to them first."""
    grid = {
        cell: Entry(seeds=seeds, recipe=experiment.setups[cell].recipe, typed_rho=cell.rho)
        for cell, seeds in wanted.items()
    }
    workers.play(dataclasses.replace(experiment, grid=grid), wanted, receive)


def _with_nudged_rewards(experiment: Experiment, cells: list[Cell]) -> Experiment:
    """Return the experiment of these cells, which have one environment, with its noise nudged."""
    env = experiment.setups[cells[0]].env
    nudged = replace_unchecked(env, noise=_Nudged(env.noise))
    setups = {x: experiment.maker.of(experiment.setups[x].policy, nudged, x.horizon) for x in cells}
    return dataclasses.replace(experiment, setups=setups)


def check_all(experiment: Experiment, ledger: Ledger, workers: Workers) -> None:
    """Raise `Mismatch` at the first saved run that does not come out the same, to the last bit."""
    wanted = {cell: ledger.done(cell) for cell in ledger.pieces}
    saved = ledger.gather()

    def compare(finished: dict[Cell, Runs]) -> None:
        for cell, played in finished.items():
            old = saved[cell].of_seeds(played.seed[0], played.seed[-1])
            for measure, before in old.curves.items():
                now = played.curves[measure]
                same = np.isclose(before, now, rtol=0, atol=0, equal_nan=True).all(axis=1)
                for row in np.flatnonzero(~same | (old.arms_drawn != played.arms_drawn)):
                    raise Mismatch(cell, old.seed[row], measure, saved=before[row], played=now[row])

    _play(experiment, wanted, workers, compare)


def _spread_over(cells: list[Cell]) -> list[Cell]:
    """Pick up to `_SAMPLE_CELLS` of the cells, at even distances."""
    places = np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE_CELLS))
    return [cells[round(place)] for place in places]


def _drift(first: np.ndarray, second: np.ndarray, pulls: np.ndarray | int) -> np.ndarray:
    """Measure the furthest that two curves of [run, time] have been apart yet, beyond rounding."""
    rounding = _ROUNDING * (pulls + 10 * abs(first))
    apart = np.nan_to_num((abs(first - second) - rounding).clip(0), posinf=0)
    apart = np.where(np.isfinite(first) == np.isfinite(second), apart, np.inf)
    return np.maximum.accumulate(apart, axis=1)


def check_sample(experiment: Experiment, ledger: Ledger, workers: Workers) -> None:
    """Raise `Mismatch` if a sample of the saved runs differs by more than last bits explain.

    The ledger's cells must differ only in rho.
    """
    cells = _spread_over(sorted(ledger.pieces))
    horizon = cells[0].horizon
    has_slots = experiment.setups[cells[0]].policy._padded_slots(horizon) > 1
    runs_per_cell = (_SAMPLE_RUNS_WITH_SLOTS if has_slots else _SAMPLE_RUNS) // len(cells)
    sample = {}
    for cell in cells:
        first_span, *_ = ledger.done(cell)
        sample[cell] = first_span[:runs_per_cell]
    runs = [(cell, seed) for cell, seeds in sample.items() for seed in seeds]

    def curves_in(source: Ledger) -> dict[str, np.ndarray]:
        """Stack the sample's curves of each name as [run, time], in the order of `runs`."""
        found = source.gather()
        pieces = [found[x].of_seeds(seeds[0], seeds[-1]).curves for x, seeds in sample.items()]
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

    @functools.cache
    def play_sample(nudged: bool) -> dict[str, np.ndarray]:
        to_play = _with_nudged_rewards(experiment, cells) if nudged else experiment
        played = Ledger()
        _play(to_play, {cell: (seeds,) for cell, seeds in sample.items()}, workers, played.add)
        return curves_in(played)

    # A few runs may part by a chance that no nudge repeats. So the worst few are excused, but never
    # as many as one cell has.
    excused = min(len(runs) // 16, runs_per_cell // 2)
    for measure, saved in curves_in(ledger).items():
        # A pull's regret is of the order of 1. A measure's own size is all that is known of it.
        pulls = checkpoints(horizon).steps if measure == REGRET else 0
        played = play_sample(nudged=False)[measure]
        drift = _drift(saved, played, pulls)
        unexplained = np.sort(drift, axis=0)[: len(runs) - excused].sum(axis=0)
        if not unexplained.any():
            continue

        of_nudge = _drift(played, play_sample(nudged=True)[measure], pulls).sum(axis=0)
        shift = stats.estimate(played[:, -1].astype(float) - saved[:, -1], _CERTAINTY)
        if (unexplained > _MARGIN * of_nudge).any() or shift.low > 0 or shift.high < 0:
            worst = drift[:, -1].argmax()
            cell, seed = runs[worst]
            raise Mismatch(cell, seed, measure, saved=saved[worst], played=played[worst])
