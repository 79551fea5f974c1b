import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Stay
from scipy import stats

import jaxrot
from jaxrot import Env, noise, reservoirs, rotting

STEPS = 10**5
SIGNIFICANCE = 1e-4


def play(policy, rho=0.0, **parts):
    steps = jaxrot.trace(jax.random.key(0), policy, Env(rho, **parts), STEPS)
    return jax.tree.map(lambda x: np.asarray(x, float), steps)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_beta_regular_means(beta):
    gaps = 1 - play(jaxrot.AlwaysFresh(), reservoir=reservoirs.BetaRegular(beta)).mean
    assert stats.kstest(gaps, lambda x: x**beta).pvalue > SIGNIFICANCE


def test_empirical_means_keep_their_frequencies():
    means = play(jaxrot.AlwaysFresh(), reservoir=reservoirs.Empirical([3, -1, 0.5, 3])).mean
    values, counts = np.unique(means, return_counts=True)
    assert values.tolist() == [-1, 0.5, 3]
    assert stats.chisquare(counts, np.array([1, 1, 2]) * STEPS / 4).pvalue > SIGNIFICANCE


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("part", "law"),
    [(noise.Gaussian(2.5), stats.norm(0, 2.5)), (noise.Bounded(0.5), stats.uniform(-0.5, 1))],
)
def test_noise(part, law):
    steps = play(jaxrot.AlwaysFresh(), noise=part)
    assert stats.kstest(steps.reward - steps.mean, law.cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(steps.mean, "uniform").pvalue > SIGNIFICANCE


def test_no_noise():
    steps = play(jaxrot.AlwaysFresh(), noise=noise.Gaussian(0))
    np.testing.assert_array_equal(steps.reward, steps.mean)


def test_bernoulli_pays_its_mean_and_stops_rotting_at_zero():
    steps = play(Stay(), 1e-5, reservoir=reservoirs.Empirical([0.8]), noise=noise.Bernoulli())
    assert set(steps.reward) == {0, 1}
    for part in np.split(np.arange(80_000), 4):
        mean = steps.mean[part]
        assert abs(np.sum(steps.reward[part] - mean)) < 4 * math.sqrt(np.sum(mean * (1 - mean)))
    assert not steps.mean[80_010:].any()
    assert not steps.reward[80_010:].any()


@pytest.mark.end_to_end
def test_users_parts_work_and_rotting_is_kept_within_rho():
    class Wild(rotting.Rotting):
        def share(self, pull):
            return jnp.where(pull.t % 2, 7, -7)

    class Halves(reservoirs.Reservoir):
        def quantile(self, u):
            return 0.5

        def best(self):
            return 0.75

    class Coin(noise.Noise):
        def reward(self, mean, normal, uniform):
            return mean + jnp.sign(normal)

    env = Env(0.25, Wild(), Halves(), Coin())
    steps = jaxrot.trace(jax.random.key(0), Stay(), env, 5)
    assert steps.mean.tolist() == [0.5, 0.25, 0.25, 0, 0]
    assert abs(steps.reward - steps.mean).tolist() == [1] * 5
    assert jaxrot.sweep(Stay(), env=env, horizon=5, seeds=1).runs["regret"] == [5 * 0.75 - 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: reservoirs.Empirical([]), r"means must be .* got shape \(0,\)"),
        (lambda: reservoirs.Empirical([0.1, math.nan]), "means must be .* got nan at index 1"),
        (lambda: reservoirs.Empirical(np.ones((2, 3))), r"means must be .* got shape \(2, 3\)"),
        (lambda: reservoirs.Empirical(["a"]), "means must be"),
        (lambda: reservoirs.BetaRegular(0), "beta must be .* above 0, got 0"),
        (lambda: noise.Gaussian(-1), "scale must be .* got -1"),
        (lambda: noise.Bounded(math.inf), "radius must be .* got inf"),
        (lambda: rotting.Abrupt([5, 0]), "each of steps must be .* got 0"),
        (lambda: rotting.Plateau(1.5), "pulls must be a whole number"),
        (lambda: rotting.Adversary(math.nan), "level must be"),
        (lambda: rotting.Ceiling(math.nan), "level must be"),
        (lambda: rotting.Budget(rotting.Uneven, 1), r"write Uneven\(\)"),
        (lambda: rotting.Budget(5), "rotting .*Rotting, got 5"),
        (lambda: rotting.Budget(rotting.Uneven(), -1), "total must be .* at least 0, got -1"),
        (lambda: rotting.Budget(rotting.Uneven(), changes=0.5), "changes must be a whole number"),
        (lambda: Env(rotting=rotting.Harmonic), r"write Harmonic\(\)"),
        (lambda: Env(noise=rotting.Harmonic()), "noise .*Noise"),
        (lambda: Env(reservoir=reservoirs.Empirical([2]), noise=noise.Bernoulli()), "at most 1"),
    ],
)
def test_bad_parts(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
