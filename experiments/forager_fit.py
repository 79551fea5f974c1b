"""Fit Forager's weights, by CMA-ES, to the mean of log regret over random environments.

python experiments/forager_fit.py [default] [clicks] [--key N] [--generations N]

It fits the weights of `Forager()` and those of `Forager.for_clicks()`, or the set that you name.
Needs the `cmaes` package, and about 8 minutes on two cores. Every generation meets 64 new
environments with constant rotting, and none needs its λ_T. To use a fit of your own, pass it as
`Forager(weights=...)`.

The rule has no unit, so measure your own ϱ and noise in twice the mean gap of your arms to see if
they are in the ranges below.

Both sets came from this script, on x86-64 CPUs under JAX 0.12. A last bit can lead the search to
other weights. On an AMD EPYC with AVX-512, it gives the set for clicks to three places. In place of
the other, it finds one whose regret is the same to within 0.3%.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import cmaes
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln
from scipy.stats import qmc

import jaxrot
from jaxrot.policies.forager import FITTED

HORIZON, POPULATION, BATCH = 2**18, 16, 32

# The search is in features that are centred and scaled, so that its coordinates are alike.
CENTRES, SPREADS = np.array([1.0, 0.0, 4.0, 2.5]), np.array([1.5, 1.5, 3.0, 2.0])
FIRST_GUESS = np.array([[0.2, 0, 0, 0, 0], [-0.4, -0.6, 0.7, 0, 0], [1.1, 0, 0, -0.2, 0]])


class Kumaraswamy(jaxrot.reservoirs.Reservoir):
    """Gaps with P(gap < x) = 1 - (1 - x^a)^b, times `scale`.

    With b = 1 they are β-regular. With a and b both large, good arms are rare.
    """

    a: float
    b: float
    scale: float

    def quantile(self, u):
        gap = jnp.exp(jnp.log(1 - jnp.exp(jnp.log(u) / self.b)) / self.a)
        return 1 - self.scale * gap


class FewGoodArms(jaxrot.reservoirs.Reservoir):
    """Click rates, of which a share s = `top_share` is at `top`. The rest fall towards `floor`.

    They fall as (x⁻ᵖ - 1)/(s⁻ᵖ - 1), where x is the share of arms that are better.
    """

    top: float
    top_share: float
    power: float
    floor: float

    def quantile(self, u):
        better = jnp.maximum(1 - u, self.top_share)
        height, full_height = (
            jnp.expm1(-self.power * jnp.log(x)) for x in (better, self.top_share)
        )
        return self.floor + (self.top - self.floor) * height / full_height

    def best(self):
        return self.top


def log_uniform(u, low, high):
    return low * (high / low) ** u


def gaussian_environment(place):
    """Make the environment at a place in the unit cube. Its mean gap is ½, and half have b = 1."""
    for_rho, for_noise, for_a, for_b = place[:4]
    a, b = log_uniform(for_a, 0.4, 8), jnp.maximum(log_uniform(for_b, 1 / 30, 30), 1)
    mean_gap = b * jnp.exp(betaln(1 + 1 / a, b))
    return jaxrot.Env(
        rho=log_uniform(for_rho, 3e-6, 0.1),
        reservoir=Kumaraswamy(a=a, b=b, scale=0.5 / mean_gap),
        noise=jaxrot.noise.Gaussian(log_uniform(for_noise, 0.05, 5)),
    )


def click_environment(place):
    """Make the environment with Bernoulli rewards at a place in the unit cube."""
    for_rho, for_top, for_share, for_power, for_floor = place
    top = log_uniform(for_top, 0.03, 1)
    return jaxrot.Env(
        rho=log_uniform(for_rho, 3e-5, 3e-2) * top**2,
        reservoir=FewGoodArms(
            top=top,
            top_share=log_uniform(for_share, 0.001, 0.03),
            power=2 * for_power - 0.8,
            floor=0.3 * for_floor * top,
        ),
        noise=jaxrot.noise.Bernoulli(),
    )


class Search(NamedTuple):
    start: np.ndarray  # the weights, in three rows
    generations: int
    batches: tuple[Callable, ...]  # what makes the environments, for each batch of a generation
    dimensions: int  # of the cube that they take their places from


SEARCHES = {
    "default": Search(
        start=FIRST_GUESS,
        generations=120,
        batches=(gaussian_environment, gaussian_environment),
        dimensions=4,
    ),
    # A fit on clicks alone does badly where good arms are common.
    "clicks": Search(
        start=np.reshape(FITTED, (3, 5)),
        generations=100,
        batches=(gaussian_environment, click_environment),
        dimensions=5,
    ),
}


def as_weights(point, start):
    """Turn a point of the search into weights. The origin gives `start`."""
    rows = point.reshape(3, 5)
    slopes = rows[:, 1:] / SPREADS
    return (start + np.column_stack([rows[:, 0] - slopes @ CENTRES, slopes])).ravel()


@functools.partial(jax.jit, static_argnames="environment")
def log_regrets(population, environment, places, keys):
    """[candidate, environment]. All candidates meet the same bandits."""

    def one(weights, place, key):
        run = jaxrot.simulate(key, jaxrot.Forager(weights), environment(place), HORIZON)
        return jnp.log(run.regret)

    return jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, None))(population, places, keys)


def mean_log_regrets(pool, population, batches, places, keys):
    """Score each candidate over all the batches of environments."""

    def of_batch(environment, its_places, its_keys):
        return np.asarray(log_regrets(population, environment, its_places, its_keys))

    return np.hstack(list(pool.map(of_batch, batches, places, keys))).mean(axis=1)


def fit(key, search):
    """The weights, from the search's centre averaged over the last quarter of its generations."""
    cma_key, runs_key = jax.random.split(key)
    cma_seed, cube_seed = jax.random.bits(cma_key, (2,)).tolist()
    cma = cmaes.CMA(np.zeros(search.start.size), 0.15, seed=cma_seed, population_size=POPULATION)
    cube = qmc.Sobol(search.dimensions, seed=cube_seed)  # each draw covers the ranges evenly
    shape, centres = (len(search.batches), BATCH), []
    with ThreadPoolExecutor(len(search.batches)) as pool:
        for generation in range(1, search.generations + 1):
            points = [cma.ask() for _ in range(POPULATION)]
            population = np.array([as_weights(point, search.start) for point in points])
            places = cube.random(np.prod(shape)).reshape(*shape, search.dimensions)
            keys = jax.random.split(jax.random.fold_in(runs_key, generation), shape)
            scores = mean_log_regrets(pool, population, search.batches, places, keys)
            cma.tell(list(zip(points, scores.tolist(), strict=True)))
            centres.append(cma.mean.copy())
            print(f"generation {generation} of {search.generations}", file=sys.stderr)
    last_quarter = centres[-max(1, search.generations // 4) :]
    return as_weights(np.mean(last_quarter, axis=0), search.start)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"any of {', '.join(SEARCHES)}; by default both")
    parser.add_argument("--key", type=int, default=1)
    parser.add_argument("--generations", type=int)
    options = parser.parse_args()
    if unknown := set(options.sets) - set(SEARCHES):
        parser.error(f"there is no set of weights called {unknown.pop()!r}")
    for name in options.sets or SEARCHES:
        search = SEARCHES[name]
        search = search._replace(generations=options.generations or search.generations)
        print(name, fit(jax.random.key(options.key), search).round(3).tolist(), flush=True)
