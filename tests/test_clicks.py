"""λ* under Bernoulli rewards, and the policies that come near it."""

import math

import clicks
import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxrot
from jaxrot import Env, theory
from jaxrot.noise import Bernoulli
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.reservoirs import BetaRegular, Empirical, Reservoir

# From an independent solver. The last is from `exact_rate_of_two_kinds`.
RATES = {
    ("uniform", 0.04): 0.40878,
    ("uniform", 0.02): 0.35810,
    ("uniform", 1e-3): 0.16684,
    ("uniform", 1e-4): 0.08315,
    ("headlines", 1e-4): 0.11221,
    ("headlines", 1e-5): 0.08788,
    ("headlines", 1e-6): 0.05426,
    ("one in 100", 1e-5): 0.03855,
}


def rate_of(rho, reservoir, **options):
    return theory.optimal_rate(rho, reservoir=reservoir, noise=Bernoulli(), **options)


def ratio_for_clicks(case):
    """Check a row of the table, and return the ratio of `Forager.for_clicks()`."""
    env = clicks.environment(*case)
    assert rate_of(env.rho, env.reservoir) == pytest.approx(RATES[case], rel=0.005)
    optimal, _, for_clicks = clicks.play([case]).summary(optimum=True)["over_optimum"]
    assert optimal == pytest.approx(1, abs=0.02)
    assert 1 < for_clicks <= 1.13
    return for_clicks


@pytest.mark.end_to_end
def test_two_rows_of_the_table():
    assert np.mean([ratio_for_clicks(x) for x in [("uniform", 1e-3), ("headlines", 1e-4)]]) <= 1.06


@pytest.mark.slow
def test_the_whole_table():
    assert list(RATES) == clicks.CASES
    assert np.mean([ratio_for_clicks(case) for case in RATES]) <= 1.06


def exact_rate_of_histories(rho, means, ceiling, horizon=math.inf):
    """λ_T, if it is below `ceiling`, by a search over every sequence of clicks and misses."""
    chances, levels = np.full((1, len(means)), 1 / len(means)), []  # [history, arm]
    for n in range(min(math.ceil(ceiling / rho), horizon)):
        now = np.maximum(means - rho * n, 0)
        levels.append((chances.sum(axis=1), chances @ (means.max() - now)))
        chances = np.concatenate([chances * now, chances * (1 - now)])

    def worth_of_a_fresh_arm(rate):
        staying = np.zeros(len(chances))
        for chance, regret in reversed(levels):
            staying = rate * chance - regret + np.maximum(staying, 0).reshape(2, -1).sum(axis=0)
        return staying[0]

    return brentq(worth_of_a_fresh_arm, 0, ceiling)


def excess_over_histories(rho, means):
    """By what share `optimal_rate` is above the rate of a policy that sees the whole history."""
    found = rate_of(rho, Empirical(means))
    return (
        found / exact_rate_of_histories(float(np.float32(rho)), np.array(means), 1.01 * found) - 1
    )


SIXTEEN = (np.arange(16) + 0.5) / 16


@pytest.mark.parametrize(
    ("rho", "means"), [(0.02, SIXTEEN), (0.04, SIXTEEN), (0.05, [0, 1]), (0.3, [0.1, 0.2])]
)
def test_the_order_of_the_clicks_is_worth_little(rho, means):
    assert -1e-10 < excess_over_histories(rho, means) < 0.001


@pytest.mark.parametrize(("rho", "horizon"), [(1e-7, 16), (1e-3, 16), (0.02, 8), (0.3, 2)])
def test_a_short_horizon_matches_the_search_over_histories(rho, horizon):
    exact = exact_rate_of_histories(rho, SIXTEEN, ceiling=0.9, horizon=horizon)
    assert rate_of(rho, Empirical(SIXTEEN), horizon=horizon) == pytest.approx(exact, rel=0.001)


def test_the_order_of_the_clicks_is_worth_more_if_poor_arms_soon_rot_to_nothing():
    """A late click then proves an arm good. The manual gives these as the solver's limit."""
    assert excess_over_histories(0.02, SIXTEEN**3 / 2) == pytest.approx(0.0014, abs=1e-4)
    assert excess_over_histories(0.02, [0.03, 0.03, 0.03, 0.4]) == pytest.approx(0.011, abs=5e-4)
    exact = exact_rate_of_two_kinds(1e-3, good=0.1, bad=0.01, share=1 / 3)
    assert rate_of(1e-3, Empirical([0.01, 0.01, 0.1])) / exact == pytest.approx(1.012, abs=5e-4)


