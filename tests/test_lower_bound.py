"""λ_T, against plain inductions and against the policies that it bounds."""

import jax
import numpy as np
import pytest
from helpers import POLICIES, quick_for
from scipy import stats
from scipy.optimize import brentq
from scipy.special import softmax

import jaxrot
from jaxrot import Env, theory
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.reservoirs import BetaRegular, Empirical, Reservoir, Uniform

KEY = jax.random.key(2024)
EVEN = (np.arange(400) + 0.5) / 400


def plain_gaussian(rho, horizon, gaps, scale):
    """One pull at a time, on one grid of the sum of gaps plus noise, in units of the noise.

    A value is weighted by the likelihood of its sum, so that the next pull is a convolution.
    """
    gaps, rho, spacing = gaps / scale, rho / scale, 0.2
    reach = 7 * horizon**0.5 + 12
    sums = spacing * np.arange(
        -int(reach / spacing), int((horizon * gaps.mean() + reach) / spacing)
    )
    kernel = spacing * stats.norm.pdf(spacing * np.arange(-60, 61))
    of_sums = np.exp(np.outer(sums, gaps))
    of_pulls = np.exp(-np.outer(gaps**2 / 2, np.arange(horizon))) / len(gaps)
    likelihood, weighted_gap = of_sums @ of_pulls, of_sums @ (gaps[:, None] * of_pulls)

    def worth_of_a_fresh_arm(rate):
        staying = np.zeros_like(sums)
        for n in reversed(range(horizon)):
            later = np.convolve(np.maximum(staying, 0), kernel, "same")
            staying = (rate - rho * n) * likelihood[:, n] - weighted_gap[:, n] + later
        return staying[sums == 0].item()

    return scale * brentq(worth_of_a_fresh_arm, 0, gaps.mean() + 1e-9)


def plain_clicks(horizon, means, best):
    """One pull at a time, over every count of clicks. Without rotting, that is exact."""
    chances = []
    for n in range(horizon):
        clicks = np.arange(n + 1)[:, None]
        logs = clicks * np.log(means) + (n - clicks) * np.log1p(-means)
        chances.append(softmax(logs, axis=1) @ means)

    def worth_of_a_fresh_arm(rate):
        staying = np.zeros(horizon + 1)
        for click in reversed(chances):
            value = np.maximum(staying, 0)
            staying = rate - (best - click) + click * value[1:] + (1 - click) * value[:-1]
        return staying.item()

    return brentq(worth_of_a_fresh_arm, 0, best)


@pytest.mark.parametrize(
    ("rho", "horizon", "means", "scale"),
    [
        (0, 100, None, 1),
        (1e-3, 100, None, 1),
        (0, 2, None, 1),
        (1e-5, 300, EVEN**3, 3),
        (0, 300, np.array([0, 0, 0, 0.4]), 1),
        (0.01, 20, np.array([0.1, 0.5, 0.6]), 0.4),
    ],
)
def test_gaussian_noise_matches_a_plain_induction(rho, horizon, means, scale):
    reservoir = Uniform() if means is None else Empirical(means)
    gaps = 1 - EVEN if means is None else means.max() - means
    found = theory.optimal_rate(rho, horizon=horizon, reservoir=reservoir, noise=Gaussian(scale))
    assert found == pytest.approx(plain_gaussian(rho, horizon, gaps, scale), rel=0.002)


@pytest.mark.parametrize(
    ("horizon", "means"),
    [
        (3, None),
        (500, None),
        (500, EVEN[::8] / 20),
        (1500, np.array([0.97, 0.99, 0.999])),
        pytest.param(6000, np.array([0.4, 0.48, 0.49, 0.5]), marks=pytest.mark.end_to_end),
    ],
)
def test_clicks_match_a_plain_induction(horizon, means):
    reservoir = Uniform() if means is None else Empirical(means)
    found = theory.optimal_rate(0, horizon=horizon, reservoir=reservoir, noise=Bernoulli())
    expected = plain_clicks(horizon, EVEN if means is None else means, float(reservoir.best()))
    assert found == pytest.approx(expected, rel=0.002)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("noise", "rho", "horizon", "rate"),
    [
        (Gaussian(), 0, 100, 0.2260),
        (Gaussian(), 0, 1e3, 0.1031),
        (Gaussian(), 0, 1e4, 0.04214),
        (Gaussian(), 0, 1e6, 0.00602),
        (Gaussian(), 1e-9, 1e6, 0.00645),
        (Gaussian(), 1e-6, 1e4, 0.04619),
        (Gaussian(), 1e-3, 100, 0.2604),
        (Bernoulli(), 0, 1e3, 0.04643),
        (Bernoulli(), 0, 1e4, 0.01496),
        (Bernoulli(), 0, 1e6, 0.001457),
    ],
)
def test_uniform_means_match_an_independent_solver(noise, rho, horizon, rate):
    assert theory.optimal_rate(rho, horizon=horizon, noise=noise) == pytest.approx(rate, rel=0.002)


