"""When to leave an arm, solved by backward induction. Host-side NumPy.

After n pulls, d is the sum of best - reward with the known rotting taken out. Given the arm's gap
g, it is normal with mean ng. If every pull of a fresh arm is worth λ in the long run, the present
arm is worth

    V_n(d) = max(0, λ - E[g | n, d] - ϱn + E V_{n+1}(d')),

and λ* makes a fresh arm worth zero, its first pull being forced. The induction measures gaps from
the least one, in units of the noise.
"""

import functools
import itertools
import math
import threading
from typing import Any, NamedTuple

import numpy as np

from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks
from jaxrot.noise import Gaussian
from jaxrot.optimum.gaps import UNIFORM, Gaps, Prior
from jaxrot.rotting import Constant

MIN_RHO = 1e-6
LEAST_RHO = float(np.float32(MIN_RHO))  # float32 makes it a little less, which will do
_GRID_SIGMAS = 5.5  # standard deviations that a grid covers
# The induction ends once an arm's mean is known to within λ over this. From there on, the solver
# treats the mean as known exactly.
_SHARP = 100
# -ζ(½)/√(2π): a boundary that is checked every m steps lies this many √m inside a continuous one
# (Chernoff's correction for discrete time).
_OVERSHOOT = 0.5826


class Solution(NamedTuple):
    """Leave after `pulls` pulls if d is above `boundary`."""

    rate: float
    pulls: np.ndarray
    boundary: np.ndarray


class _Stage(NamedTuple):
    """Pull `stride` more times from `n` pulls, and land on the next stage's grid."""

    n: int
    stride: int
    d: np.ndarray
    cost: np.ndarray
    targets: np.ndarray
    chances: np.ndarray


class _Lattice(NamedTuple):
    """The problem for every λ up to a ceiling."""

    unit: float
    rho: float
    stages: list[_Stage]
    last_gap: np.ndarray  # on the last grid, with its rotting; nothing more is learnt from there


def _lattice(rho: float, prior: Prior, unit: float, ceiling: float, resolution: float) -> _Lattice:
    """Strides and grids coarsen as n grows."""
    rho, ceiling, counts = rho / unit, ceiling / unit, [0, 1]
    while counts[-1] * rho <= ceiling and counts[-1] ** 0.5 * ceiling < _SHARP * resolution:
        counts.append(counts[-1] + max(1, int(counts[-1] * 0.01 / resolution)))

    stages, d, gap = [], np.zeros(1), np.full(1, prior.mean)
    for n, after in itertools.pairwise(counts):
        stride, root = after - n, math.sqrt(after)
        spacing = math.sqrt(stride) / (2 * resolution) * min(1, 0.3 + after / 20)
        lowest = -_GRID_SIGMAS * root
        grid = np.arange(lowest, after * ceiling + _GRID_SIGMAS * root, spacing)

        # The chance of a move is a normal density, tilted by the evidence at its end.
        drift, doubt = (stride * gap, 0.5) if n else (prior.top / 2, prior.top / 2)
        half = math.ceil((_GRID_SIGMAS + doubt) * math.sqrt(stride) / spacing)
        centre: Any = np.rint((d + drift - lowest) / spacing).astype(np.int32)
        targets = centre[:, None] + np.arange(-half, half + 1, dtype=np.int32)
        first = targets.min()
        points = lowest + spacing * np.arange(first, targets.max() + 1)
        moves = points[targets - first] - d[:, None]
        log_chances = prior.posterior(after, points)[1][targets - first] - moves**2 / (2 * stride)
        chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)

        cost = stride * (gap + rho * (n + (stride - 1) / 2))
        stages.append(_Stage(n=n, stride=stride, d=d, cost=cost, targets=targets, chances=chances))
        d, gap = grid, prior.posterior(after, grid)[0]
    return _Lattice(unit=unit, rho=rho, stages=stages, last_gap=gap + rho * counts[-1])


