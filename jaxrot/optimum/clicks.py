"""The induction under Bernoulli rewards, where an arm's state is its pulls and its misses.

The misses are taken as binomial, at the arm's average rate over its pulls so far. With rotting that
is not quite so, and the induction's own λ is a little off. So the rate that is reported comes from
following each mean forward through the boundary.
"""

import functools
import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from jaxrot.optimum import induction
from jaxrot.optimum.gaps import Gaps
from jaxrot.optimum.induction import GRID_SIGMAS, Lattice, Solution, Stage

_ROUNDING = 1e-6  # of a float32 mean that should be 0 or 1
_NEVER = 1e-12  # a chance too small to matter


class _Arms(NamedTuple):
    """The kinds of fresh arm. Regret is measured from the highest mean, `top`."""

    rho: float
    top: float
    means: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, rho: float, gaps: Gaps) -> Self:
        means = gaps.best - np.array(gaps.values)
        if means.min() < -_ROUNDING or means.max() > 1 + _ROUNDING:
            raise ValueError(
                "under bernoulli noise, λ* needs means from 0 to 1, and the reservoir has some "
                + ("below 0" if means.min() < -_ROUNDING else "above 1")
            )
        means = means.clip(0, 1)
        return cls(rho=rho, top=float(means.max()), means=means, shares=np.array(gaps.shares))

    @property
    def noise(self) -> float:
        """The largest standard deviation that a reward can have."""
        nearest_half = min(max(self.top, _NEVER), 0.5)
        return math.sqrt(nearest_half * (1 - nearest_half))

    def reach(self, pulls: int) -> int:
        """How far the misses in so many pulls may stray. A small count has a long tail."""
        return math.ceil(GRID_SIGMAS * self.noise * math.sqrt(pulls)) + 3

    def miss_rates(self, n: int, pulls: int) -> np.ndarray:
        """Each kind's average chance of a miss, in the `pulls` that follow its first `n`."""
        first = np.maximum(self.means - self.rho * n, 0)
        paying = np.minimum(np.ceil(first / self.rho), pulls)  # a mean stops at 0
        return 1 - paying / pulls * (first - self.rho * (paying - 1) / 2)

    def misses_at_no_gap(self, n: int) -> float:
        """The misses in `n` pulls at which d is 0."""
        return n * (1 - self.top + self.rho * (n - 1) / 2)

    def expected_miss_rate(self, n: int, misses: np.ndarray, pulls: int) -> np.ndarray:
        """The chance of a miss in the next `pulls`, given each count of misses in the first `n`."""
        log_odds, log_click = _logarithms(self.miss_rates(0, max(n, 1)))
        weights = np.outer(misses.clip(0, n), log_odds)  # [count, kind], and changed in place
        weights += n * log_click + np.log(self.shares)
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, -100, out=weights), out=weights)  # underflow is slow
        return np.einsum("ij,j->i", weights, self.miss_rates(n, pulls)) / weights.sum(axis=1)


def _logarithms(miss_rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the odds of a miss, and of the chance of a click. Both are finite."""
    miss_rate = miss_rate.clip(_NEVER, 1 - _NEVER)
    log_click = np.log1p(-miss_rate)
    return np.log(miss_rate) - log_click, log_click


def _log_binomial(misses: np.ndarray, pulls: int, miss_rate: np.ndarray) -> np.ndarray:
    """The logarithm of the chance of so many misses, up to a term that is free of them."""
    from scipy.special import gammaln  # slow to load

    log_ways = -gammaln(misses + 1) - gammaln(pulls - misses + 1)  # -inf outside 0 to `pulls`
    return log_ways + misses * _logarithms(miss_rate)[0]


def _lattice(arms: _Arms, resolution: float, ceiling: float) -> Lattice:
    """A grid has whole numbers of misses, from those of a top arm to those of one not worth λ."""
    counts = induction.stage_counts(arms.rho / arms.noise, ceiling / arms.noise, resolution)
    stages, misses = [], np.zeros(1, int)
    for n, after in itertools.pairwise(counts):
        stride = after - n
        miss_rate = arms.expected_miss_rate(n, misses, stride)

        spacing = max(1, int(arms.noise * math.sqrt(stride) / (3 * resolution)))
        of_top_arm = after * arms.miss_rates(0, after).min()
        # Each end is a point past what can happen, so that the boundary can lie beyond all states.
        fewest = max(int(of_top_arm) - arms.reach(after), -1)
        most = min(int(of_top_arm + after * ceiling) + arms.reach(after), after + 1)
        grid = np.arange(fewest, most + spacing, spacing)

        half = math.ceil(min(arms.reach(stride), stride) / spacing)
        centre = np.rint((misses + stride * miss_rate - fewest) / spacing).astype(np.int32)
        targets = centre[:, None] + np.arange(-half, half + 1, dtype=np.int32)
        moves = fewest + spacing * targets - misses[:, None]

        stages.append(
            Stage(
                n=n,
                stride=stride,
                d=misses - arms.misses_at_no_gap(n),
                cost=stride * (miss_rate - (1 - arms.top)),
                targets=targets,
                chances=induction.normalised(_log_binomial(moves, stride, miss_rate[:, None])),
            )
        )
        misses = grid
    miss_rate = arms.expected_miss_rate(counts[-1], misses, 1)
    return Lattice(unit=1, rho=arms.rho, stages=stages, last_gap=miss_rate - (1 - arms.top))


def _long_run_rate(arms: _Arms, solution: Solution, resolution: float) -> float:
    """A fresh arm's expected regret over its expected pulls, if it is left at this boundary.

    For each kind, the chances of the arms still held lie in a window about its expected misses.
    """
    from scipy import fft  # slow to load

    n, regret, pulls = 0, 0.0, 0.0
    misses, chances = np.zeros((len(arms.means), 1), int), np.ones((len(arms.means), 1))
    while len(arms.means):
        stride = induction.stride_after(n, resolution)
        miss_rates, held = arms.miss_rates(n, stride), arms.shares * chances.sum(axis=1)
        regret += stride * held @ (miss_rates - (1 - arms.top))
        pulls += stride * held.sum()
        n += stride

        # Adding binomial misses multiplies the Fourier transform. They wrap around the window.
        width = fft.next_fast_len(2 * arms.reach(n) + 1, real=True)
        of_one_pull = 1 + miss_rates[:, None] * np.expm1(-2j * np.pi * fft.rfftfreq(width))
        wrapped = fft.irfft(fft.rfft(chances, width) * of_one_pull**stride, width)
        window = np.rint(n * arms.miss_rates(0, n)).astype(int)[:, None] + np.arange(width)
        window -= width // 2
        misses, chances = window, np.take_along_axis(wrapped, (window - misses[:, :1]) % width, 1)

        most_d = np.interp(n, solution.pulls, solution.boundary, right=-np.inf)
        chances[misses - arms.misses_at_no_gap(n) > most_d] = 0
        live = chances.sum(axis=1) > _NEVER
        arms = arms._replace(means=arms.means[live], shares=arms.shares[live])
        misses, chances = misses[live], chances[live]
    return float(regret / pulls)


@functools.lru_cache(1024)
def solve(rho: float, gaps: Gaps, resolution: float) -> Solution:
    """The boundary under Bernoulli rewards, and its own long-run rate."""
    arms = _Arms.of(rho, gaps)
    ceiling, lattice = induction.bracket(rho, gaps, functools.partial(_lattice, arms, resolution))
    solution = induction.solve(rho, ceiling, lattice)
    rate = _long_run_rate(arms, solution, resolution)
    return solution._replace(rate=rate).shifted(gaps.values[0])
