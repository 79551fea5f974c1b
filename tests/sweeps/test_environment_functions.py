"""An environment as a function of the horizon."""

import json
import pickle
import shlex
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import saved_sweep
from helpers import DATA, Pretending, Restless, assert_same_runs, contents, pretend
from matplotlib.figure import Figure

import jaxrot
from jaxrot import UCBTP, Env, cli, theory
from jaxrot.noise import Gaussian
from jaxrot.reservoirs import BetaRegular, Empirical, Reservoir
from jaxrot.rotting import Budget, Ceiling, Constant

HORIZONS = [100, 400]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def root(horizon):
    return Env(0.3, Budget(Constant(), total=horizon**0.5))


def even(horizon):
    return Env(horizon**-0.5)


def sweep(env, policies=None, **options):
    """The made-up results, and the horizons that had runs to do."""
    options = {"horizon": HORIZONS, "seeds": 3} | options
    with Pretending() as executor:
        results = jaxrot.sweep(policies or UCBTP(), env=env, executor=executor, **options)
    return results, sorted({run[1] for run in executor.runs})


def refused(message, env, **options):
    before = contents(Path("out"))
    with pytest.raises(ValueError, match=message):
        sweep(env, out="out", **options)
    assert contents(Path("out")) == before


def test_each_run_is_that_of_a_plain_sweep_of_what_was_returned():
    def told(horizon, env):
        return UCBTP(delta=(env.rotting.total / horizon) ** (1 / 3))

    results = jaxrot.sweep(told, env={"V": root}, horizon=HORIZONS, seeds=3)
    for horizon in HORIZONS:
        env = root(horizon)
        plain = jaxrot.sweep(told(horizon, env), env=env, horizon=horizon, seeds=3)
        part = results.select(horizon=horizon)
        np.testing.assert_array_equal(part.curves()[1], plain.curves()[1])
        np.testing.assert_array_equal(part.runs["arms_drawn"], plain.runs["arms_drawn"])
    assert results.summary(parameters=True)["rotting.total"].tolist() == [10, 20]


def test_it_is_called_once_for_each_horizon_and_labelled_by_its_name():
    calls = []

    def counted(horizon):
        calls.append(horizon)
        return root(horizon)

    alone, _ = sweep(counted, [UCBTP(), UCBTP(confidence=2)], rho=[0.1, 0.2], out="out")
    assert (calls, "env" in alone.runs) == (HORIZONS, False)
    assert alone.summary()["rho"].tolist() == [0.1, 0.2] * 4
    calls.clear()
    listed, _ = sweep([counted, Env()], rho=0.1, horizon=400, out="out")
    assert (calls, listed.summary()["env"].tolist()) == ([400, 100], ["counted", "default"])


