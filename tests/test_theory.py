import jax
import numpy as np
import pytest
from helpers import POLICIES, Stay, policy_names, pretend
from scipy import stats

import jaxrot
from jaxrot import Env, theory
from jaxrot.noise import Gaussian
from jaxrot.reservoirs import BetaRegular, Empirical, Reservoir, Uniform

HELD_OUT = jax.random.key(2024)


def test_orders():
    assert theory.lower_bound_order([1e-3, 0], 1e6) == pytest.approx([1e5, 1e3])
    assert theory.ucb_tp_order(theory.boundary(1e6), 1e6) == pytest.approx(1e3)
    assert theory.aucb_tp_order([1e-3, 1e-9], 1e4) == pytest.approx([1e3, 1e3])
    assert theory.boundary(1e6) == pytest.approx(1e-9)
    with pytest.raises(ValueError, match="rho must be"):
        theory.lower_bound_order(-1, 10)


@pytest.mark.parametrize(
    ("rho", "rate"), [(1, 0.5), (1e-2, 0.3968), (1e-3, 0.2489), (1e-4, 0.1397)]
)
def test_optimal_rate_matches_an_independent_solver(rho, rate):
    assert theory.optimal_rate(rho) == pytest.approx(rate, rel=0.003)


@pytest.mark.parametrize("rho", [1e-2, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_optimal_rate_converges(rho):
    coarse, usual, fine = (theory.optimal_rate(rho, resolution) for resolution in (0.5, 1, 2))
    assert abs(usual - fine) < abs(coarse - fine) / 2 < 0.001 * fine


def test_optimal_rate_covers_its_range():
    rates = [theory.optimal_rate(rho, 0.5) for rho in np.logspace(-6, 0, 13)]
    assert rates == sorted(rates)
    assert all(
        rate < 4.4 * rho ** (1 / 3) for rate, rho in zip(rates, np.logspace(-6, 0, 13), strict=True)
    )
    for rho in 0, 9e-7:
        with pytest.raises(ValueError, match="needs a horizon"):
            theory.optimal_rate(rho)
    for rho in -1e-9, 1.1, np.nan:
        with pytest.raises(ValueError, match="at least 0 and at most 1"):
            theory.optimal_rate(rho)


def per_pull(policy, rho, horizon=10**6, seeds=16, **options):
    found = jaxrot.sweep(
        policy, rho=rho, horizon=horizon, seeds=seeds, key=HELD_OUT, **options
    ).summary()
    return found["mean"] / horizon, found["stderr"] / horizon


def test_optimal_stopping_reaches_the_rate():
    rho = [0.1, 1e-2, 1e-3, 1e-4]
    assert per_pull(jaxrot.OptimalStopping(), rho, seeds=32)[0] == pytest.approx(
        [theory.optimal_rate(r) for r in rho], rel=0.01
    )


@pytest.mark.slow
def test_optimal_stopping_reaches_the_rate_under_slow_rotting():
    found = per_pull(jaxrot.OptimalStopping(), [1e-5, 1e-6], 3 * 10**7, 32)[0]
    assert found == pytest.approx([theory.optimal_rate(1e-5), theory.optimal_rate(1e-6)], rel=0.01)


def rate_and_regret(rho, reservoir, scale):
    parts = {"reservoir": reservoir, "noise": Gaussian(scale)}
    regret = per_pull(jaxrot.OptimalStopping(**parts), rho, env=Env(**parts))[0][0]
    return theory.optimal_rate(rho, **parts), regret


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("scale", "reservoir", "expected"),
    [
        pytest.param(0.1, Uniform(), 0.1358, marks=pytest.mark.slow),
        pytest.param(0.3, Uniform(), 0.1635, marks=pytest.mark.slow),
        pytest.param(3, Uniform(), 0.3683, marks=pytest.mark.slow),
        (1, BetaRegular(2), 0.4102),
        pytest.param(1, BetaRegular(0.5), 0.1500, marks=pytest.mark.slow),
        (0.3, Empirical(np.linspace(0, 1, 10**4)), 0.1635),
    ],
)
def test_other_environments_match_an_independent_solver(scale, reservoir, expected):
    rate, regret = rate_and_regret(1e-3, reservoir, scale)
    assert rate == pytest.approx(expected, rel=0.002)
    assert regret == pytest.approx(expected, rel=0.02)


class Shifted(Reservoir):
    """Uniform on [0, `width`], below a best that no arm has."""

    width: float = 1.0

    def quantile(self, u):
        return u * self.width

    def best(self):
        return self.width + 0.25


class HeavyTail(Reservoir):
    def quantile(self, u):
        return 1 - (1 - u) / u**0.5


def test_the_rate_shifts_and_scales_with_the_gaps():
    found = theory.optimal_rate(0.1, reservoir=Shifted(10), noise=Gaussian(10))
    assert (found - 0.25) / 10 == pytest.approx(theory.optimal_rate(0.01), rel=1e-3)


def test_the_limits_of_noise_and_of_one_arm():
    # With one arm in two at gap 0, each is best pulled n times: min (1 + ϱn(n - 1)/2)/(n + 1).
    pulls = np.arange(1, 999)
    noiseless = np.min((1 + 1e-3 * pulls * (pulls - 1) / 2) / (pulls + 1))
    for scale, expected in (1e-30, noiseless), (0.01, noiseless), (1e9, 0.5):
        found = theory.optimal_rate(1e-3, reservoir=Empirical([0, 1]), noise=Gaussian(scale))
        assert found == pytest.approx(expected, rel=1e-6)
    assert theory.optimal_rate(1e-3, reservoir=Empirical([0.3])) == 0


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("rho", "reservoir", "scale"),
    [
        (1e-4, Uniform(), 0.003),  # gaps count as known after a few pulls
        (0.01, Shifted(), 1),
        pytest.param(1e-3, HeavyTail(), 0.5, marks=pytest.mark.slow),
        pytest.param(1e-3, Empirical([0] * 9 + [1]), 0.3, marks=pytest.mark.slow),
        pytest.param(0.1, Empirical(np.arange(100)), 20, marks=pytest.mark.slow),
    ],
)
def test_optimal_stopping_reaches_the_rate_of_any_reservoir(rho, reservoir, scale):
    rate, regret = rate_and_regret(rho, reservoir, scale)
    assert regret == pytest.approx(rate, rel=0.01)


