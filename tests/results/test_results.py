import pickle

import numpy as np
import pytest
from helpers import Stay, pretend
from matplotlib.figure import Figure
from scipy import stats

import jaxrot


@pytest.fixture(scope="module")
def results():
    policies = [Stay(), jaxrot.AlwaysFresh()]
    return jaxrot.sweep(policies, rho=[0.01, "1/T", "T^-1"], horizon=[1000, 300], seeds=9)


def regret(results, policy):
    return results.select(policy, 1000, 0.01).runs["regret"]


def test_summary(results):
    x = regret(results, "stay")
    row = {name: column[0] for name, column in results.summary(0.9).items()}
    interval = stats.ttest_1samp(x, 0).confidence_interval(0.9)
    expected = [9, x.mean(), stats.sem(x), *interval, np.median(x), np.percentile(x, 95)]
    assert [
        row[k] for k in ("runs", "mean", "stderr", "low", "high", "median", "q95")
    ] == pytest.approx(expected)
    assert f"{x.mean():,.1f}" in str(results).splitlines()[1]


def test_compare_is_paired(results):
    found = results.compare("stay", "always_fresh")
    expected = stats.ttest_rel(regret(results, "stay"), regret(results, "always_fresh"))
    assert (found["low"][0], found["high"][0]) == pytest.approx(expected.confidence_interval())
    with pytest.raises(ValueError, match=r"'ucb'.*always_fresh"):
        results.compare("stay", "ucb")


def test_one_seed_has_an_empty_interval_and_no_warning():
    one = jaxrot.sweep(Stay(), rho=0, horizon=300, seeds=1)
    assert np.isnan([one.summary()["low"], one.compare("stay", "stay")["high"]]).all()
    assert "nan" not in str(one)
    assert one.plot(Figure().subplots()).get_xlabel() == "step $t$"


def test_policies_with_no_seed_in_common_are_not_compared():
    parts = [pretend({str(k): Stay(k)}, rho=0, horizon=9, seeds=range(k, k + 1)) for k in (1, 2)]
    with pytest.raises(ValueError, match="in common"):
        jaxrot.join(parts).compare("1", "2")


def test_parameters_that_vary_become_columns():
    class Clashing(Stay):
        mean: float | None = None

    policies = [Stay(), Stay(fill=2), Clashing(), Clashing(mean=0.5)]
    envs = [jaxrot.Env(), jaxrot.Env(noise=jaxrot.noise.Gaussian(3))]
    results = jaxrot.sweep(policies, env=envs, rho=0, horizon=300, seeds=1)
    usual, summary = results.summary(), results.summary(parameters=True)
    assert list(summary) == [*usual, "noise.scale", "fill", "policy.mean"]
    assert summary["noise.scale"].tolist() == [1] * 4 + [3] * 4
    assert summary["fill"].tolist() == [1, 2, 1, 1] * 2
    np.testing.assert_array_equal(summary["policy.mean"], [np.nan, np.nan, np.nan, 0.5] * 2)
    assert list(results.select("stay", env="default").summary(parameters=True)) == list(usual)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_plots_show_the_means(results):
    mean = regret(results, "stay").mean()
    ax = Figure().subplots()
    assert results.plot(ax) is ax
    assert lines(ax)["stay, T = 1,000"][1] == pytest.approx([0.01, mean])

    ax = results.plot(Figure().subplots(), kind="horizon", log=True, per_pull=True)
    assert lines(ax)["stay, ϱ = 0.01"][1] == pytest.approx([1000, mean / 1000])
    assert (ax.get_xscale(), ax.get_yscale(), len(ax.get_legend().get_texts())) == ("log", "log", 4)

    ax = results.select(horizon=1000, rho=0.01).plot(Figure().subplots(), baselines=True)
    assert lines(ax)["stay"][-1] == pytest.approx([1000, mean])
    assert [line.get_ydata()[-1] for line in ax.lines[-2:]] == pytest.approx([396.8, 500], abs=0.1)
    assert len(ax.collections) == 2

    assert len(results.plot(Figure().subplots(), kind="spread").patches) == 8


def test_bad_requests(results):
    with pytest.raises(ValueError, match="kind"):
        results.plot(kind="pie")
    with pytest.raises(ValueError, match="level must be"):
        results.summary(95)
    with pytest.raises(ValueError, match="one horizon"):
        results.curves()
    other = jaxrot.sweep(Stay(), horizon=300, env=jaxrot.Env(noise=jaxrot.noise.Bounded()))
    with pytest.raises(ValueError, match=r"optimum needs .*noise.*bounded"):
        other.plot(baselines=True)


def test_what_is_handed_out_cannot_change_the_results(results):
    part = results.select(horizon=1000)
    times, curves = part.curves()
    times //= 10
    curves *= 0
    assert part.curves()[0][-1] == 1000
    np.testing.assert_array_equal(part.curves()[1][:, -1], part.runs["regret"])
    part.runs.clear()
    for held in part, pickle.loads(pickle.dumps(part)):
        with pytest.raises(ValueError, match="read-only"):
            held.runs["regret"] /= 1000
