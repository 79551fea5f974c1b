"""The best mean is the right one, and means that a run would get wrong are refused."""

from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import crossed, own_loop, pretend
from jax.scipy.special import ndtr, ndtri

import jaxrot
from jaxrot import AlwaysFresh, Env
from jaxrot.backend import draws
from jaxrot.noise import Bernoulli
from jaxrot.reservoirs import BetaRegular, Empirical, Reservoir, Uniform

KEY = jax.random.key(0)
TABLE = np.array([0.2, 0.3, 0.6])


class Own(Reservoir):
    function: Any = jaxrot.static(default=None)
    stated: Any = jaxrot.static(default=None)

    def quantile(self, u):
        return self.function(u)

    def best(self):
        return super().best() if self.stated is None else self.stated


class Scaled(Uniform):
    top: float = 0.1

    def quantile(self, u):
        return self.top * u


@pytest.mark.parametrize(
    ("quantile", "top"),
    [
        (lambda u: 0.1 * u, 0.1),
        (lambda u: 10 * u - 30, -20),
        (lambda u: 0.5 - (1 - u) ** 0.1, 0.5),  # far above the highest draw
        (lambda u: jnp.floor(10 * u) / 10, 0.9),
        (lambda u: jnp.take(TABLE, (3 * u).astype(int)), 0.6),
        (lambda u: 0.7 * (1 - u**0.25), 0.7),
        (lambda u: jnp.log(u), 0),
        (lambda u: 0.25, 0.25),
    ],
)
def test_the_best_mean_is_the_top_of_the_quantile_function(quantile, top):
    assert Own(quantile).best() == pytest.approx(top, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    "quantile",
    [
        lambda u: u * u,
        lambda u: 1 - (1 - u) ** 0.1,
        lambda u: 0.5 + 0.3 * ndtri(ndtr(-5 / 3) + u * (ndtr(5 / 3) - ndtr(-5 / 3))),
    ],
)
def test_a_top_of_one_is_exactly_one(quantile):
    assert Own(quantile).best() == 1


@pytest.mark.end_to_end
def test_regret_is_measured_from_that_top_with_traced_parameters_too():
    def both(top):
        env = Env(reservoir=Scaled(top))
        means = jaxrot.trace(KEY, AlwaysFresh(), env, 200).mean
        return jaxrot.simulate(KEY, AlwaysFresh(), env, 200).regret, jnp.sum(top - means)

    np.testing.assert_allclose(*jax.vmap(both)(jnp.array([0.1, 10])), rtol=1e-5)


@pytest.mark.end_to_end
def test_a_table_of_numpys_gives_its_top_within_the_users_loop():
    class Listed(Reservoir):
        table: np.ndarray

        def quantile(self, u):
            return self.table[(u * len(self.table)).astype(int)]

    env = Env(reservoir=Listed(TABLE))
    outcomes = jax.jit(lambda key: own_loop(key, AlwaysFresh(), env, 20).outcomes)(KEY)
    np.testing.assert_allclose(outcomes.mean + outcomes.regret, 0.6, rtol=1e-6)


class Remote(Executor):
    """To a sweep, a cluster."""

    def submit(self, function, *args):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *args)


