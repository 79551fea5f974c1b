import itertools
import pickle

import jax
import numpy as np
import pytest
from helpers import Restless, assert_same_runs, pretend
from hypothesis import given
from hypothesis import strategies as st

import jaxrot
from jaxrot import Env
from jaxrot.noise import Gaussian
from jaxrot.provenance import recipes
from jaxrot.results import spans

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
    with pytest.warns(UserWarning, match=r"a gap: there is no seed 6 to 7\.$") as caught:
        partial = jaxrot.load(tmp_path / name for name in "802")
    assert caught[0].filename == __file__
    assert partial.runs["seed"].tolist() == [0, 1, 2, 3, 4, 5, 8, 9, 10, 11]
    assert "no seed 6 to 7" in str(partial)
    with pytest.warns(UserWarning, match="6 to 7 for policy 'restless', horizon 200, rho 0.01"):
        jaxrot.join([partial, sweep(rho=0.5)])
    assert_same_runs(jaxrot.load(tmp_path.iterdir()), sweep(seeds=12))
    with pytest.raises(FileNotFoundError, match="To join those within it, list them"):
        jaxrot.load(tmp_path)


def test_an_unfinished_job_is_named_unless_another_has_its_runs(tmp_path):
    for name, seeds in ("a", range(4)), ("b", range(4, 8)), ("c", range(4, 8)):
        sweep(seeds=seeds, out=tmp_path / name)
    next(tmp_path.glob("b/tiles/*")).unlink()
    with pytest.warns(UserWarning, match="unfinished") as caught:
        assert jaxrot.load([tmp_path / "a", tmp_path / "b"]).missing > 0
    assert str(caught[0].message) == f"These directories are unfinished: {tmp_path / 'b'}"
    assert jaxrot.load(tmp_path.iterdir()).missing == 0


def test_environments_with_no_label_get_one_once_they_differ():
    quiet, loud = (sweep(env=env) for env in NOISES.values())
    assert "env" not in jaxrot.join([quiet, quiet]).runs
    labels = jaxrot.join([quiet, loud]).summary()["env"].tolist()
    assert labels == ["gaussian(scale=0.5)", "gaussian(scale=2)"]
    labelled = sweep(env=NOISES)
    assert_same_runs(jaxrot.join([quiet, labelled]), labelled)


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
    with pytest.raises(ValueError, match=r"policy restless\.code in results\[1\] is not as in"):
        jaxrot.join([jaxrot.load(tmp_path / "a"), later])

    monkeypatch.setattr(recipes, "_PACKAGE", "newer")
    with pytest.warns(UserWarning, match=r"policy restless\.code is taken on trust"):
        jaxrot.join([jaxrot.load(tmp_path / "a"), sweep(seeds=range(4, 8))])
    sweep(out=tmp_path / "a")
    assert len(jaxrot.join([jaxrot.load(tmp_path / "a"), later]).runs["seed"]) == 8


@pytest.mark.filterwarnings("ignore:The seeds have a gap")
class TestOneJobCannotBridgeTwoVersions:
    """Each version of the code takes a fresh arm at step 150 in the run of one seed."""

    @pytest.fixture
    def job(self, tmp_path):
        class Mine(Restless):
            def init(self, key, problem):
                return jax.random.key_data(key)[0] == odd_word

            def select(self, is_odd, t):
                return jaxrot.Action(fresh=(t == 1) | (is_odd & (t == 150)))

            def update(self, is_odd, t, action, reward):
                return is_odd

        def run(name, seeds, odd_seed):
            nonlocal odd_word
            key = jax.random.fold_in(jax.random.key(0), odd_seed)
            odd_word = np.asarray(jax.random.key_data(key))[0]
            sweep(Mine(), jaxrot.sweep, seeds=seeds, out=tmp_path / name)
            return jaxrot.load(tmp_path / name)

        odd_word = None
        return run

    def refused_in_any_order(self, parts, message):
        for first, second, third in itertools.permutations(parts):
            with pytest.raises(ValueError, match=message):
                jaxrot.join([first, second, third])
            with pytest.raises(ValueError, match=message):
                jaxrot.join([jaxrot.join([first, second]), third])

    def test_by_matching_both(self, job):
        job("pilot", range(4), odd_seed=5)
        old = job("old", range(4, 8), odd_seed=5)
        new, pilot = job("new", range(8, 12), odd_seed=9), job("pilot", range(4), odd_seed=9)
        self.refused_in_any_order([old, new, pilot], r"policy mine\.code in .* is not as in")
        assert len(jaxrot.join([pilot, old]).runs["seed"]) == 8

    def test_by_being_extended_after_the_edit(self, job):
        job("grown", range(4, 8), odd_seed=1)
        old = job("old", range(4), odd_seed=1)
        grown = job("grown", range(4, 12), odd_seed=9)
        with pytest.raises(ValueError, match=r"policy mine\.code in .* is not as in"):
            jaxrot.join([old, grown])

    def test_nor_can_three_that_match_in_pairs(self, job):
        parts = []
        for first, versions in (0, (5, 9)), (4, (9, 1)), (8, (1, 5)):
            *_, part = (job(str(first), range(first, first + 4), odd) for odd in versions)
            parts.append(part)
        self.refused_in_any_order(parts, "no one version of your code")


def test_an_environment_edited_between_jobs_is_refused(monkeypatch):
    first = sweep()
    monkeypatch.setattr(jaxrot.reservoirs.Uniform, "quantile", lambda self, u: u / 2)
    with pytest.raises(ValueError, match=r"environment\.code in results\[1\] is not as in"):
        jaxrot.join([first, sweep(seeds=range(4, 8))])


def test_bad_arguments(whole):
    with pytest.raises(ValueError, match="directory must have at least one"):
        jaxrot.load([])
    with pytest.raises(TypeError, match=r"use jaxrot\.join"):
        jaxrot.load([whole])
    with pytest.raises(TypeError, match="must be an instance of Results, got 'job0'"):
        jaxrot.join(["job0"])


RANGES = st.lists(st.builds(range, st.integers(0, 30), st.integers(0, 30)), max_size=4)


@given(RANGES, RANGES)
def test_spans_are_sets_of_seeds(first, second):
    left = spans.without(spans.union(first), spans.union(second))
    assert [seed for span in left for seed in span] == sorted(
        set().union(*first).difference(*second)
    )
    assert all(spans.gaps(left))
