"""The induction under Bernoulli rewards, where an arm's state is its pulls and its misses.

The misses are taken as binomial, at the arm's average rate over its pulls so far. With rotting that
is not quite so, and the induction's own λ is a little off. So the rate that is reported comes from
following each mean forward through the boundary.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrot.optimum import induction
from jaxrot.optimum.gaps import Gaps
from jaxrot.optimum.induction import GRID_SIGMAS, Lattice, Solution, Stage

_ROUNDING = 1e-6  # of a float32 mean that should be 0 or 1
_NEVER = 1e-12  # a chance too small to matter
# The induction ends once a mean's standard error is about λ/_SHARPNESS. Clicks can end sooner than
# Gaussian noise does, since `_rate_of_rule` follows each arm on, and drops one that proves poor.
_SHARPNESS = 100


def check_means(gaps: Gaps) -> None:
    """Require means that are chances."""
    lowest, highest = gaps.best - gaps.values[-1], gaps.best - gaps.values[0]
    if lowest < -_ROUNDING or highest > 1 + _ROUNDING:
        raise ValueError(
            "for the optimum, bernoulli noise needs means from 0 to 1, and the reservoir has some "
            + ("below 0" if lowest < -_ROUNDING else "above 1")
        )


class _Arms(NamedTuple):
    """The kinds of fresh arm. Regret is measured from the highest mean, `top`."""

    rho: float
    top: float
    means: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, rho: float, gaps: Gaps, rate: float) -> Self:
        """Tell kinds apart as finely as a λ near `rate` needs."""
        top = min(gaps.best - gaps.values[0], 1)
        excess, shares = gaps.kinds(rate)
        return cls(rho=rho, top=top, means=np.maximum(top - excess, 0), shares=shares)

    def miss_rates(self, n: int, pulls: int) -> np.ndarray:
        """Each kind's average chance of a miss, in the `pulls` that follow its first `n`."""
        first = np.maximum(self.means - self.rho * n, 0)
        paying = induction.pulls_to_rot(first, self.rho, most=pulls)  # a mean stops at 0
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
    """The logarithm of the chance of so many misses. It is finite even if that cannot happen."""
    from scipy.special import gammaln  # slow to load

    log_ways = gammaln(pulls + 1) - gammaln(misses + 1) - gammaln(pulls - misses + 1)
    log_odds, log_click = _logarithms(miss_rate)
    return np.maximum(log_ways + misses * log_odds + pulls * log_click, -100)


def _reach(pulls: int, miss_rate: Any) -> Any:
    """How far the misses in so many pulls may stray. A small count has a long tail."""
    return GRID_SIGMAS * np.sqrt(pulls * miss_rate * (1 - miss_rate)) + 3


def _noisiest(least: float, most: float) -> float:
    """Of the miss rates from `least` to `most`, the one whose rewards vary most."""
    return min(max(least, 0.5), most)


def _grid(arms: _Arms, n: int, stride: int, ceiling: float, resolution: float) -> np.ndarray:
    """List counts of misses in `n` pulls, from a top arm's up to those of an arm not worth λ.

    The grid has three points to each standard deviation of the last stride's misses. The deviation
    is small where misses or clicks are rare, but constant in the angle asin √(misses/n).
    """
    of_top_arm = arms.miss_rates(0, n).min()
    of_poor_arm = min(of_top_arm + ceiling, 1)
    reach = _reach(n, _noisiest(of_top_arm, of_poor_arm))
    # An end may be one past what can happen, so that the boundary can lie beyond all states.
    ends = np.rint([n * of_top_arm - reach, n * of_poor_arm + reach]).clip(-1, n + 1)
    first, last = np.arcsin(np.sqrt(ends.clip(0, n) / n))
    deviation = math.sqrt(stride) / (2 * n)
    angles = np.linspace(first, last, math.ceil((last - first) / deviation * 3 * resolution) + 1)
    return np.union1d(ends, np.rint(n * np.sin(angles) ** 2))