CALLS = {
    "simulate": lambda env: jaxrot.simulate(KEY, AlwaysFresh(), env, 9),
    "jit": lambda env: jax.jit(lambda key: jaxrot.trace(key, AlwaysFresh(), env, 9))(KEY),
    "sweep": lambda env: pretend(AlwaysFresh(), env=env, horizon=9),
    "cluster": lambda env: jaxrot.sweep(AlwaysFresh(), env=env, horizon=9, executor=Remote()),
    "own loop": lambda env: env.init(KEY),
    "check_policy": lambda env: jaxrot.testing.check_policy(AlwaysFresh(), env),
}
REFUSED = [
    (Env(reservoir=Own(ndtri)), r"best\(\) of inf"),
    (Env(reservoir=Own(lambda u: -jnp.log(u))), r"best\(\) of inf"),
    (Env(reservoir=Own(lambda u: jnp.sqrt(u - 0.5))), "a mean that is not finite"),
    (Env(reservoir=Own(lambda u: 1.001 * u, 1)), r"up to 1\.001, above its best\(\) of 1,"),
    (Env(reservoir=Own(lambda u: 1.001e-4 * u, 1e-4)), r"above its best\(\) of 0\.0001"),
    (Env(reservoir=Scaled(10), noise=Bernoulli()), "at most 1, and Scaled has them from .* to 10"),
    (Env(reservoir=Own(lambda u: u - 0.5), noise=Bernoulli()), "at least 0 .* from -0.4999"),
    (Env(reservoir=Scaled(1e-6), noise=Bernoulli()), "0 or at least 1e-05, got 1e-06"),
    (Env(reservoir=Empirical([0, 5e-8]), noise=Bernoulli()), "0 or at least 1e-05"),
    (Env(reservoir=Empirical([1e6, 1e6 + 1])), "subtract a constant .* x64"),
    (Env(reservoir=Empirical([-1e9, -1e9 + 1])), "subtract a constant .* x64"),
    (Env(reservoir=Own(lambda u: 1e6 + u)), "subtract a constant .* x64"),
    (Env(reservoir=Own(lambda u: 1e9 + u)), "subtract a constant .* x64"),
]


@pytest.mark.parametrize(("case", "call"), crossed(REFUSED, CALLS))
def test_means_that_would_give_wrong_numbers_are_refused(case, call):
    env, message = case
    with pytest.raises(ValueError, match=message):
        CALLS[call](env)


@pytest.mark.parametrize(
    "env",
    [
        Env(reservoir=Own(ndtri, 6)),
        Env(reservoir=Empirical([1e6])),
        Env(reservoir=Empirical([0.3, 0.1 + 0.2])),
        Env(reservoir=Empirical([1000, 1001])),
        Env(reservoir=Empirical([0]), noise=Bernoulli()),
        Env(reservoir=Empirical([0, 1e-5]), noise=Bernoulli()),
        Env(reservoir=Scaled(1e-5), noise=Bernoulli()),
        Env(reservoir=BetaRegular(50), noise=Bernoulli()),
    ],
)
def test_their_neighbours_are_not(env):
    assert env.init(KEY).steps == 0


def test_x64_mode_plays_means_with_an_offset():
    with jax.enable_x64(True):
        plain, shifted = (
            jaxrot.simulate(KEY, AlwaysFresh(), Env(reservoir=Empirical(x + TABLE)), 100).regret
            for x in (0, 1e6)
        )
        np.testing.assert_allclose(shifted, plain, rtol=1e-8)


def test_the_optimum_needs_a_right_best_too():
    with pytest.raises(ValueError, match=r"above its best\(\)"):
        jaxrot.theory.optimal_rate(0.01, reservoir=Own(lambda u: 2 * u, 1))


def test_empirical_means_may_be_in_any_order():
    reversed_means = jax.tree.map(lambda x: x[::-1], Empirical(TABLE))
    assert reversed_means.best() == 0.6
    env = Env(reservoir=reversed_means)
    means = jaxrot.trace(KEY, AlwaysFresh(), env, 100).mean
    regret = jaxrot.simulate(KEY, AlwaysFresh(), env, 100).regret
    assert regret == pytest.approx(float(np.sum(0.6 - means)), rel=1e-5)


@pytest.mark.parametrize("count", [100_001, 10**7, 2**31 - 1])
def test_an_index_uses_all_32_bits(count):
    key, numbers = draws.key_words(KEY), np.arange(10**4, dtype=np.uint32)
    words, _ = draws.threefry(key, (np.uint32(draws.ARMS), numbers))
    right = [word * count >> 32 for word in words.tolist()]
    assert draws.uniform_index(key, draws.ARMS, numbers, count).tolist() == right


@pytest.mark.end_to_end
def test_a_large_empirical_draws_all_its_means_alike():
    count = 6 * 10**6
    env = Env(reservoir=Empirical(np.arange(count)))
    drawn = np.asarray(jaxrot.trace(KEY, AlwaysFresh(), env, count).mean, int)
    assert np.mean(np.bincount(drawn, minlength=count) == 0) == pytest.approx(1 / np.e, abs=1e-3)
