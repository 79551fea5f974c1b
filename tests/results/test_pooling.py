"""One score over many environments, or many values of rho."""

import numpy as np
import pandas as pd
import pytest
from helpers import pretend
from scipy import stats

import jaxrot
from jaxrot import UCBTP, Env
from jaxrot.noise import Gaussian

POLICIES = {"a": UCBTP(confidence=1), "b": UCBTP(confidence=2)}
ENVS = {f"σ = {scale}": Env(noise=Gaussian(scale)) for scale in (0.5, 1, 2)}
AXES = [["env"], ["rho"], ["env", "rho"]]


@pytest.fixture(scope="module")
def results():
    return jaxrot.sweep(POLICIES, env=ENVS, rho=[0.001, "1/T"], horizon=[200, 400], seeds=6)


def by_seed(results, over, measure="regret"):
    """A row for each row of the summary, and a column for each seed."""
    kept = [x for x in ("env", "policy", "horizon", "rho") if x in results.runs and x not in over]
    return pd.DataFrame(results.runs).pivot_table(measure, kept, "seed", "mean", sort=False)


def assert_estimates(found, expected, level):
    assert list(found)[: expected.index.nlevels + 1] == [*expected.index.names, "runs"]
    for place, name in enumerate(expected.index.names):
        assert found[name].tolist() == expected.index.get_level_values(place).tolist()
    fit = stats.ttest_1samp(expected, 0, axis=1)
    assert set(found["runs"]) == {expected.shape[1]}
    assert found["mean"] == pytest.approx(expected.mean(axis=1).to_numpy())
    assert found["stderr"] == pytest.approx(stats.sem(expected.to_numpy(), axis=1))
    assert [*found["low"], *found["high"]] == pytest.approx(
        np.ravel(fit.confidence_interval(level))
    )


@pytest.mark.parametrize("measure", ["regret", "arms_drawn"])
@pytest.mark.parametrize("over", AXES)
def test_a_summary_is_of_each_seeds_average(results, over, measure):
    found, expected = (
        results.summary(0.9, measure=measure, over=over),
        by_seed(results, over, measure),
    )
    assert_estimates(found, expected, 0.9)
    assert found["median"] == pytest.approx(np.median(expected, axis=1))


@pytest.mark.parametrize("over", AXES)
def test_a_comparison_is_of_each_seeds_average(results, over):
    table = by_seed(results, over)
    expected = table.xs("a", level="policy") - table.xs("b", level="policy")
    found = results.compare("a", "b", over=over[0] if len(over) == 1 else over)
    assert_estimates(found, expected, 0.95)


def test_copies_of_an_environment_do_not_narrow_the_interval():
    options = {"rho": 0.1, "horizon": 9}
    copies = pretend(UCBTP(), env={f"{n}": Env() for n in range(50)}, **options)
    alone = pretend(UCBTP(), **options)
    for found in copies.summary(over="env"), alone.summary(over="env"):
        assert found["stderr"] == pytest.approx(alone.summary()["stderr"])


def test_a_parameter_stays_where_a_rows_cells_share_it():
    policies = POLICIES | {"tuned": lambda horizon, env: UCBTP(confidence=env.noise.scale)}
    found = pretend(policies, env=ENVS, rho=0, horizon=9).summary(parameters=True, over="env")
    np.testing.assert_array_equal(found["confidence"], [1, 2, np.nan])
    assert "noise.scale" not in found


def test_environments_with_a_rho_of_their_own_need_both_axes():
    envs = {"slow": Env(0.1), "fast": Env(0.2), "falling": lambda horizon: Env(1 / horizon)}
    results = pretend(POLICIES, env=envs, horizon=[9, 20])
    assert_estimates(results.summary(over=["env", "rho"]), by_seed(results, ["env", "rho"]), 0.95)
    with pytest.raises(ValueError, match=r'hole.*pass over=\["env", "rho"\]'):
        results.summary(over="env")


def test_a_rule_may_meet_a_number_at_one_horizon():
    results = pretend(UCBTP(), rho=[0.1, "1/T"], horizon=[10, 20])
    assert_estimates(results.summary(over="rho"), by_seed(results, ["rho"]), 0.95)


@pytest.mark.parametrize(
    ("second", "axes", "message"),
    [
        (
            {"env": dict(list(ENVS.items())[:2])},
            [AXES[0], AXES[2]],
            "'b' lacks seed 0 at env 'σ = 2'",
        ),
        ({"rho": 0.1}, AXES[1:], r"'b' lacks seed 0 .* rho 0\.2"),
        ({"rho": 0.1, "horizon": 20}, AXES[1:], r"'b' lacks seed 0 .* horizon 20, rho 0\.2"),
    ],
)
def test_a_missing_cell_is_refused(second, axes, message):
    options = {"env": ENVS, "rho": [0.1, 0.2], "horizon": 9}
    parts = pretend({"a": POLICIES["a"]}, **options), pretend({"b": UCBTP()}, **options | second)
    for over in axes:
        with pytest.raises(ValueError, match=message):
            jaxrot.join(parts).summary(over=over)
        with pytest.raises(ValueError, match=message):
            jaxrot.join(parts).compare("a", "b", over=over)


def test_a_missing_seed_is_refused():
    parts = [
        pretend(UCBTP(), env={label: env}, horizon=9, seeds=4 - (label == "σ = 1"))
        for label, env in ENVS.items()
    ]
    with pytest.raises(ValueError, match="lacks seed 3 at env 'σ = 1'"):
        jaxrot.join(parts).summary(over="env")


def test_an_environment_that_never_ran_is_a_hole(tmp_path):
    pretend(UCBTP(), env={"done": Env()}, horizon=9, out=tmp_path)
    (first,) = tmp_path.glob("tiles/*")
    pretend(UCBTP(), env={"lost": Env()}, horizon=9, out=tmp_path)
    for tile in set(tmp_path.glob("tiles/*")) - {first}:
        tile.unlink()
    with pytest.warns(UserWarning, match="unfinished"):
        results = jaxrot.load(tmp_path)
    with pytest.raises(ValueError, match="holes: 10 runs are unfinished"):
        results.summary(over="env")


@pytest.mark.parametrize("over", ["horizon", "both", ["env", "seed"], [], True])
def test_another_axis_is_refused(results, over):
    with pytest.raises(ValueError, match="over must"):
        results.summary(over=over)
