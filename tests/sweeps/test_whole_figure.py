"""Several environments, policies that are functions, and ranges of seeds."""

import functools
import json
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import Recording, Restless, Stay, assert_same_runs, contents, differing, pretend, rows

import jaxrot
from jaxrot import Env, cli
from jaxrot.backend.jax_releases import cpu_loop_can_be_one_kernel
from jaxrot.noise import Gaussian
from jaxrot.reservoirs import BetaRegular

POLICIES = {
    "ucb_tp": jaxrot.UCBTP(),
    "ss_greedy": lambda horizon, env: jaxrot.SSGreedy(arms=round(horizon ** (2 / 3))),
    "cbt": lambda horizon, env: jaxrot.CBT(beta=env.reservoir.beta),
}
BETAS = {f"β = {b}": Env(reservoir=BetaRegular(b)) for b in (0.5, 1, 2)}
COMMAND = """sweep -q --policy ucb_tp "ss_greedy(arms=T^(2/3))" "cbt(beta=reservoir.beta)" --rho 1/T
    --reservoir "beta_regular(beta=0.5)" "beta_regular(beta=1)" "beta_regular(beta=2)" """
NOISES = {"quiet": Env(noise=Gaussian(0.5)), "loud": Env(noise=Gaussian(2))}
UNLESS_SLOW = pytest.mark.skipif(
    not cpu_loop_can_be_one_kernel(), reason="SS-Greedy takes many minutes under JAX 0.8"
)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("horizons", "seeds"),
    [
        ([100, 300], 2),
        pytest.param([1e4, 1e5, 1e6], 50, marks=UNLESS_SLOW),
    ],
    ids=["small", "as in a paper"],
)
def test_two_jobs_make_one_figure(horizons, seeds, capsys):
    for job in 0, 1:
        own = range(job * seeds, (job + 1) * seeds)
        jaxrot.sweep(POLICIES, env=BETAS, rho="1/T", horizon=horizons, seeds=own, out=f"job{job}")
        options = f"--seeds {own.start}:{own.stop} --out shell{job} --horizon"
        assert cli.main([*shlex.split(COMMAND + options), *map(str, horizons)]) == 0
    results = jaxrot.load(["job0", "job1"])
    assert len(results.select(env="β = 2").plot().lines) >= 3

    for env_label, env in BETAS.items():
        for label, given in POLICIES.items():
            for horizon in horizons:
                policy = given(horizon, env) if callable(given) else given
                plain = jaxrot.sweep(policy, env=env, rho="1/T", horizon=horizon, seeds=2 * seeds)
                cell = results.select(label, horizon, env=env_label)
                np.testing.assert_array_equal(cell.curves()[1], plain.curves()[1])
                np.testing.assert_array_equal(cell.runs["arms_drawn"], plain.runs["arms_drawn"])

    from_shell = jaxrot.load(["shell0", "shell1"]).runs
    np.testing.assert_array_equal(from_shell["regret"], results.runs["regret"])
    assert cli.main(["summary", "shell0", "shell1", "--env", "beta_regular(beta=1)"]) == 0
    last_line = capsys.readouterr().out.splitlines()[-1].split()
    assert last_line[:2] == ["beta_regular(beta=1)", "cbt(beta=reservoir.beta)"]
    assert last_line[4] == str(2 * seeds)
    assert cli.main(["plot", "shell0", "shell1"]) == 0
    assert Path("plot.png").exists()


def sweep(policies=None, **options):
    """The results, and the runs that had to be done."""
    options = {"rho": 0.01, "horizon": 200, "seeds": 4} | options
    with Recording() as executor:
        results = jaxrot.sweep(policies or Restless(), executor=executor, **options)
    return results, executor.runs


def refused(message, policies=None, **options):
    before = contents(Path("out"))
    with pytest.raises(ValueError, match=message):
        sweep(policies, out="out", **options)
    assert contents(Path("out")) == before


