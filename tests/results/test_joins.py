import itertools
import pickle
import shutil
import tempfile
import warnings

import jax
import pytest
from helpers import Pretending, Restless, assert_same_runs, pretend
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrot
from jaxrot import Env, cli
from jaxrot.noise import Gaussian

POLICIES = {"fixed": Restless(), "tuned": lambda horizon, env: Restless(period=horizon // 4)}
NOISES = {"quiet": Env(noise=Gaussian(0.5)), "loud": Env(noise=Gaussian(2))}


def sweep(policies=None, run=pretend, **options):
    return run(policies or Restless(), **{"rho": 0.01, "horizon": 200, "seeds": 4} | options)


@pytest.fixture(scope="module")
def whole():
    return sweep(POLICIES, env=NOISES, rho=[0.01, "1/T"], horizon=[200, 300])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("env", ["quiet", "loud"]),
        ("policy", ["fixed", "tuned"]),
        ("horizon", [200, 300]),
        ("rho", [0.01, "1/T"]),
    ],
)
def test_the_parts_make_the_whole_and_a_repeat_counts_once(whole, name, values):
    parts = [whole.select(**{name: value}) for value in values]
    joined = jaxrot.join([*parts, pickle.loads(pickle.dumps(parts[0]))])
    assert_same_runs(joined, whole)
    assert str(joined) == str(whole)
    assert jaxrot.theory.slopes(joined, "horizon")["rho"].tolist() == ["0.01", "1/T"] * 4


def test_a_gap_in_the_seeds_is_reported(tmp_path):
    for first in 0, 2, 8, 4:
        sweep(seeds=range(first, first + 4), out=tmp_path / str(first))
    with pytest.warns(UserWarning, match=r"gap.* 6 to 7\.$") as caught:
        partial = jaxrot.load(tmp_path / name for name in "802")
    assert caught[0].filename == __file__
    assert partial.runs["seed"].tolist() == [0, 1, 2, 3, 4, 5, 8, 9, 10, 11]
    assert "no seed 6 to 7" in str(partial)
    with pytest.warns(UserWarning, match=r"6 to 7.*'restless'.* 200.* 0.01"):
        jaxrot.join([partial, sweep(rho=0.5)])
    assert_same_runs(jaxrot.load(tmp_path.iterdir()), sweep(seeds=12))
    with pytest.raises(FileNotFoundError, match="list them"):
        jaxrot.load(tmp_path)


def test_an_unfinished_job_is_named_unless_another_has_its_runs(tmp_path):
    for name, seeds in ("a", range(4)), ("b", range(4, 8)), ("c", range(4, 8)):
        sweep(seeds=seeds, out=tmp_path / name)
    next(tmp_path.glob("b/tiles/*")).unlink()
    with pytest.warns(UserWarning, match="unfinished") as caught:
        assert jaxrot.load([tmp_path / "a", tmp_path / "b"]).missing > 0
    assert str(caught[0].message) == f"These directories are unfinished: {tmp_path / 'b'}"
    assert jaxrot.load(tmp_path.iterdir()).missing == 0


def test_the_labels_of_environments_that_were_given_alone_show_once_they_differ():
    quiet, loud = (sweep(env=env) for env in NOISES.values())
    assert "env" not in jaxrot.join([quiet, quiet]).runs
    labels = jaxrot.join([quiet, loud]).summary()["env"].tolist()
    assert labels == ["gaussian(scale=0.5)", "gaussian(scale=2)"]
    labels = jaxrot.join([quiet, sweep(env=NOISES)]).summary()["env"].tolist()
    assert labels == ["gaussian(scale=0.5)", "quiet", "loud"]


def test_a_policy_that_is_told_its_environment_may_differ_with_it():
    class Told(Restless):
        noise: Gaussian = Gaussian()

    parts = [sweep({"told": Told(noise=env.noise)}, env=env) for env in NOISES.values()]
    summary = jaxrot.join(parts).summary(parameters=True)
    assert summary["noise.scale"].tolist() == summary["policy.noise.scale"].tolist() == [0.5, 2]


@pytest.mark.parametrize(
    ("policies", "options", "message"),
    [
        (None, {"key": jax.random.key(1)}, r"key is \[0, 0\] in results\[0\] and \[0, 1\] in"),
        (None, {"env": {"loud": Env()}}, r"environment 'loud'\.noise\.scale is 2 in"),
        ({"fixed": Restless(period=9)}, {"rho": 0.5}, r"policy fixed\.period is 50 .* a function"),
        ({"tuned": Restless(period=9)}, {"env": NOISES}, r"tuned\.period is 50 .* env 'quiet'"),
    ],
)
def test_another_meaning_is_refused_by_name(whole, policies, options, message):
    with pytest.raises(ValueError, match=message):
        jaxrot.join([whole, sweep(policies, **options)])


def test_only_what_is_selected_must_agree(whole):
    joined = jaxrot.join(
        [whole.select("tuned"), sweep({"fixed": Restless(period=9)}, jaxrot.sweep)]
    )
    assert set(joined.select("fixed").runs["arms_drawn"]) == {23}


