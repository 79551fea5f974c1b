"""The backward induction that says when to leave an arm, whatever the noise. Host-side NumPy.

After n pulls, d is the sum of best - reward with the known rotting taken out, and g is the arm's
gap. If every pull of a fresh arm is worth λ in the long run, the present arm is worth

    V_n(d) = max(0, λ - E[g | n, d] - ϱn + E V_{n+1}(d')),

and λ* makes a fresh arm worth zero, its first pull being forced. Each kind of noise lays out the
states (n, d) as a `Lattice`. Here, gaps and rates are measured from the least gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrot.optimum.gaps import Gaps

GRID_SIGMAS = 5.5  # standard deviations that a grid covers
# The induction ends once an arm's mean is known to within λ over this. From there on, the solver
# treats the mean as known exactly.
SHARP = 100


class Solution(NamedTuple):
    """Leave after `pulls` pulls if d is above `boundary`."""

    rate: float
    pulls: np.ndarray
    boundary: np.ndarray

    def shifted(self, least_gap: float) -> "Solution":
        """The solution with gaps measured from the best mean."""
        return self._replace(
            rate=self.rate + least_gap, boundary=self.boundary + least_gap * self.pulls
        )


class Stage(NamedTuple):
    """Pull `stride` more times from `n` pulls, and land on the next stage's grid."""

    n: int
    stride: int
    d: np.ndarray  # this stage's grid, in rising order
    cost: np.ndarray  # the expected regret of the stride, from each point
    targets: np.ndarray  # [point, move]: a place in the next grid, or beyond one of its ends
    chances: np.ndarray  # [point, move]
    overshoot: float = 0  # how much further out the boundary lies, if it is checked at every pull


class Lattice(NamedTuple):
    """The problem for every λ up to a ceiling. All its rewards are in multiples of `unit`."""

    unit: float
    rho: float
    stages: list[Stage]
    last_gap: np.ndarray  # on the last grid, with its rotting; nothing more is learnt from there


def stride_after(n: int, resolution: float) -> int:
    """How many pulls lie between the stage at `n` and the next."""
    return max(1, int(n * 0.01 / resolution))


def stage_counts(rho: float, ceiling: float, resolution: float) -> list[int]:
    """The n of each stage, and of the last grid. `rho` and `ceiling` are in units of the noise."""
    counts = [0, 1]
    while counts[-1] * rho <= ceiling and counts[-1] ** 0.5 * ceiling < SHARP * resolution:
        counts.append(counts[-1] + stride_after(counts[-1], resolution))
    return counts


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Chances that add up to 1 in each row."""
    chances = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True)


def _known(margin: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """The value and the pulls of an arm that is known to be `margin` better than λ."""
    pulls = np.ceil(np.maximum(margin, 0) / rho)
    return pulls * (margin - rho * (pulls - 1) / 2), pulls


def _induct(lattice: Lattice, rate: float) -> tuple[float, float, np.ndarray]:
    """A fresh arm's value at λ = `rate`, its expected pulls, and the boundary at each stage."""
    rate, boundary = rate / lattice.unit, []
    value, pulls = _known(rate - lattice.last_gap, lattice.rho)
    for stage in reversed(lattice.stages):
        value[-1] = pulls[-1] = 0  # the top of a grid stands for all that is worse
        later, later_pulls = (
            np.einsum("ij,ij->i", stage.chances, x.take(stage.targets, mode="clip"))
            for x in (value, pulls)
        )
        staying, staying_pulls = (
            stage.stride * rate - stage.cost + later,
            stage.stride + later_pulls,
        )
        value, pulls = np.maximum(staying, 0), np.where(staying > 0, staying_pulls, 0)
        boundary.append(np.interp(0, -staying, stage.d) + stage.overshoot)
    unit = lattice.unit
    return float(staying[0]) * unit, float(staying_pulls[0]), np.array(boundary[::-1]) * unit


def bracket(
    rho: float, gaps: Gaps, lattice_up_to: Callable[[float], Lattice]
) -> tuple[float, Lattice]:
    """A ceiling a little above λ*, and its lattice."""
    excess = gaps.excess
    mean, ceiling = float(excess @ gaps.shares), rho

    def value_without_noise(rate: float) -> float:
        return rate - mean + _known(rate - excess - rho, rho)[0] @ gaps.shares

    while value_without_noise(ceiling) < 0:
        ceiling *= 1.1
    while True:
        ceiling = min(1.5 * ceiling, mean)  # always a fresh arm loses the mean
        lattice = lattice_up_to(ceiling)
        if ceiling == mean or _induct(lattice, ceiling)[0] >= 0:
            return ceiling, lattice


def solve(rho: float, ceiling: float, lattice: Lattice) -> Solution:
    """The λ at which a fresh arm is worth zero on this lattice, and its boundary."""
    rate = ceiling
    # The value is convex in λ, and its slope is the expected pulls: Newton's method converges.
    while True:
        value, pulls, boundary = _induct(lattice, rate)
        rate -= value / pulls
        if abs(value / pulls) <= 1e-6 * abs(rate):  # rounding can take a rate of 0 below it
            break
    counts = np.array([stage.n for stage in lattice.stages])
    if (known := counts[-1] + lattice.stages[-1].stride) * rho < rate:
        later = np.geomspace(known, rate / rho, 1000)
        counts, boundary = (
            np.append(counts, later),
            np.append(boundary, later * (rate - rho * later)),
        )
    return Solution(rate=rate, pulls=counts, boundary=boundary)