def in_quarters(horizon, env):
    return Restless(period=horizon // 4)


class TestSeeds:
    @pytest.mark.parametrize("seeds", [range(7, 9), range(2**32 - 2, 2**32)])
    def test_seed_i_is_the_same_in_any_range(self, seeds):
        runs = sweep(seeds=seeds, out="out")[0].runs
        keys = [jax.random.fold_in(jax.random.key(0), seed) for seed in seeds]
        regrets = [jaxrot.simulate(key, Restless(), Env(0.01), 200).regret for key in keys]
        assert (runs["seed"].tolist(), runs["regret"].tolist()) == (list(seeds), regrets)
        assert jaxrot.load("out").missing == 0

    def test_a_directory_reports_its_gap_until_that_is_filled(self):
        sweep(seeds=range(6, 8), out="out")
        part, _ = sweep(seeds=2, out="out")
        assert part.runs["seed"].tolist() == [0, 1]
        with pytest.warns(UserWarning, match="seed 2 to 5"):
            assert jaxrot.load("out").missing == 0
        whole, done = sweep(seeds=8, out="out")
        assert [run[3] for run in done] == [2, 3, 4, 5]
        assert_same_runs(jaxrot.load("out"), whole)
        assert_same_runs(sweep(seeds=8)[0], whole)

    @pytest.mark.parametrize(
        ("seeds", "message"),
        [
            (range(0, 10, 2), "consecutive"),
            (range(5, 5), "one or more"),
            (range(-1, 5), "from 0 to"),
            (range(2**32, 2**32 + 1), "4,294,967,295"),
            (range(2 * 10**8), "200,000,000 runs"),
            ([1, 2], "a whole number or a range"),
            ("50-99", "write 50:100"),
            ("0..9", "write 0:10"),
            ("50:", "look like 50:100"),
            ("1.5:3", "seeds .*whole"),
        ],
    )
    def test_bad_ones(self, seeds, message):
        with pytest.raises(ValueError, match=message):
            sweep(seeds=seeds)

    def test_text_is_still_arithmetic(self):
        assert sweep(seeds="10-6")[0].runs["seed"].tolist() == [0, 1, 2, 3]


class TestFunctions:
    def test_one_is_called_once_for_each_cell_with_its_rho(self):
        calls = []

        def tuned(horizon, env):
            calls.append((horizon, env.rho, env.noise.scale))
            return Restless(period=round(1 / env.rho))

        results, _ = sweep(tuned, rho=[0.1, "4/T"], env=NOISES, out="out")
        assert calls == [(200, rho, scale) for scale in (0.5, 2) for rho in (0.1, 0.02)]
        assert results.runs["arms_drawn"][::4].tolist() == [20, 4, 20, 4]
        assert set(results.runs["policy"]) == {"tuned"}
        assert_same_runs(jaxrot.load("out"), results)
        assert sweep(tuned, rho=[0.1, "4/T"], env=NOISES, out="out")[1] == []

    def test_an_edit_is_refused_even_where_it_is_not_asked_for(self):
        sweep({"mine": in_quarters}, out="out")
        edited = {"mine": lambda horizon, env: Restless(period=horizon // 5)}
        for horizon in 200, 300:
            message = r"policy mine\.period is 50 there and 40 here, at horizon 200"
            refused(message, edited, horizon=horizon)
        reworded = {"mine": lambda horizon, env: Restless(period=round(horizon / 4))}
        assert {run[1] for run in sweep(reworded, horizon=[200, 300], out="out")[1]} == {300}

    def test_it_may_take_the_place_of_a_policy_that_it_agrees_with(self):
        sweep({"mine": Restless(period=50)}, out="out")
        results, done = sweep({"mine": in_quarters}, horizon=[200, 300], out="out")
        assert {run[1] for run in done} == {300}
        assert_same_runs(jaxrot.load("out"), results)
        refused(r"mine\.period is 75 there and 50 here", {"mine": Restless(period=50)})

    def test_it_need_not_serve_a_saved_cell_that_is_not_asked_for(self):
        for horizon in 200, 300:
            best = {horizon: Restless(period=horizon)}
            sweep({"best": lambda T, env, best=best: best[T]}, horizon=horizon, out="out")
        assert jaxrot.load("out").summary(parameters=True)["period"].tolist() == [200, 300]

    def test_its_error_says_where(self):
        with pytest.raises(AttributeError, match="function of policy 'cbt', at env 'quiet'"):
            sweep({"cbt": POLICIES["cbt"]}, env=NOISES, out="out")
        assert not Path("out").exists()

    @pytest.mark.parametrize(
        ("policies", "message"),
        [
            ([lambda horizon, env: Restless()], "dictionary"),
            ({"a": lambda horizon: Restless()}, r"function of \(horizon, env\)"),
            ({"a": jaxrot.UCBTP.released}, r"function of \(horizon, env\)"),
            ({"a": lambda horizon, env: None}, "policy 'a', at horizon 200.* of Policy, got None"),
            ({"a": lambda horizon, env: Restless}, r"write Restless\(\)"),
            ({"a": lambda horizon, env: jaxrot.OptimalStopping(noise=Gaussian(2))}, "was told"),
        ],
    )
    def test_bad_ones(self, policies, message):
        with pytest.raises((TypeError, ValueError), match=message):
            sweep(policies)


class TestEnvironments:
    def test_the_tables_follow_them(self):
        envs = {"flat": Env(0), "steep": Env(0.01)}
        options = {"env": envs, "rho": None, "horizon": [200, 300], "out": "out"}
        results, _ = sweep([Restless(), Restless(period=9)], **options)
        compared = results.compare("restless", "restless(period=9)")
        slopes = jaxrot.theory.slopes(results, "horizon")
        for table in results.runs, results.summary(), compared, slopes:
            assert next(iter(table)) == "env"
            assert list(dict.fromkeys(table["env"])) == ["flat", "steep"]
        assert compared["rho"].tolist() == [0, 0, 0.01, 0.01]
        assert [row["env"] for row in rows("out/summary.csv")] == ["flat"] * 4 + ["steep"] * 4

        plain, _ = sweep([Restless(), Restless(period=9)], horizon=[200, 300])
        assert "env" not in plain.summary()
        assert plain.compare("restless", "restless(period=9)")["mean"][1] == compared["mean"][3]
        assert jaxrot.theory.slopes(plain, "horizon")["slope"][1] == slopes["slope"][3]
        with pytest.raises(ValueError, match=r"'wet'.*'flat', 'steep'"):
            results.select(env="wet")
        with pytest.raises(ValueError, match=r"'flat'.*'default'"):
            plain.select(env="flat")

    def test_a_list_has_default_labels(self):
        envs = [Env(0.1), Env(0.01, noise=Gaussian(2)), Env(0.01)]
        summary = sweep(env=envs, rho=None)[0].summary()
        assert summary["env"].tolist() == ["default", "default", "gaussian(scale=2)"]
        assert summary["rho"].tolist() == [0.1, 0.01, 0.01]

    def test_traced_parameters_share_a_compilation(self, compilations):
        class Mine(Restless):
            pass

        def tuned(horizon, env):
            return Mine(period=round(10 * env.noise.scale))

        sweep(tuned, env=NOISES)
        assert len([name for name in compilations if "start" in name or "advance" in name]) == 2

    def test_a_label_keeps_its_meaning(self):
        sweep({"mine": Restless()}, env=NOISES, out="out")
        message = r"label.*'loud'\.noise\.scale is 2 there and 1 here"
        refused(message, env={"loud": Env()})
        for other in Restless(period=9), lambda horizon, env: Restless(period=9):
            refused(r"mine\.period is 50 there and 9 here", {"mine": other}, env=[Env()])

    @pytest.mark.parametrize("is_users", [False, True])
    def test_an_edit_is_refused_for_runs_in_one_that_is_not_asked_for(self, is_users, monkeypatch):
        class Own(Gaussian):
            pass

        sweep(env={"first": Env(noise=Own() if is_users else Gaussian())}, out="out")
        monkeypatch.setattr(Restless, "select", jaxrot.AlwaysFresh.select)
        way_on = (
            "add environment 'first' to this sweep" if is_users else "at env 'first', horizon 200"
        )
        refused(f"stamp of policy restless.*{way_on}", env=NOISES)

    def test_an_interrupted_sweep_goes_on(self):
        class Stopping(Recording):
            def submit(self, function, tile):
                return super().submit(stop if self.tiles else function, tile)

        def stop(tile):
            raise RuntimeError("stopped")

        options = {"env": NOISES, "rho": 0.01, "horizon": 200, "seeds": range(4, 8)}
        whole = functools.partial(sweep, in_quarters, **options)
        with Stopping(1) as executor, pytest.raises(RuntimeError, match="stopped"):
            jaxrot.sweep(in_quarters, out="out", executor=executor, **options)
        with pytest.warns(UserWarning, match="unfinished"):
            missing = jaxrot.load("out").missing
        resumed, done = whole(out="out")
        assert 0 < len(done) == missing < 8
        assert_same_runs(resumed, whole()[0])
        grid = json.loads(Path("out/manifest.json").read_bytes())["grid"]
        assert [row["seeds"] for row in grid] == [[[4, 8]]] * 2

    @pytest.mark.parametrize(
        ("env", "message"),
        [
            ([], "at least one"),
            ({}, "at least one"),
            ({2: Env()}, "label of env.* 2"),
            ({"": Env()}, "one line of text"),
            ([BetaRegular(2)], "each of env.*Env"),
            (Env, r"write Env\(\)"),
            ("uniform", "must be an instance of Env"),
        ],
    )
    def test_bad_ones(self, env, message):
        with pytest.raises((TypeError, ValueError), match=message):
            sweep(env=env)


def test_functions_that_all_see_a_loops_last_value_are_refused():
    policies = {f"c={c}": lambda horizon, env: Stay(fill=c) for c in (1, 2)}  # noqa: B023
    with pytest.raises(ValueError, match=r"'c=1', 'c=2' .*same.* c=c"):
        pretend(policies, rho=0, horizon=10)


def test_other_labels_that_stand_for_one_policy_are_warned_of():
    policies = {f"c={c}": lambda horizon, env, c=c: Stay(fill=max(c, 2)) for c in (1, 2)}
    policies |= {"plain": Stay(fill=2.0), "other": Stay(), "again": Stay()}
    with pytest.warns(UserWarning, match="same policy") as caught:
        pretend(policies, rho=0, horizon=[10, 20])
    told = [str(warning.message).partition(" stand")[0] for warning in caught]
    assert told == ["the labels 'c=1', 'c=2', 'plain'", "the labels 'other', 'again'"]


def test_labels_that_differ_in_one_cell_or_only_in_their_code_are_not():
    policies = {"tuned": lambda horizon, env: Stay(fill=horizon / 10), "plain": Stay()}
    policies |= {name: type("Stay", (Stay,), {})() for name in ("first", "second")}
    assert len(pretend(policies, rho=0, horizon=[10, 20]).summary()["mean"]) == 8


def test_a_label_may_have_the_spaces_and_joiners_of_any_language(tmp_path):
    labels = ["10\u00a0%", "10\u202f%", "方策\u3000A", "می\u200cشود"]
    pretend(differing(labels), env={labels[0]: jaxrot.Env()}, horizon=10, out=tmp_path)
    assert jaxrot.load(tmp_path).summary()["policy"].tolist() == labels
    assert [row["policy"] for row in rows(tmp_path / "summary.csv")] == labels


@pytest.mark.parametrize(
    "label", ["a\u2028b", "a\x85b", "a\0", "\ud800", "\u00a0\u200c"], ids=ascii
)
def test_a_label_that_breaks_its_line_or_shows_nothing_is_refused(label):
    with pytest.raises(ValueError, match="one line of text"):
        pretend({label: Stay()}, rho=0, horizon=10)