def test_another_dtype_is_refused(tmp_path):
    sweep(out=tmp_path / "narrow")
    with jax.enable_x64(True):
        sweep(out=tmp_path / "wide")
    with pytest.raises(ValueError, match=r'dtype is "float32" in .*narrow and "float64" in .*wide'):
        jaxrot.load([tmp_path / "narrow", tmp_path / "wide"])


def test_code_edited_between_jobs_is_refused_until_it_is_checked(tmp_path, monkeypatch):
    def reworded(self, state, t):
        return jaxrot.Action(fresh=t % self.period == 1)

    sweep(run=jaxrot.sweep, out=tmp_path / "a")
    monkeypatch.setattr(Restless, "select", reworded)
    later = sweep(seeds=range(4, 8))
    with pytest.raises(ValueError, match=r"stamp of policy restless in results\[1\].* trust=True"):
        jaxrot.join([jaxrot.load(tmp_path / "a"), later])
    assert jaxrot.join([jaxrot.load(tmp_path / "a"), later], trust=True).missing == 0
    sweep(out=tmp_path / "a")
    assert len(jaxrot.join([jaxrot.load(tmp_path / "a"), later]).runs["seed"]) == 8


def test_the_commands_take_trust(tmp_path, monkeypatch, capsys):
    words = ["sweep", "-q", "--policy", "always_fresh", "--rho", "0", "--horizon", "9", "--out"]
    jobs = [str(tmp_path / name) for name in "ab"]
    assert cli.main([*words, jobs[0], "--seeds", "2"]) == 0
    monkeypatch.setattr(jaxrot.AlwaysFresh, "select", Restless.select)
    monkeypatch.setattr(jaxrot.AlwaysFresh, "period", 4, raising=False)
    assert cli.main([*words, jobs[1], "--seeds", "2:4"]) == 0
    for refused in ["summary", *jobs], [*words, jobs[0], "--seeds", "2"]:
        assert cli.main(refused) == 2
        assert "--trust" in capsys.readouterr().err
        assert cli.main([*refused, "--trust"]) == 0


@pytest.mark.parametrize("trust", [False, True])
def test_a_run_that_comes_twice_with_other_numbers_is_refused(trust):
    made_up, real, others = sweep(), sweep(run=jaxrot.sweep, seeds=range(3, 6)), sweep(rho=0.5)
    for parts in itertools.permutations([made_up, real, others]):
        with pytest.raises(
            ValueError, match=r"seed 3, regret reaches .* earlier .* and .* in results"
        ):
            jaxrot.join(parts, trust=trust)


def test_a_policy_is_compared_at_each_horizon_and_a_function_in_each_cell(monkeypatch):
    policies = POLICIES | {"fixed": Restless(period=9)}
    first = sweep(policies)
    monkeypatch.setattr(Restless, "select", jaxrot.AlwaysFresh.select)
    assert jaxrot.join([first, sweep(policies, horizon=300)]).missing == 0
    assert jaxrot.join([first, sweep(policies, rho=0.5).select("tuned")]).missing == 0
    for label, rho in ("fixed", 0.5), ("tuned", 0.01):
        with pytest.raises(ValueError, match=f"stamp of policy {label}"):
            jaxrot.join([first, sweep(policies, rho=rho).select(label)])


def test_a_plan_with_no_run_lends_its_stamp_to_none(tmp_path, monkeypatch):
    sweep(out=tmp_path)
    shutil.rmtree(tmp_path / "tiles")
    with pytest.warns(UserWarning, match="unfinished"):
        planned, old = jaxrot.load(tmp_path), sweep(seeds=range(4, 8))
    monkeypatch.setattr(Restless, "select", jaxrot.AlwaysFresh.select)
    joined = jaxrot.join([planned, sweep()])
    with pytest.raises(ValueError, match="stamp"):
        jaxrot.join([joined, old])


def test_an_environment_edited_between_jobs_is_refused(monkeypatch):
    first = sweep()
    monkeypatch.setattr(jaxrot.reservoirs.Uniform, "quantile", lambda self, u: u / 2)
    with pytest.raises(ValueError, match="stamp of environment 'default' in"):
        jaxrot.join([first, sweep(seeds=range(4, 8))])


def test_bad_arguments(whole):
    with pytest.raises(ValueError, match=r"directory .*one"):
        jaxrot.load([])
    with pytest.raises(TypeError, match=r"use jaxrot\.join"):
        jaxrot.load([whole])
    with pytest.raises(TypeError, match=r"Results.*'job0'"):
        jaxrot.join(["job0"])


RANGES = st.builds(lambda first, count: range(first, first + count), *[st.integers(1, 12)] * 2)


@pytest.mark.end_to_end
@settings(max_examples=30)
@given(st.lists(RANGES, min_size=1, max_size=4))
def test_any_ranges_of_seeds_are_each_run_once(ranges):
    options, done = {"rho": 0, "horizon": 9}, set()
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The seeds have a gap")
        for seeds in ranges:
            with Pretending() as executor:
                jaxrot.sweep(jaxrot.CBT(), seeds=seeds, out=out, executor=executor, **options)
            assert [run[3] for run in executor.runs] == sorted(set(seeds) - done)
            done |= set(seeds)
        assert jaxrot.load(out).runs["seed"].tolist() == sorted(done)
