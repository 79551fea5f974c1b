"""The backward induction that says when to leave an arm, whatever the noise. Host-side NumPy.

After n pulls, d is the sum of best - reward with the known rotting taken out, and g is the arm's
gap. If every pull of a fresh arm is worth λ in the long run, the present arm is worth

    V_n(d) = max(0, λ - E[g | n, d] - ϱn + E V_{n+1}(d')),

and V_T = 0, since no arm can be pulled more than T times. λ_T makes a fresh arm worth zero, its
first pull being forced. With an infinite horizon it is λ*. Each kind of noise lays out the states
(n, d) as a `Lattice`. Here, gaps and rates are measured from the least gap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrot.optimum.gaps import Gaps

GRID_SIGMAS = 5.5  # standard deviations that a grid covers
_ROUGH = 0.5  # the resolution of the lattices that only find how large a finer one must be


class Solution(NamedTuple):
    """Leave after `pulls` pulls if d is above `boundary`."""

    rate: float
    pulls: np.ndarray
    boundary: np.ndarray

    def at(self, n: Any) -> Any:
        """The boundary after `n` pulls. Past its end, every arm is left."""
        return np.interp(n, self.pulls, self.boundary, right=-np.inf)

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
    pulls_left: float  # from there to the horizon


LatticeMaker = Callable[[float, float], Lattice]  # given the ceiling and the resolution


def stride_after(n: int, horizon: float, resolution: float) -> int:
    """How many pulls lie between the stage at `n` and the next."""
    return int(min(max(1, n * 0.01 / resolution), horizon - n))


def stage_counts(
    rho: float, horizon: float, ceiling: float, *, sharpness: float, resolution: float
) -> list[int]:
    """The n of each stage, and of the last grid. `rho` and `ceiling` are in units of the noise.

    Once a mean's standard error is down to `ceiling`/`sharpness`, it counts as known exactly.
    """
    counts = [0, 1]
    while (n := counts[-1]) < horizon:
        has_rotted, is_known = n * rho > ceiling, n**0.5 * ceiling >= sharpness * resolution
        if has_rotted or is_known:
            break
        counts.append(n + stride_after(n, horizon, resolution))
    return counts


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Chances that add up to 1 in each row."""
    chances = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True)


def pulls_to_rot(margin: Any, rho: float, most: float) -> Any:
    """How many pulls it takes for a mean to fall by `margin`, but at most `most`."""
    if rho == 0:
        return np.where(margin > 0, most, 0.0)
    return np.minimum(np.ceil(np.maximum(margin, 0) / rho), most)


def _known(margin: np.ndarray, rho: float, pulls_left: float) -> tuple[np.ndarray, np.ndarray]:
    """The value and the pulls of an arm that is known to be `margin` better than λ."""
    pulls = pulls_to_rot(margin, rho, most=pulls_left)
    return pulls * (margin - rho * (pulls - 1) / 2), pulls


class _FreshArm(NamedTuple):
    value: float
    expected_pulls: float
    boundary: np.ndarray  # at each stage


def _induct(lattice: Lattice, rate: float) -> _FreshArm:
    """Work back from the last grid to a fresh arm, at λ = `rate`."""
    rate, boundary = rate / lattice.unit, []
    value, pulls = _known(rate - lattice.last_gap, lattice.rho, lattice.pulls_left)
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
    return _FreshArm(
        value=float(staying[0]) * lattice.unit,
        expected_pulls=float(staying_pulls[0]),
        boundary=np.array(boundary[::-1]) * lattice.unit,
    )


def _rate_without_noise(rho: float, horizon: float, gaps: Gaps) -> float:
    """λ to within 10%, if one pull told an arm's mean. Noise can only raise it."""
    rate = max(rho, gaps.mean_excess / horizon)
    while True:
        kept, _ = _known(rate - gaps.excess - rho, rho, pulls_left=horizon - 1)
        if rate - gaps.mean_excess + kept @ gaps.shares >= 0:
            return rate
        rate *= 1.1


def _root(lattice: Lattice, rate: float) -> Solution:
    """The λ at which a fresh arm is worth zero on this lattice, from a first guess."""
    # The value is convex in λ, and its slope is the expected pulls: Newton's method converges.
    while True:
        fresh = _induct(lattice, rate)
        step = fresh.value / fresh.expected_pulls
        rate -= step
        if abs(step) <= 1e-6 * abs(rate):
            counts = np.array([stage.n for stage in lattice.stages])
            return Solution(rate=rate, pulls=counts, boundary=fresh.boundary)


def solve(
    rho: float, horizon: float, gaps: Gaps, lattice_up_to: LatticeMaker, resolution: float
) -> Solution:
    """λ and its boundary. The arms must not be all alike."""
    always_fresh = gaps.mean_excess  # the loss of a new arm at every step, which λ cannot pass
    ceiling = _rate_without_noise(rho, horizon, gaps)
    while True:
        ceiling = min(2 * ceiling, always_fresh)
        lattice = lattice_up_to(ceiling, _ROUGH)
        if ceiling == always_fresh or _induct(lattice, ceiling).value >= 0:
            break
    guess = _root(lattice, ceiling).rate
    # A lattice grows with its ceiling, so the fine one gets little room above the rough λ.
    lattice = lattice_up_to(min(1.2 * guess, always_fresh), resolution)
    solution = _root(lattice, guess)

    # Once its mean counts as known, an arm is held until it has rotted down to λ.
    known_from = lattice.stages[-1].n + lattice.stages[-1].stride
    longest_life = min(solution.rate / rho, horizon) if rho else horizon
    if known_from > longest_life:
        return solution
    later = np.geomspace(known_from, longest_life, 1000)
    return solution._replace(
        pulls=np.append(solution.pulls, later),
        boundary=np.append(solution.boundary, later * (solution.rate - rho * later)),
    )
