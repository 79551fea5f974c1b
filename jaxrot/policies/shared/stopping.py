"""When to leave an arm, solved by backward induction. Host-side NumPy.

After n pulls, d is the sum of 1 - reward with the known rotting taken out. The arm's gap g is
uniform on [0, 1] beforehand, so its posterior is normal with mean d/n and variance 1/n, cut to
[0, 1]. If every pull of a fresh arm is worth λ in the long run, the present arm is worth

    V_n(d) = max(0, λ - E[g | n, d] - ϱn + E V_{n+1}(d')),

and λ* makes a fresh arm worth zero, its first pull being forced.
"""

import functools
import itertools
import math
import threading
from typing import Any, NamedTuple

import numpy as np

from jaxrot.core import checks
from jaxrot.core.descriptions import differences
from jaxrot.env import PARTS, Env

MIN_RHO = 1e-6
_PAPERS_ENV = Env()
_GRID_SIGMAS = 5.5  # standard deviations that a grid covers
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


def _posterior(n: int, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E[g | n, d], and the logarithm of ∫ exp(gd - ng²/2) dg, up to a constant."""
    from scipy.special import ndtr  # slow to load

    a, b = -d / math.sqrt(n), (n - d) / math.sqrt(n)
    mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
    shift = (np.exp(-a * a / 2) - np.exp(-b * b / 2)) / (math.sqrt(2 * math.pi * n) * mass)
    return d / n + shift, a * a / 2 + np.log(mass)


def _stages(rho: float, ceiling: float, resolution: float) -> list[_Stage]:
    """The problem for every λ up to `ceiling`. Strides and grids coarsen as n grows."""
    counts = [0, 1]
    while counts[-1] * rho <= ceiling:
        counts.append(counts[-1] + max(1, int(counts[-1] * 0.01 / resolution)))

    stages, d = [], np.zeros(1)
    for n, after in itertools.pairwise(counts):
        stride, root = after - n, math.sqrt(after)
        spacing = math.sqrt(stride) / (2 * resolution) * min(1, 0.3 + after / 20)
        lowest = -_GRID_SIGMAS * root
        grid = np.arange(lowest, after * ceiling + _GRID_SIGMAS * root, spacing)
        gap = _posterior(n, d)[0] if n else np.full(1, 0.5)

        # The chance of a move is a normal density, tilted by the evidence at its end.
        half = math.ceil((_GRID_SIGMAS + 0.5) * math.sqrt(stride) / spacing)
        centre = np.rint((d + stride * gap - lowest) / spacing).astype(np.int32)
        targets = centre[:, None] + np.arange(-half, half + 1, dtype=np.int32)
        first = targets.min()
        points = lowest + spacing * np.arange(first, targets.max() + 1)
        moves = points[targets - first] - d[:, None]
        log_chances = _posterior(after, points)[1][targets - first] - moves**2 / (2 * stride)
        chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)

        cost = stride * (gap + rho * (n + (stride - 1) / 2))
        stages.append(_Stage(n, stride, d, cost, targets, chances))
        d = grid
    return stages


def _induct(stages: list[_Stage], rate: float) -> tuple[float, float, np.ndarray]:
    """A fresh arm's value at λ = `rate`, its expected pulls, and the boundary at each stage."""
    value, pulls, boundary = np.zeros(1), np.zeros(1), []
    for stage in reversed(stages):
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
    return float(staying[0]), float(staying_pulls[0]), np.array(boundary[::-1])


@functools.lru_cache(1024)
def _solve(rho: float, resolution: float) -> Solution:
    rate = min(0.5, 4.5 * rho ** (1 / 3))  # above λ* throughout the supported range
    stages = _stages(rho, rate, resolution)
    # The value is convex in λ, and its slope is the expected pulls: Newton's method converges.
    while True:
        value, pulls, boundary = _induct(stages, rate)
        rate -= value / pulls
        if abs(value / pulls) < 1e-6 * rate:
            return Solution(rate, np.array([stage.n for stage in stages]), boundary)


_lock = threading.Lock()


def check_rho(name: str, rho: float) -> None:
    """Require a ϱ in the solver's range. In float32, its lower end is a little below 1e-6."""
    if not (np.ndim(rho) == 0 and rho == float(np.float32(MIN_RHO))):
        checks.number(name, rho, MIN_RHO, 1)


def parts_unlike_the_paper(described: dict[str, Any]) -> list[str]:
    """Which of an environment's `describe_parts` are not the 2022 paper's, which this solves."""
    return [
        name
        for name in PARTS
        if "code" in described[name]
        or differences(name, described[name], getattr(_PAPERS_ENV, name))
    ]


def solve(rho: float, resolution: float = 1.0) -> Solution:
    """The solution for this ϱ, cached."""
    check_rho("rho", rho)
    checks.number("resolution", resolution, 0.5, 2)
    with _lock:  # threads that want the same solution work it out once
        return _solve(float(np.float32(rho)), float(resolution))
