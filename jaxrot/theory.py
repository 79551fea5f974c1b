"""What the theorems say, the lowest possible regret, and the exponents that results show.

The theorems (Kim, Vojnović and Yun, ICML 2022) give orders of growth. They leave out constants
and logarithms, which are large at practical sizes, so compare slopes with them and not values.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list
from jaxrot.measures import REGRET
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.reservoirs import Reservoir, Uniform
from jaxrot.results.results import Columns, Results

__all__ = [
    "aucb_tp_order",
    "boundary",
    "lower_bound_order",
    "optimal_rate",
    "slopes",
    "ucb_tp_order",
]


def _checked(name: str, values: ArrayLike, low: float, high: float = np.inf) -> np.ndarray:
    return checks.vector(name, np.ravel(values), low, high).reshape(np.shape(values))


def _order(rho: ArrayLike, horizon: ArrayLike, exponent: float) -> Any:
    steps = _checked("horizon", horizon, 1)
    return np.maximum(np.cbrt(_checked("rho", rho, 0, 1)) * steps, steps**exponent)


def lower_bound_order(rho: ArrayLike, horizon: ArrayLike) -> Any:
    """max(ϱ^⅓ T, √T): no policy's worst-case regret grows more slowly.

    Examples:
        >>> from jaxrot import theory
        >>> print(theory.lower_bound_order([0, 1e-3], horizon=1e6).round())
        [  1000. 100000.]

    References:
        Kim, Vojnović and Yun, [Rotting Infinitely Many-Armed Bandits](
        https://arxiv.org/abs/2201.12975), ICML 2022.
    """
    return _order(rho, horizon, 0.5)


def ucb_tp_order(rho: ArrayLike, horizon: ArrayLike) -> Any:
    """max(ϱ^⅓ T, √T): UCB-TP meets the lower bound, up to logarithms.

    Examples:
        >>> from jaxrot import theory
        >>> print(theory.ucb_tp_order(1e-3, horizon=[1e4, 1e6]).round())
        [  1000. 100000.]

    References:
        Kim, Vojnović and Yun, [Rotting Infinitely Many-Armed Bandits](
        https://arxiv.org/abs/2201.12975), ICML 2022.
    """
    return lower_bound_order(rho, horizon)


def aucb_tp_order(rho: ArrayLike, horizon: ArrayLike) -> Any:
    """max(ϱ^⅓ T, T^¾): AUCB-TP's regret, up to logarithms.

    Examples:
        >>> from jaxrot import theory
        >>> print(theory.aucb_tp_order([0, 0.008], horizon=1e4).round())
        [1000. 2000.]

    References:
        Kim, Vojnović and Yun, [Rotting Infinitely Many-Armed Bandits](
        https://arxiv.org/abs/2201.12975), ICML 2022.
    """
    return _order(rho, horizon, 0.75)


def boundary(horizon: ArrayLike) -> Any:
    """ϱ = T^(-3/2). Below it, rotting does not change the order of regret.

    Examples:
        >>> from jaxrot import theory
        >>> print(theory.boundary([100, 1e4]))
        [1.e-03 1.e-06]

    References:
        Kim, Vojnović and Yun, [Rotting Infinitely Many-Armed Bandits](
        https://arxiv.org/abs/2201.12975), ICML 2022.
    """
    return _checked("horizon", horizon, 1) ** -1.5


def optimal_rate(
    rho: float,
    resolution: float = 1.0,
    *,
    horizon: float | None = None,
    reservoir: Reservoir | None = None,
    noise: Gaussian | Bernoulli | None = None,
) -> float:
    """λ_T: under constant rotting, no policy's expected regret in T pulls is below T·λ_T.

    After n pulls, let d be the sum of best - reward with the known rotting taken out, and g the gap
    from the arm's initial mean to the best. If fresh arms lose λ per pull, this arm is worth

        V_n(d) = max(0, λ - E[g | n, d] - ϱn + E V_{n+1}(d')), and V_T = 0.

    λ_T is the λ at which a fresh arm is worth zero, its first pull being forced. As T grows, it
    falls to λ*, the lowest regret per pull in the long run.

    Under Bernoulli rewards, d tells how many clicks an arm has had, but not their order. With
    rotting, a policy that uses the order could lose a little less, such as 1%.

    Args:
        rho: the constant rotting ϱ, from 0 to 1. For λ*, it must be at least 10⁻⁶.
        resolution: from 0.5 to 2. It divides the solver's grid spacing and its strides.
        horizon: T. Without it, the result is λ*.
        reservoir: any, your own too. By default the uniform one.
        noise: Gaussian with a scale above 0, or Bernoulli. By default Gaussian with the scale 1.

    Examples:
        >>> from jaxrot import noise, reservoirs, theory
        >>> print(f"{theory.optimal_rate(1e-3, horizon=100):.4f} {theory.optimal_rate(1e-3):.4f}")
        0.2604 0.2489
        >>> print(f"{theory.optimal_rate(1e-3, reservoir=reservoirs.BetaRegular(2)):.3f}")
        0.410
        >>> print(f"{theory.optimal_rate(0, horizon=1e4, noise=noise.Bernoulli()):.3f}")
        0.015
    """
    reservoir = Uniform() if reservoir is None else reservoir
    noise = Gaussian() if noise is None else noise
    checks.instance("reservoir", reservoir, Reservoir)
    stopping.check_noise("optimal_rate needs", noise)
    pulls = math.inf if horizon is None else checks.whole("horizon", horizon)
    return stopping.solve(rho, pulls, Gaps.of(reservoir), noise, resolution).rate


def slopes(
    results: Results, against: str | list[str], level: float = 0.95, *, measure: str = REGRET
) -> Columns:
    """The exponents that results show: the least-squares slope in

        log(mean regret) = slope · log(x) + constant.

    There is one row for each line of a plot against x, but for the level ones. Each mean is over
    all the seeds that its point has, and a mean of 0 or less makes the slope NaN. Intervals come
    from Student's t and a jackknife that leaves out whole seeds, because all runs of one seed share
    their arms and noise. They are NaN if a point has one seed, or owes a positive mean to one.

    Args:
        results: with two or more positive values of x.
        against: x, which is "rho", "horizon", or a parameter of `summary(parameters=True)`. In a
            list, the first name is x, and the others are what moves with it.
        level: the intervals' confidence.
        measure: "arms_drawn" or one of the sweep's measures, in place of the regret.

    Examples:
        >>> import jaxrot
        >>> results = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=[1e3, 1e4, 1e5])
        >>> print(jaxrot.theory.slopes(results, "horizon")["slope"].round(1))  # linear regret
        [1.]
    """
    from jaxrot.results import lines, tables

    names = as_list("against", against)
    points = lines.against(names, results._table(measure))
    points = points[(points["x"] > 0) & ~points["is_level"]]
    points = points[points["line"].duplicated(keep=False)]
    if points.empty:
        raise ValueError(f"a slope needs results at two or more positive values of {names[0]}")
    found = points.drop_duplicates("line")[["env", "policy", *lines.fixed_along(names)]]
    fits = [_fit(line["x"], line["seeds"], line["totals"]) for _, line in points.groupby("line")]
    slope, stderr, fewest_seeds = np.transpose(fits)
    half = tables.margin(stderr, fewest_seeds, level)
    counts = points.groupby("line").size().to_numpy()
    found = found.assign(points=counts, slope=slope, low=slope - half, high=slope + half)
    return tables.as_arrays(found.rename(columns={"rule": "rho"}), results._shows_env)


def _fit(x: Any, seeds: Any, totals: Any) -> tuple[float, float, int]:
    """Return the least-squares slope, its standard error, and the fewest seeds of any point.

    Each argument has an entry for each point.
    """
    all_seeds = np.unique(np.concatenate(list(seeds)))
    is_run = np.stack([np.isin(all_seeds, its_own) for its_own in seeds])  # [point, seed]
    padded: np.ndarray = np.zeros(is_run.shape)
    padded[is_run] = np.concatenate(list(totals))
    centred = np.log(list(x)) - np.log(list(x)).mean()
    weights = centred / np.sum(centred**2)

    def slope_of(means: np.ndarray) -> Any:
        return weights @ np.log(np.where(means > 0, means, np.nan))

    sums, counts = padded.sum(axis=1), is_run.sum(axis=1)
    stderr = np.nan
    if counts.min() > 1:
        without_each_seed = slope_of((sums[:, None] - padded) / (counts[:, None] - is_run))
        stderr = np.std(without_each_seed) * np.sqrt(len(all_seeds) - 1)
    return slope_of(sums / counts), stderr, int(counts.min())