@pytest.mark.slow
def test_each_run_of_a_batch_gets_its_own_boundary():
    def regret(beta, scale):
        parts = {"reservoir": BetaRegular(beta), "noise": Gaussian(scale)}
        return jaxrot.simulate(HELD_OUT, jaxrot.OptimalStopping(**parts), Env(0.01, **parts), 999)[
            0
        ]

    betas, scales = np.float32([1, 2]), np.float32([0.1, 0.5, 2])
    together = jax.vmap(jax.vmap(regret, (None, 0)), (0, None))(betas, scales)
    assert together.tolist() == [[regret(b, s).item() for s in scales] for b in betas]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"noise": jaxrot.noise.Bounded()}, "needs gaussian or bernoulli noise, got bounded"),
        ({"noise": jaxrot.noise.Bernoulli}, r"write Bernoulli\(\)"),
        ({"noise": type("Louder", (Gaussian,), {})()}, "got louder"),
        ({"noise": Gaussian(0)}, "scale above 0"),
        ({"noise": Gaussian}, r"write Gaussian\(\)"),
        ({"reservoir": [0.1, 0.2]}, "instance of Reservoir"),
    ],
)
def test_what_the_solver_does_not_cover_is_named(parts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        theory.optimal_rate(0.1, **parts)
    with pytest.raises((ValueError, TypeError), match=message):
        jaxrot.OptimalStopping(**parts)


def test_the_call_to_the_host_stays_small():
    """XLA copies 100 kB or more on its own threads, which may all be waiting in such calls."""
    policy = jaxrot.OptimalStopping(reservoir=Empirical(np.arange(10**5)))
    start = jax.make_jaxpr(lambda key: policy.init(key, jaxrot.Problem(10, 0.1, best=1)))(HELD_OUT)
    (call,) = (x for x in start.eqns if x.primitive.name == "pure_callback")
    assert max(x.aval.size * x.aval.dtype.itemsize for x in call.invars) < 50_000


def test_a_subclass_of_optimal_stopping_takes_its_own_parameters_first():
    class Mine(jaxrot.OptimalStopping):
        margin: float

    assert Mine(0.1).margin == 0.1


def test_optimal_stopping_must_be_told_the_environments_own_means():
    policy = jaxrot.OptimalStopping(reservoir=Empirical([0, 1]))
    env = Env(0.1, reservoir=Empirical([0, 2]))
    with pytest.raises(ValueError, match=r"write OptimalStopping\(reservoir=env.reservoir\)"):
        policy.check(env)


@pytest.mark.parametrize("name", policy_names("optimal_stopping", "marginal_value"))
def test_no_policy_is_below_the_rate(name):
    mean, stderr = per_pull(POLICIES[name], [1e-2, 1e-3], 10**5)
    assert all(mean + 4 * stderr > [theory.optimal_rate(1e-2), theory.optimal_rate(1e-3)])


@pytest.mark.parametrize(
    "env",
    [
        Env(0.1, jaxrot.rotting.Random()),
        Env(0.1, noise=jaxrot.noise.Gaussian(2)),
        Env(0.1, noise=jaxrot.noise.Bernoulli()),
        Env(0.1, reservoir=jaxrot.reservoirs.BetaRegular(2)),
    ],
)
def test_optimal_stopping_refuses_what_it_does_not_solve(env):
    with pytest.raises(ValueError, match="optimal_stopping"):
        jaxrot.sweep(jaxrot.OptimalStopping(), env=env, horizon=10)
    with pytest.raises(ValueError, match="optimal_stopping"):
        jaxrot.simulate(HELD_OUT, jaxrot.OptimalStopping(), env, 10)


@pytest.mark.end_to_end
def test_marginal_value_is_near_the_rate():
    rho = [1e-2, 1e-3, 1e-4, 1e-5]
    *found, unrotted = per_pull(jaxrot.MarginalValue(), [*rho, 0], seeds=25)[0]
    assert all(np.array(found) < [1.15 * theory.optimal_rate(r) for r in rho])
    assert unrotted < 0.015


@pytest.mark.end_to_end
def test_marginal_value_beats_aucb_tp():
    rho = [f"T^-{tenths / 10}" for tenths in range(3, 11)]
    results = jaxrot.sweep(
        [jaxrot.MarginalValue(), jaxrot.AUCBTP()], rho=rho, horizon=1e6, seeds=8, key=HELD_OUT
    )
    assert all(results.compare("marginal_value", "aucb_tp")["high"] < 0)


def test_slopes_recover_known_exponents():
    # One arm with no gap loses ϱ T (T - 1) / 2.
    env = Env(reservoir=jaxrot.reservoirs.Empirical([1]))
    results = jaxrot.sweep(Stay(), rho=[0.01, "1/T"], horizon=[1000, 3000], seeds=3, env=env)
    assert theory.slopes(results, "horizon")["slope"] == pytest.approx([2, 1], abs=1e-3)
    assert theory.slopes(results, "rho")["slope"] == pytest.approx([1, 1], abs=1e-5)
    with pytest.raises(ValueError, match="two or more"):
        theory.slopes(results.select(horizon=1000), "horizon")


def test_slope_intervals_have_the_width_of_the_delta_method():
    results = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=[10, 100], seeds=400)
    short, long = (x / x.mean() for x in results.runs["regret"].reshape(2, -1))
    found = theory.slopes(results, "horizon")
    expected = 2 * 1.96 * np.std(long - short) / np.sqrt(400) / np.log(10)
    assert found["high"] - found["low"] == pytest.approx([expected], rel=0.1)
    assert found["low"] < found["slope"] < found["high"]