def _lattice(rho: float, horizon: float, gaps: Gaps, ceiling: float, resolution: float) -> Lattice:
    """Strides and grids coarsen as n grows."""
    arms = _Arms.of(rho, gaps, ceiling)
    noisiest = _noisiest(1 - arms.top, 1 - arms.top + ceiling)
    noise = math.sqrt(noisiest * (1 - noisiest))
    counts = induction.stage_counts(
        rho / noise, horizon, ceiling / noise, sharpness=_SHARPNESS, resolution=resolution
    )
    stages, misses = [], np.zeros(1)
    for n, after in itertools.pairwise(counts):
        stride = after - n
        miss_rate = arms.expected_miss_rate(n, misses, stride).clip(0, 1)
        grid = _grid(arms, after, stride, ceiling, resolution)

        # Each state gets as many targets as the one that needs most, all of them on the grid.
        expected, reach = misses + stride * miss_rate, _reach(stride, miss_rate)
        first, last = grid.searchsorted([expected - reach, expected + reach])
        width = max(last - first)
        targets = np.minimum(first, len(grid) - width)[:, None] + np.arange(width)
        log_chances = _log_binomial(grid[targets] - misses[:, None], stride, miss_rate[:, None])
        counts_stood_for = np.gradient(grid)  # a point also takes the chances of the counts near it

        stages.append(
            Stage(
                n=n,
                stride=stride,
                d=misses - arms.misses_at_no_gap(n),
                cost=stride * (miss_rate - (1 - arms.top)),
                targets=targets.astype(np.int32),
                chances=induction.normalised(log_chances + np.log(counts_stood_for)[targets]),
            )
        )
        misses = grid
    return Lattice(
        unit=1,
        rho=rho,
        stages=stages,
        last_gap=arms.expected_miss_rate(counts[-1], misses, 1) - (1 - arms.top),
        pulls_left=horizon - counts[-1],
    )


def _rate_of_rule(arms: _Arms, horizon: float, rule: Solution, resolution: float) -> float:
    """A fresh arm's expected regret over its expected pulls, if it is left at this boundary.

    For each kind, the chances of the arms still held lie at points `spacing` misses apart, about
    its expected misses `centre`. They are in the order of a Fourier transform's frequencies.
    """
    width = 128 * math.ceil(2 * resolution)  # so that a stride's spread covers a point or more
    offsets = np.rint(np.fft.fftfreq(width) * width).astype(int)
    chances = np.tile(offsets == 0, (len(arms.means), 1)).astype(float)  # [kind, point]
    centre, spacing = np.zeros((len(arms.means), 1)), np.ones((len(arms.means), 1))
    n, regret, pulls = 0, 0.0, 0.0
    while len(arms.means) and n < horizon:
        stride = induction.stride_after(n, horizon, resolution)
        miss_rates, held = arms.miss_rates(n, stride), arms.shares * chances.sum(axis=1)
        regret += stride * held @ (miss_rates - (1 - arms.top))
        pulls += stride * held.sum()
        n += stride

        # To add binomial misses, and to move the centre, is to multiply the Fourier transform.
        average_rates = arms.miss_rates(0, n)[:, None]
        move = np.rint(n * average_rates) - centre
        angles = 2j * np.pi * np.fft.rfftfreq(width) / spacing
        of_one_pull = 1 + miss_rates[:, None] * np.expm1(-angles)
        factor = of_one_pull**stride * np.exp(angles * move)
        chances, centre = np.fft.irfft(np.fft.rfft(chances) * factor), centre + move

        # A kind that outgrows its points keeps every other one.
        outgrown = (_reach(n, average_rates) > spacing * width / 2).ravel()
        every_other = chances[outgrown][:, 2 * offsets]
        was_covered = abs(offsets) < width / 4
        chances[outgrown] = np.where(was_covered, 2 * every_other, 0)
        spacing[outgrown] *= 2

        d = centre + spacing * offsets - arms.misses_at_no_gap(n)
        chances[d > rule.at(n)] = 0
        live = chances.sum(axis=1) > _NEVER
        arms = arms._replace(means=arms.means[live], shares=arms.shares[live])
        chances, centre, spacing = chances[live], centre[live], spacing[live]
    return float(regret / pulls)


@functools.lru_cache(1024)
def solve(rho: float, horizon: float, gaps: Gaps, resolution: float) -> Solution:
    """The boundary under Bernoulli rewards, and its own rate."""
    lattice_up_to = functools.partial(_lattice, rho, horizon, gaps)
    rule = induction.solve(rho, horizon, gaps, lattice_up_to, resolution)
    arms = _Arms.of(rho, gaps, rule.rate)
    return rule._replace(rate=_rate_of_rule(arms, horizon, rule, resolution))