def exact_rate_of_two_kinds(rho, good, bad, share):
    """λ*, from the log odds that the arm is a good one. They hold all that its history tells."""
    odds = np.linspace(-20, 20, 4001)
    is_good = 1 / (1 + np.exp(-odds))

    def worth_of_a_fresh_arm(rate):
        staying = np.zeros_like(odds)
        for n in reversed(range(math.ceil(rate / rho))):
            high, low = (max(mean - rho * n, 1e-30) for mean in (good, bad))
            click, value = is_good * high + (1 - is_good) * low, np.maximum(staying, 0)
            after_click = np.interp(odds + math.log(high / low), odds, value)
            after_miss = np.interp(odds + math.log((1 - high) / (1 - low)), odds, value)
            staying = rate - (good - click) + click * after_click + (1 - click) * after_miss
        return np.interp(math.log(share / (1 - share)), odds, staying)

    return brentq(worth_of_a_fresh_arm, rho, good - bad, rtol=1e-5)


@pytest.mark.slow
def test_the_order_of_the_clicks_is_worth_little_under_slow_rotting():
    case = "one in 100", 1e-5
    exact = exact_rate_of_two_kinds(1e-5, good=0.1, bad=0.01, share=0.01)
    assert exact == pytest.approx(RATES[case], rel=0.001)
    assert rate_of(1e-5, clicks.environment(*case).reservoir) == pytest.approx(exact, rel=0.001)


@pytest.mark.parametrize(
    ("rho", "horizon", "means"),
    [
        (1e-3, math.inf, [0.02, 0.5, 0.7]),
        (5e-5, math.inf, [0.01] * 30 + [0.1]),
        (1e-7, 6000, [0.3, 0.45, 0.5]),
    ],
)
def test_the_rate_is_that_of_the_boundary(rho, horizon, means):
    """Each mean is followed one pull at a time, over every count of clicks."""
    solved = stopping.solve(rho, horizon, Gaps.of(Empirical(means)), Bernoulli())
    (means, held), best = np.unique(means, return_counts=True), max(means)
    held, regret, pulls = held[:, None].astype(float), 0, 0  # [mean, clicks]
    while held.any() and held.shape[1] <= horizon:
        n = held.shape[1]
        now = np.maximum(means - rho * (n - 1), 0)[:, None]
        regret, pulls = regret + np.sum(held * (best - now)), pulls + held.sum()
        held = np.pad(held * (1 - now), [(0, 0), (0, 1)]) + np.pad(held * now, [(0, 0), (1, 0)])
        d = n * best - np.arange(n + 1) - rho * n * (n - 1) / 2
        held[:, d > solved.at(n)] = 0
    assert solved.rate == pytest.approx(regret / pulls, rel=1e-4)


@pytest.mark.parametrize("means", [[0], [1], [0.3], [0.3] * 7, [0.1] * 1000])
def test_arms_that_are_all_alike_are_pulled_once(means):
    assert rate_of(1e-6, Empirical(means)) == 0


class Between(Reservoir):
    low: float
    high: float
    ideal: float = 1.0

    def quantile(self, u):
        return self.low + (self.high - self.low) * u

    def best(self):
        return self.ideal


def test_a_best_mean_that_no_arm_has_adds_its_gap():
    tight, loose = (rate_of(0.01, Between(0, 0.25, ideal)) for ideal in (0.25, 2))
    assert loose - tight == pytest.approx(1.75, abs=1e-5)


@pytest.mark.parametrize(
    ("reservoir", "fault"), [(Empirical([0.5, 1.5]), "above 1"), (Between(-0.5, 1), "below 0")]
)
def test_means_that_are_no_chances_are_refused(reservoir, fault):
    with pytest.raises(ValueError, match=f"means .*{fault}"):
        rate_of(0.1, reservoir)


def test_the_rate_converges():
    coarse, fine = (rate_of(1e-3, BetaRegular(3), resolution=x) for x in (0.5, 2))
    assert coarse != fine
    assert coarse == pytest.approx(fine, rel=1e-3)


def test_each_run_of_a_batch_gets_the_boundary_of_its_own_best_mean():
    def boundary(low):
        reservoir = Between(low, low + 0.25, ideal=low + 0.25)
        policy = jaxrot.OptimalStopping(reservoir=reservoir, noise=Bernoulli())
        return policy.init(jax.random.key(0), jaxrot.Problem(10, 0.01, best=1)).boundary

    lows = np.float32([0, 0.5])
    together = jax.vmap(boundary)(lows)
    assert together[0].tolist() != together[1].tolist()
    np.testing.assert_array_equal(together, [boundary(low) for low in lows])


@pytest.mark.end_to_end
def test_baselines_come_from_a_saved_directory(tmp_path):
    env = Env(reservoir=Between(0, 0.25, ideal=0.25), noise=Bernoulli())
    jaxrot.sweep(jaxrot.AlwaysFresh(), env=env, rho=[1e-3, 0.01], horizon=10, out=tmp_path)
    *_, lowest, fresh = jaxrot.load(tmp_path).plot(baselines=True, per_pull=True).lines
    assert list(lowest.get_ydata()) == pytest.approx(
        [rate_of(rho, env.reservoir, horizon=10) for rho in (1e-3, 0.01)]
    )
    assert fresh.get_ydata() == pytest.approx([0.125] * 2)