@pytest.mark.end_to_end
@pytest.mark.parametrize("seeds", [3, 10])
def test_slope_intervals_cover_the_true_slope_95_times_in_100(seeds):
    x, generator = np.array([1, 10, 100]), np.random.default_rng(0)
    shared, own = (generator.gamma(20, size=(4000, points, seeds)) for points in (1, 3))
    samples = np.sqrt(x)[:, None] * (shared + own)
    slope, stderr, _ = np.transpose([theory._fit(x, [range(seeds)] * 3, y) for y in samples])
    is_covered = abs(slope - 0.5) < stats.t.ppf(0.975, seeds - 1) * stderr
    assert is_covered.mean() == pytest.approx(0.95, abs=0.012)

    results = pretend(Stay(), rho=[0.1, 0.2, 0.4], horizon=10, seeds=seeds)
    regrets, found = results.runs["regret"].reshape(3, -1), theory.slopes(results, "rho")
    _, stderr, _ = theory._fit([0.1, 0.2, 0.4], [range(seeds)] * 3, regrets)
    assert found["high"] - found["slope"] == pytest.approx(stats.t.ppf(0.975, seeds - 1) * stderr)


@pytest.mark.parametrize("seeds", [range(100), range(350, 500), range(400, 500)], ids=str)
def test_a_slope_takes_each_points_own_seeds_and_pairs_the_shared_ones(seeds):
    short = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=10, seeds=400)
    long = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=20, seeds=seeds)
    found = theory.slopes(jaxrot.join([short, long]), "horizon")
    means = [part.summary()["mean"].item() for part in (short, long)]
    assert found["slope"] == pytest.approx([np.log2(means[1] / means[0])])

    influence = np.zeros(500)  # of each seed on the difference of the logarithms
    for sign, part, mean in zip((-1, 1), (short, long), means, strict=True):
        runs = part.runs
        influence[runs["seed"]] += sign * (runs["regret"] / mean - 1) / len(runs["seed"])
    expected = 2 * 1.96 * np.linalg.norm(influence) / np.log(2)
    assert found["high"] - found["low"] == pytest.approx([expected], rel=0.1)


def test_a_slope_through_a_point_of_one_seed_has_no_interval():
    parts = [pretend(Stay(), rho=0, horizon=10**k, seeds=k) for k in (1, 2, 3)]
    found = theory.slopes(jaxrot.join(parts), "horizon")
    assert np.isnan([found[name][0] for name in ("slope", "low", "high")]).tolist() == [0, 1, 1]


def test_optimal_stopping_trusts_a_traced_scale_but_not_another_traced_part():
    def check(**parts):
        jaxrot.OptimalStopping().check(Env(0.1, **parts))

    jax.eval_shape(lambda scale: check(noise=jaxrot.noise.Gaussian(scale)), 1.0)
    with pytest.raises(ValueError, match="got beta_regular"):
        jax.eval_shape(lambda beta: check(reservoir=jaxrot.reservoirs.BetaRegular(beta)), 1.0)
