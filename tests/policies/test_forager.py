"""Forager's figures, on a key that its fit never saw. `test_reference.py` has its rule."""

import forager_fit
import jax
import numpy as np
import pytest
from forager_trials import NEAR
from harness.held_out import sweep
from helpers import label
from scipy.optimize import brentq

import jaxrot
from jaxrot import Env
from jaxrot.noise import Gaussian
from jaxrot.policies import forager

KEY, SHORT = jax.random.key(0), 3 * 10**5


class Scaled(jaxrot.reservoirs.Reservoir):
    unit: float

    def quantile(self, u):
        return self.unit * u

    def best(self):
        return self.unit


@pytest.mark.end_to_end
@pytest.mark.parametrize("case", ["σ = 0.1", "σ = 3"])
def test_it_is_near_the_rate_where_marginal_value_is_not(case):
    found = sweep(jaxrot.Forager(), env=NEAR[case]).summary(optimum=True)
    assert 1 < found["high"] / found["horizon"] / found["optimum"] < 1.05


@pytest.mark.slow
def test_all_the_cases_that_need_no_file():
    ratios = sweep(jaxrot.Forager(), env=NEAR).summary(optimum=True)["over_optimum"]
    assert len(ratios) == 11
    assert np.mean(ratios) <= 1.05
    assert np.max(ratios) <= 1.12


@pytest.mark.end_to_end
@pytest.mark.parametrize("noise", [1, 0])
def test_no_unit_is_built_in(noise):
    def in_units(unit):
        env = Env(1e-3 * unit, reservoir=Scaled(unit), noise=Gaussian(noise * unit))
        found = sweep(jaxrot.Forager(), env=env, horizon=10**5).summary()
        return {column: found[column][0] / unit for column in ("low", "mean", "high")}

    usual = in_units(1)
    for unit in 0.01, 100:
        assert usual["low"] < in_units(unit)["mean"] < usual["high"]
    assert in_units(2**-20) == usual  # where no rounding differs


@pytest.mark.end_to_end
def test_fast_rotting_costs_it_little_more_than_always_taking_a_fresh_arm():
    assert sweep(jaxrot.Forager(), env=Env(0.5), horizon=SHORT).summary()["mean"][0] < 0.7 * SHORT


@pytest.mark.end_to_end
def test_nothing_to_learn_and_no_time_to_learn_it():
    all_alike = Env(reservoir=jaxrot.reservoirs.Empirical([0.5]), noise=Gaussian(0))
    with jax.debug_nans(True):
        assert jaxrot.simulate(KEY, jaxrot.Forager(), all_alike, 200).regret == 0
    assert jaxrot.simulate(KEY, jaxrot.Forager(), Env(0.1), 1).arms_drawn == 1


def test_without_noise_it_is_near_the_rate():
    rho, n = 1e-3, np.arange(1, 1000)

    def worth_of_a_fresh_arm(rate):
        """Its first pull shows its gap. It is then kept while it loses less than the rate."""
        return rate - 0.5 + np.sum(np.maximum(rate - n * rho, 0) ** 2) / 2

    found = sweep(jaxrot.Forager(), env=Env(rho, noise=Gaussian(0)), horizon=SHORT).summary()
    assert 1 < found["mean"][0] / SHORT / brentq(worth_of_a_fresh_arm, 0, 0.5) < 1.12


def test_it_is_told_neither_rho_nor_the_horizon():
    problems = jaxrot.Problem(1, rho=0.5, best=1), jaxrot.Problem(None, best=1)
    jax.tree.map(np.testing.assert_array_equal, *(jaxrot.Forager().init(KEY, x) for x in problems))


@pytest.mark.parametrize(
    ("weights", "message"), [([1, 2], "must be 15 numbers, got 2"), ([np.nan] * 15, "finite")]
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        jaxrot.Forager(weights)


@pytest.mark.slow
def test_a_short_fit_improves_on_its_first_guess():
    fitted = forager_fit.fit(KEY, forager_fit.SEARCHES["default"]._replace(generations=20))
    candidates = np.array([forager.FITTED, fitted, forager_fit.FIRST_GUESS.ravel()])
    count = 2048  # the two fits differ by about 0.007, and so many give a standard error of 0.001
    places = np.random.default_rng(0).random((count, 4))
    keys = jax.random.split(KEY, count)
    scores = forager_fit.log_regrets(candidates, forager_fit.gaussian_environment, places, keys)
    shipped, short, first = scores.mean(axis=1)
    assert shipped < short < first


@pytest.mark.slow
def test_the_weights_for_clicks_are_ahead_on_new_environments_like_their_fits():
    candidates, count = np.array([forager.FITTED_FOR_CLICKS, forager.FITTED]), 256
    places, keys = np.random.default_rng(0).random((count, 5)), jax.random.split(KEY, count)
    ours, default = forager_fit.log_regrets(candidates, forager_fit.click_environment, places, keys)
    assert np.mean(default - ours) > 4 * np.std(default - ours) / np.sqrt(count)


def test_the_weights_for_clicks_have_a_label_of_their_own():
    class Mine(jaxrot.Forager):
        margin: float = 0

    for_clicks = jaxrot.Forager.for_clicks()
    assert (
        label(for_clicks) == label(jaxrot.Forager(list(for_clicks.weights))) == "forager.for_clicks"
    )
    assert label(Mine(for_clicks.weights, margin=2)) == "mine.for_clicks(margin=2)"
    assert label(jaxrot.Forager()) == "forager"
    assert label(jaxrot.Forager(for_clicks.weights + 0.001)).startswith("forager(weights=")
