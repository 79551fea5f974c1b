"""The induction under Gaussian noise: given the arm's gap g, d is normal with mean ng."""

import functools
import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrot.optimum import induction
from jaxrot.optimum.gaps import UNIFORM, Gaps
from jaxrot.optimum.induction import GRID_SIGMAS, Lattice, Solution, Stage

# -ζ(½)/√(2π): a boundary that is checked every m steps lies this many √m inside a continuous one
# (Chernoff's correction for discrete time).
_OVERSHOOT = 0.5826
# The induction ends once a mean's standard error is about λ/_SHARPNESS. Closer means are not told
# apart, so λ may come out too high by about one such error.
_SHARPNESS = 250


class _Posterior(NamedTuple):
    gap: np.ndarray  # E[g | n, d]
    log_evidence: np.ndarray  # the logarithm of E exp(gd - ng²/2), up to a constant


class Prior(NamedTuple):
    """The gap above the least one, in units of the noise. Without `values`, uniform on [0, 1]."""

    mean: float = 0.5
    top: float = 1.0
    values: np.ndarray | None = None
    log_shares: np.ndarray | None = None

    @classmethod
    def of(cls, gaps: Gaps, scale: float, ceiling: float) -> Self:
        """A hopeless arm is left after one pull, so just how poor it is counts only in `mean`."""
        excess, shares = gaps.kinds(ceiling)
        hopeless = ceiling / scale + 4 * GRID_SIGMAS
        values = np.minimum(excess / scale, hopeless)
        return cls(
            mean=gaps.mean_excess / scale,
            top=values.max(),
            values=values,
            log_shares=np.log(shares),
        )

    def posterior(self, n: int, d: np.ndarray) -> _Posterior:
        """What is known of an arm after `n` pulls, at each `d`."""
        if self.values is None:
            return _truncated_normal(n, d)
        exponents = d[:, None] * self.values + (self.log_shares - n * self.values**2 / 2)
        largest = exponents.max(axis=1)
        # Underflow is slow.
        weights = np.exp(np.maximum(exponents - largest[:, None], -100))
        total = weights.sum(axis=1)
        gap = np.einsum("ij,j->i", weights, self.values) / total
        return _Posterior(gap=gap, log_evidence=largest + np.log(total))


def _truncated_normal(n: int, d: np.ndarray) -> _Posterior:
    """The uniform prior's posterior is normal with mean d/n and variance 1/n, cut to [0, 1]."""
    from scipy.special import ndtr  # slow to load

    a, b = -d / math.sqrt(n), (n - d) / math.sqrt(n)
    mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
    shift = (np.exp(-a * a / 2) - np.exp(-b * b / 2)) / (math.sqrt(2 * math.pi * n) * mass)
    return _Posterior(gap=d / n + shift, log_evidence=a * a / 2 + np.log(mass))


def _lattice(
    rho: float, horizon: float, gaps: Gaps, scale: float, ceiling: float, resolution: float
) -> Lattice:
    """Strides and grids coarsen as n grows."""
    # Noise below the final standard error would only make the grids larger.
    unit = max(scale, ceiling / (_SHARPNESS * resolution))
    has_closed_form = gaps == UNIFORM and scale == 1
    prior = Prior() if has_closed_form else Prior.of(gaps, unit, ceiling)
    rho, ceiling = rho / unit, ceiling / unit
    counts = induction.stage_counts(
        rho, horizon, ceiling, sharpness=_SHARPNESS, resolution=resolution
    )
    stages, d, gap = [], np.zeros(1), np.full(1, prior.mean)
    for n, after in itertools.pairwise(counts):
        stride, root = after - n, math.sqrt(after)
        spacing = math.sqrt(stride) / (2 * resolution) * min(1, 0.3 + after / 20)
        lowest = -GRID_SIGMAS * root
        grid = np.arange(lowest, after * ceiling + GRID_SIGMAS * root, spacing)

        # The chance of a move is a normal density, tilted by the evidence at its end.
        drift, doubt = (stride * gap, 0.5) if n else (prior.top / 2, prior.top / 2)
        half = math.ceil((GRID_SIGMAS + doubt) * math.sqrt(stride) / spacing)
        centre: Any = np.rint((d + drift - lowest) / spacing).astype(np.int32)
        targets = centre[:, None] + np.arange(-half, half + 1, dtype=np.int32)
        first = targets.min()
        points = lowest + spacing * np.arange(first, targets.max() + 1)
        moves = points[targets - first] - d[:, None]
        log_evidence = prior.posterior(after, points).log_evidence
        log_chances = log_evidence[targets - first] - moves**2 / (2 * stride)

        stages.append(
            Stage(
                n=n,
                stride=stride,
                d=d,
                cost=stride * (gap + rho * (n + (stride - 1) / 2)),
                targets=targets,
                chances=induction.normalised(log_chances),
                overshoot=_OVERSHOOT * (math.sqrt(stride) - 1),
            )
        )
        d, gap = grid, prior.posterior(after, grid).gap
    return Lattice(
        unit=unit,
        rho=rho,
        stages=stages,
        last_gap=gap + rho * counts[-1],
        pulls_left=horizon - counts[-1],
    )


@functools.lru_cache(1024)
def solve(rho: float, horizon: float, gaps: Gaps, scale: float, resolution: float) -> Solution:
    """λ and its boundary, under noise with the standard deviation `scale`."""
    lattice_up_to = functools.partial(_lattice, rho, horizon, gaps, scale)
    return induction.solve(rho, horizon, gaps, lattice_up_to, resolution)