@pytest.mark.slow
def test_clicks_tend_to_the_limit_of_bonald_and_proutiere():
    regret = 2e9 * theory.optimal_rate(0, horizon=2e9, noise=Bernoulli())
    assert 1 < regret / (2 * 2e9) ** 0.5 < 1.01


@pytest.mark.parametrize("noise", [Gaussian(), Bernoulli()], ids=str)
def test_the_bound_falls_from_the_mean_gap_to_the_long_run_rate(noise):
    rates = [theory.optimal_rate(0.01, horizon=T, noise=noise) for T in (1, 2, 10, 20, 1e9)]
    assert rates[0] == pytest.approx(0.5)
    assert all(np.diff(rates) < 0)
    assert rates[-1] == theory.optimal_rate(0.01, noise=noise)


def test_without_noise_two_kinds_of_arm_cost_one_pull_of_a_poor_one():
    """A fresh arm loses ½ in (T + 1)/2 pulls."""
    for noise in Bernoulli(), Gaussian(1e-3):
        found = theory.optimal_rate(0, horizon=1e4, reservoir=Empirical([0, 1]), noise=noise)
        assert found == pytest.approx(1 / 10_001, rel=1e-4)


@pytest.mark.parametrize("best", [10, 50, 70, 100, 170])
def test_the_bound_holds_to_a_percent_where_one_rare_arm_sets_most_of_the_regret(best):
    """The common arms differ by about 1% of λ, and the better kind is hard to find."""
    means, counts, horizon = np.array([0, 1, best]), np.array([1_990_000, 10_000, 1]), 1000
    gaps, shares = best - means, counts / counts.sum()

    def worth_of_a_fresh_arm(rate):  # the noise is so small that one pull tells its mean
        return shares @ (rate - gaps + (horizon - 1) * np.maximum(rate - gaps, 0))

    parts = {"reservoir": Empirical(np.repeat(means, counts)), "noise": Gaussian(1e-3)}
    found = theory.optimal_rate(0, horizon=horizon, **parts)
    assert found == pytest.approx(brentq(worth_of_a_fresh_arm, 0, best), rel=0.01)


@pytest.mark.parametrize("horizon", [0, 1.5, np.inf, 3e9])
def test_a_bad_horizon_is_named(horizon):
    with pytest.raises(ValueError, match="horizon must be a whole number"):
        theory.optimal_rate(0, horizon=horizon)


@pytest.mark.parametrize("name", quick_for("optimal_stopping", among=POLICIES))
def test_no_policy_is_significantly_below_the_bound(name):
    def policy(horizon, env):
        is_told_the_noise = name == "optimal_stopping"
        return jaxrot.OptimalStopping(noise=env.noise) if is_told_the_noise else POLICIES[name]

    envs = [Env(), Env(noise=Bernoulli())]
    results = jaxrot.sweep(policy, env=envs, rho=[0, 1e-3], horizon=[3, 300], seeds=2048, key=KEY)
    found = results.summary(level=0.9999, optimum=True)
    assert all(found["high"] > found["horizon"] * found["optimum"])
    if name == "optimal_stopping":  # so the bound is not simply far too low
        assert all(found["over_optimum"] < 1.15)


@pytest.mark.end_to_end
@pytest.mark.parametrize("noise", [Gaussian(), Bernoulli()], ids=str)
def test_optimal_stopping_is_near_the_bound_in_long_runs_of_little_rotting(noise):
    """Above 10⁶ steps, its sum is compensated."""
    policy, env = jaxrot.OptimalStopping(noise=noise), Env(noise=noise)
    results = jaxrot.sweep(policy, env=env, rho=[0, 1e-9], horizon=1.1e6, seeds=256, key=KEY)
    found = results.summary(level=0.9999, optimum=True)
    least = found["horizon"] * found["optimum"]
    assert all(found["high"] > least)
    assert all(found["low"] < 1.15 * least)


class FarBelowTheBest(Reservoir):
    def quantile(self, u):
        return u

    def best(self):
        return 2.0


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "reservoir", [FarBelowTheBest(), Empirical(np.append(np.linspace(0, 1, 10**6), 2))], ids=type
)
def test_optimal_stopping_plays_as_well_where_all_useful_arms_are_far_from_the_best(reservoir):
    def avoidable(reservoir):
        parts = {"reservoir": reservoir, "noise": Gaussian(0.1)}
        policy, env = jaxrot.OptimalStopping(**parts), Env(1e-5, **parts)
        regret = jaxrot.sweep(policy, env=env, horizon=3e5, seeds=32, key=KEY).summary()["per_pull"]
        return regret - (reservoir.best() - 1)

    assert avoidable(reservoir) == pytest.approx(avoidable(BetaRegular(1)), rel=0.02)


def test_optimal_stopping_needs_a_horizon_only_under_the_slowest_rotting():
    def first_state(horizon, rho):
        return jaxrot.OptimalStopping().init(KEY, jaxrot.Problem(horizon, rho, best=1))

    assert first_state(None, 0.01).rate == np.float32(theory.optimal_rate(0.01))
    assert first_state(10, 0).rate == np.float32(theory.optimal_rate(0, horizon=10))
    with pytest.raises(ValueError, match="needs a horizon"):
        first_state(None, 0)