class TestResuming:
    def test_only_what_is_missing_runs(self):
        sweep({"V": root}, horizon=100, out="out")
        whole, done = sweep({"V": root}, out="out")
        assert done == [400]
        assert sweep({"V": root}, out="out")[1] == []
        assert_same_runs(jaxrot.load("out"), whole)
        manifest = json.loads(Path("out/manifest.json").read_bytes())
        assert manifest["environments"] == {}
        assert [row["env_from_function"] for row in manifest["grid"]] == [True, True]

    @pytest.mark.parametrize("horizon", [100, 900], ids=["asked for", "not asked for"])
    @pytest.mark.parametrize(
        ("edited", "message"),
        [
            (lambda T: root(4 * T), r"'V'\.rotting\.total is 10 there and 20 here.* horizon 100"),
            (lambda T: Env(0.4, root(T).rotting), r"'V'\.rho is 0\.3 there and 0\.4 here"),
            (root(400), r"total is 10 there and 20 here"),
        ],
    )
    def test_another_result_is_refused(self, edited, message, horizon):
        sweep({"V": root}, horizon=100, out="out")
        refused(message, {"V": edited}, horizon=horizon)

    def test_its_own_rho_does_not_count_where_the_sweep_gives_one(self):
        sweep({"V": root}, out="out")
        assert sweep({"V": lambda T: Env(rotting=root(T).rotting)}, rho=0.3, out="out")[1] == []

    def test_an_edit_of_its_code_is_refused(self):
        class Flat(Reservoir):
            def quantile(self, u):
                return u**power

        def flat(horizon):
            return Env(1 / horizon, reservoir=Flat())

        power = 1
        jaxrot.sweep(Restless(), env=flat, horizon=100, seeds=2, out="out")
        power = 2
        with pytest.raises(ValueError, match=r"stamp of environment 'flat'.* regret reaches"):
            jaxrot.sweep(Restless(), env=flat, horizon=400, seeds=2, out="out")

    def test_it_may_take_the_place_of_an_environment_that_it_agrees_with(self):
        sweep({"V": root(100)}, horizon=100, out="out")
        results, done = sweep({"V": root}, out="out")
        assert done == [400]
        assert_same_runs(jaxrot.load("out"), results)
        assert theory.slopes(jaxrot.load("out"), "horizon")["points"].tolist() == [2]

    def test_it_need_not_serve_a_saved_horizon_that_is_not_asked_for(self):
        for horizon in HORIZONS:
            only = {horizon: root(horizon)}
            sweep({"V": lambda T, only=only: only[T]}, horizon=horizon, out="out")
        assert jaxrot.load("out").summary(parameters=True)["rotting.total"].tolist() == [10, 20]

    @pytest.mark.parametrize("number", [1, 2, 3, 4, 5])
    def test_a_directory_of_any_format_takes_one(self, number):
        shutil.copytree(DATA / f"format-{number}", "out")
        before = jaxrot.load("out")
        manifest = json.loads(Path("out/manifest.json").read_bytes())
        key = jax.random.wrap_key_data(np.uint32(manifest["key"]))
        measures = saved_sweep.MEASURES if manifest.get("measures") else None
        options = {"trust": True, "key": key, "measures": measures}
        added, _ = sweep({"V": root}, {"new": UCBTP()}, out="out", **options)
        both = jaxrot.load("out")
        assert_same_runs(both.select(env="V"), added)
        old = both.runs["env"] != "V"
        np.testing.assert_array_equal(both.runs["regret"][old], before.runs["regret"])


class TestJoining:
    def test_jobs_may_split_the_seeds_or_the_horizons(self):
        whole, _ = sweep({"V": root}, seeds=4)
        sweep({"V": root}, horizon=100, seeds=4, out="a")
        sweep({"V": root}, horizon=400, seeds=2, out="b")
        sweep({"V": root}, horizon=400, seeds=range(2, 4), out="c")
        joined = jaxrot.load(["a", "b", "c"])
        assert_same_runs(joined, whole)
        joined.save("whole")
        assert sweep({"V": root}, seeds=4, out="whole")[1] == []

    @pytest.mark.parametrize(
        ("other", "message"),
        [
            (lambda T: root(4 * T), r"total is 10 in .* and 20 .* at env 'V', horizon 100"),
            (lambda T: Env(0.4, root(T).rotting), r"'V'\.rho is 0\.3 in .* and 0\.4"),
        ],
    )
    def test_two_results_at_one_horizon_are_refused(self, other, message):
        parts = [sweep({"V": root})[0], sweep({"V": other}, seeds=range(3, 6))[0]]
        with pytest.raises(ValueError, match=message):
            jaxrot.join(parts)

    def test_plain_sweeps_join_once_they_are_run_as_a_function(self):
        for horizon in HORIZONS:
            sweep({"V": root(horizon)}, horizon=horizon, out=f"T{horizon}")
        with pytest.raises(
            ValueError, match=r"one environment or policy that depends on .* a function"
        ):
            jaxrot.load(["T100", "T400"])
        for horizon in HORIZONS:
            assert sweep({"V": root}, horizon=horizon, out=f"T{horizon}")[1] == []
        assert_same_runs(jaxrot.load(["T100", "T400"]), sweep({"V": root})[0])


