"""What the theorems say, the lowest possible regret, and the exponents that results show.

The theorems (Kim, Vojnović and Yun, ICML 2022) give orders of growth. They leave out constants
and logarithms, which are large at practical sizes, so compare slopes with them and not values.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrot.core import checks
from jaxrot.policies.shared import stopping
from jaxrot.results import stats
from jaxrot.results.results import Results, series_of
from jaxrot.results.tables import Columns, columns

__all__ = [
    "aucb_tp_order",
    "boundary",
    "lower_bound_order",
    "optimal_rate",
    "slopes",
    "ucb_tp_order",
]

_RESAMPLES = 2000


def _checked(name: str, values: ArrayLike, low: float, high: float = np.inf) -> np.ndarray:
    return checks.vector(name, np.ravel(values), low, high).reshape(np.shape(values))


def _order(rho: ArrayLike, horizon: ArrayLike, exponent: float) -> Any:
    steps = _checked("horizon", horizon, 1)
    return np.maximum(np.cbrt(_checked("rho", rho, 0, 1)) * steps, steps**exponent)


def lower_bound_order(rho: ArrayLike, horizon: ArrayLike) -> Any:
    """max(ϱ^⅓ T, √T): no policy's worst-case regret grows more slowly."""
    return _order(rho, horizon, 0.5)


def ucb_tp_order(rho: ArrayLike, horizon: ArrayLike) -> Any:
    """max(ϱ^⅓ T, √T): UCB-TP meets the lower bound, up to logarithms."""
    return lower_bound_order(rho, horizon)


def aucb_tp_order(rho: ArrayLike, horizon: ArrayLike) -> Any:
    """max(ϱ^⅓ T, T^¾): AUCB-TP's regret, up to logarithms."""
    return _order(rho, horizon, 0.75)


def boundary(horizon: ArrayLike) -> Any:
    """ϱ = T^(-3/2). Below it, rotting does not change the order of regret."""
    return _checked("horizon", horizon, 1) ** -1.5


def optimal_rate(rho: float, resolution: float = 1.0) -> float:
    """λ*, the lowest long-run regret per pull in the paper's environment, for ϱ from 10⁻⁶ to 1.

    `resolution`, from 0.5 to 2, divides the solver's grid spacing and its strides.
    """
    return stopping.solve(rho, resolution).rate


def slopes(results: Results, against: str, level: float = 0.95) -> Columns:
    """Fit log mean regret to the logarithm of "rho" or "horizon", with bootstrap intervals.

    There is one row for each policy and horizon, or for each policy and rule of rho. The
    bootstrap draws whole seeds, because all runs of one seed share their arms and noise.
    """
    if against not in ("rho", "horizon"):
        raise ValueError(f"against must be 'rho' or 'horizon', got {against!r}")
    stats.check_level(level)
    rows = []
    for line in series_of(results, against):
        if len(points := np.flatnonzero(line.x > 0)) > 1:
            shared = functools.reduce(np.intersect1d, [line.seeds[i] for i in points])
            regret = np.stack([line.regret[i][np.isin(line.seeds[i], shared)] for i in points])
            fit = _fit(np.log(line.x[points]), regret, level)
            rows.append((line.policy, *line.fixed.values(), len(points), *fit))
    if not rows:
        raise ValueError(f"a slope needs results at two or more positive values of {against}")
    other = "horizon" if against == "rho" else "rho"
    return columns(["policy", other, "points", "slope", "low", "high"], rows)


def _fit(x: np.ndarray, regret: np.ndarray, level: float) -> tuple[float, float, float]:
    """The least-squares slope and its percentile interval. `regret` is [point, seed]."""
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    seeds, generator = regret.shape[1], np.random.default_rng(0)

    def slope(sample: np.ndarray) -> float:
        return float(weights @ np.log(sample.mean(axis=1)))

    if seeds < 2:
        return slope(regret), np.nan, np.nan
    resampled = [slope(regret[:, generator.integers(seeds, size=seeds)]) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [(1 - level) / 2, (1 + level) / 2])
    return slope(regret), low, high