def _known(margin: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """The value and the pulls of an arm that is known to be `margin` better than λ."""
    pulls = np.ceil(np.maximum(margin, 0) / rho)
    return pulls * (margin - rho * (pulls - 1) / 2), pulls


def _induct(lattice: _Lattice, rate: float) -> tuple[float, float, np.ndarray]:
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
        shift = _OVERSHOOT * (math.sqrt(stage.stride) - 1)
        boundary.append(np.interp(0, -staying, stage.d) + shift)
    unit = lattice.unit
    return float(staying[0]) * unit, float(staying_pulls[0]), np.array(boundary[::-1]) * unit


def _bracket(rho: float, gaps: Gaps, scale: float, resolution: float) -> tuple[float, _Lattice]:
    """A ceiling a little above λ*, less the least gap, and its lattice."""
    excess = gaps.excess
    mean, ceiling = float(excess @ gaps.shares), rho

    def value_without_noise(rate: float) -> float:
        return rate - mean + _known(rate - excess - rho, rho)[0] @ gaps.shares

    while value_without_noise(ceiling) < 0:
        ceiling *= 1.1
    while True:
        ceiling = min(1.5 * ceiling, mean)  # always a fresh arm loses the mean
        unit = max(scale, ceiling / (_SHARP * resolution)) or 1
        prior = Prior.of(gaps, unit, hopeless=ceiling / unit + 4 * _GRID_SIGMAS)
        lattice = _lattice(rho, prior, unit, ceiling, resolution)
        if ceiling == mean or _induct(lattice, ceiling)[0] >= 0:
            return ceiling, lattice


@functools.lru_cache(1024)
def _solve(rho: float, gaps: Gaps, scale: float, resolution: float) -> Solution:
    if (gaps, scale) == (UNIFORM, 1):  # saved runs depend on every bit of this boundary
        least, rate = 0.0, min(0.5, 4.5 * rho ** (1 / 3))
        lattice = _lattice(rho, Prior(), scale, rate, resolution)
    else:
        least, (rate, lattice) = gaps.values[0], _bracket(rho, gaps, scale, resolution)
    # The value is convex in λ, and its slope is the expected pulls: Newton's method converges.
    while True:
        value, pulls, boundary = _induct(lattice, rate)
        rate -= value / pulls
        if abs(value / pulls) <= 1e-6 * rate:
            break
    counts = np.array([stage.n for stage in lattice.stages])
    if (known := counts[-1] + lattice.stages[-1].stride) * rho < rate:
        later = np.geomspace(known, rate / rho, 1000)
        counts, boundary = (
            np.append(counts, later),
            np.append(boundary, later * (rate - rho * later)),
        )
    return Solution(rate=rate + least, pulls=counts, boundary=boundary + least * counts)


_lock = threading.Lock()


def check_rho(name: str, rho: float) -> None:
    """Require a ϱ in the solver's range."""
    if not (np.ndim(rho) == 0 and rho == LEAST_RHO):
        checks.number(name, rho, MIN_RHO, 1)


def _check_type(needs: str, kind: str, part: Any, wanted: Any) -> None:
    """A subclass may behave in any way, so it will not do."""
    if isinstance(part, type):
        checks.instance(kind, part, wanted)
    if type(part) is not wanted:
        raise ValueError(f"{needs} {wanted.name} {kind}, got {getattr(part, 'name', part)}")


def check_noise(needs: str, noise: Any) -> None:
    """Require noise that the solver covers. `needs` begins the error."""
    _check_type(needs, "noise", noise, Gaussian)
    if not is_traced(noise.scale) and noise.scale == 0:
        raise ValueError(f"{needs} gaussian noise of a scale above 0, got gaussian(scale=0)")


def check_parts(needs: str, rotting: Any, noise: Any) -> None:
    """Require rotting that it covers, too."""
    _check_type(needs, "rotting", rotting, Constant)
    check_noise(needs, noise)


def solve(rho: float, gaps: Gaps = UNIFORM, scale: float = 1, resolution: float = 1) -> Solution:
    """The solution for this ϱ, these gaps and this scale of noise, cached."""
    check_rho("rho", rho)
    checks.number("resolution", resolution, 0.5, 2)
    with _lock:  # threads that want the same solution work it out once
        return _solve(float(np.float32(rho)), gaps, float(scale), float(resolution))