class TestLines:
    def test_one_label_is_one_line_against_the_horizon(self):
        results, _ = sweep({"V": root, "even": even, "plain": Env(0.3)}, horizon=[100, 400, 900])
        slopes = theory.slopes(results, "horizon")
        assert slopes["env"].tolist() == ["V", "even", "plain"]
        assert slopes["rho"].tolist() == ["0.3", "env.rho", "0.3"]
        means = results.summary()["mean"].reshape(3, 3)
        plain_fits = np.polyfit(np.log([100, 400, 900]), np.log(means.T), 1)[0]
        assert slopes["slope"] == pytest.approx(plain_fits)
        ax = results.plot(Figure().subplots())
        drawn = [x.get_ydata().tolist() for x in ax.lines if not x.get_label().startswith("_")]
        assert drawn == means.tolist()

    @pytest.mark.parametrize("kind", ["built in", "many means"])
    def test_the_baselines_follow_each_points_own_environment(self, kind):
        def env(horizon):
            means = np.linspace(0, 1, 1001) ** (horizon / 100)
            arms = BetaRegular(horizon / 100) if kind == "built in" else Empirical(means)
            return Env(10 / horizon, reservoir=arms, noise=Gaussian(horizon / 400))

        results, _ = sweep(env, out="out")
        envs = list(map(env, HORIZONS))
        rates = [theory.optimal_rate(x.rho, reservoir=x.reservoir, noise=x.noise) for x in envs]
        for each in results, jaxrot.load("out"), pickle.loads(pickle.dumps(results)):
            ax = each.plot(Figure().subplots(), per_pull=True, baselines=True)
            lowest, always_fresh = ax.lines[-2:]
            assert lowest.get_ydata() == pytest.approx(rates)
            assert always_fresh.get_ydata() == pytest.approx([1 / 2, 4 / 5], rel=1e-3)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda horizon: Env(), r"give env as a dictionary.*lambda horizon: "),
        ({"a": lambda horizon, env: Env()}, r"function of \(horizon\)"),
        ({"a": lambda: Env()}, r"function of \(horizon\)"),
        ({"a": lambda horizon: Constant()}, r"env 'a', at horizon 100.* of Env"),
        ({"a": lambda horizon: Env(horizon)}, r"(?s)rho .*function of env 'a', at horizon 100"),
        ({"a": lambda horizon: Env(rotting=Ceiling(0.5))}, "none is given"),
        ({"a": lambda horizon: jax.vmap(Env)(np.array([0.1, 0.2]))}, "is a batch"),
        ({f"a={a}": lambda T: Env(T**-a) for a in (1, 2)}, r"same env.*lambda horizon, c=c"),  # noqa: B023
    ],
)
def test_bad_ones(env, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(env, out="out")
    assert not Path("out").exists()


def test_two_that_differ_only_in_a_rho_that_is_replaced_are_refused():
    with pytest.raises(ValueError, match="differ in nothing else"):
        sweep({"a": even, "b": lambda horizon: Env(1 / horizon)}, rho=0.1)


def test_a_stale_label_is_dropped_by_select_and_save():
    pretend([UCBTP(), UCBTP(confidence=2)], env={"old": Env(0.1), "V": root}, horizon=9, out="out")
    jaxrot.load("out").select("ucb_tp", env="V").save("kept")
    assert sweep({"old": Env(0.1, noise=Gaussian(2)), "V": root}, horizon=9, out="kept")[1] == [9]


class TestCommandLine:
    def run(self, *parts):
        words = "sweep -q --policy ucb_tp --rho 0.3 --horizon 100 400 --seeds 3 --out out"
        return cli.main([*words.split(), *shlex.split(" ".join(parts))])

    def test_a_rule_in_a_part(self):
        assert self.run('--rotting "budget(rotting=constant, total=T^0.5)"') == 0
        plain = jaxrot.sweep(UCBTP(), env=root, horizon=HORIZONS, seeds=3)
        assert_same_runs(jaxrot.load("out"), plain)

    @pytest.mark.end_to_end
    def test_rules_nest_round_and_repeat(self):
        nested = '"Budget(rotting=Ceiling(level = 1 - 10/T), changes=T^(1/3))"'
        noises = '--noise gaussian "gaussian(scale=T/100)"'
        assert self.run("--rotting", nested, nested, noises) == 0
        found = jaxrot.load("out").summary(parameters=True)
        label = "budget(rotting=ceiling(level=1-10/T), changes=T^(1/3))"
        assert found["env"].tolist() == [label] * 2 + [f"{label}, gaussian(scale=T/100)"] * 2
        assert found["rotting.rotting.level"].tolist() == [0.9, 0.975] * 2
        assert found["rotting.changes"].tolist() == [5, 7] * 2
        assert found["noise.scale"].tolist() == [1, 1, 1, 4]

    @pytest.mark.parametrize(
        ("part", "message"),
        [
            ("budget(rotting=constant, total=rho*T)", "total must be a number, or a rule in T,"),
            ("budget(rotting=constant, total=200-T)", "at horizon 400"),
        ],
    )
    def test_a_bad_rule(self, part, message, capsys):
        assert self.run(f'--rotting "{part}"') == 2
        assert message in capsys.readouterr().err
