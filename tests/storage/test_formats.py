"""Directories of every format load whole, and extend with no run done twice."""

import copy
import functools
import json
import shutil

import numpy as np
import pytest
import saved_sweep
from helpers import DATA, Recording, assert_same_runs, contents, pretend, quick_for, rows
from matplotlib.figure import Figure
from saved_sweep import OPTIONS, POLICIES, WIDER_OPTIONS, WIDER_POLICIES, Squared, Timetable

import jaxrot

BUILT_IN = [jaxrot.UCBTP(), jaxrot.AUCBTP(), jaxrot.SSUCB()]
LOUDER = WIDER_OPTIONS["env"]["louder"]
SWEEPS = {
    "format-1": (BUILT_IN, {"rho": [0.01, "1/T"], "horizon": 1000}),
    "format-1-own": (POLICIES, OPTIONS),
    "format-2": (POLICIES, OPTIONS),
}


@pytest.fixture
def own(tmp_path):
    return shutil.copytree(DATA / "format-1-own", tmp_path / "own")


def change_manifest(out, change):
    manifest = json.loads((out / "manifest.json").read_text())
    change(manifest)
    (out / "manifest.json").write_text(json.dumps(manifest))


def under_saved_labels(out):
    """Format 1 wrote default labels in full, and with addresses."""
    return dict(zip(dict.fromkeys(jaxrot.load(out).runs["policy"].tolist()), POLICIES, strict=True))


def loaded_whole(out, runs):
    saved, loaded = rows(out / "runs.csv"), jaxrot.load(out)
    assert (len(saved), list(saved[0])) == (runs, list(loaded.runs))
    for column, values in loaded.runs.items():
        assert [str(value) for value in values.tolist()] == [row[column] for row in saved]
    return loaded


@pytest.mark.parametrize("name", quick_for("format-1", among=SWEEPS))
def test_it_loads_whole_and_extends(name, tmp_path, replayed):
    out, (policies, options) = shutil.copytree(DATA / name, tmp_path / name), SWEEPS[name]
    loaded, tiles = loaded_whole(out, runs=8 * len(policies)), contents(out / "tiles")
    policies = dict(zip(dict.fromkeys(loaded.runs["policy"].tolist()), policies, strict=True))

    # Today's code gives the same runs, up to the last bits that differ between machines.
    today = jaxrot.sweep(policies, seeds=5, **options)
    old_seeds = today.runs["seed"] < 4
    np.testing.assert_allclose(today.curves()[1][old_seeds], loaded.curves()[1], rtol=1e-6)
    with Recording() as executor:
        extended = jaxrot.sweep(policies, seeds=5, out=out, executor=executor, **options)
    assert [run[3] for run in executor.runs] == [4] * 2 * len(policies)
    np.testing.assert_allclose(extended.curves()[1], today.curves()[1], rtol=1e-6)
    assert extended.runs["policy"][old_seeds].tolist() == loaded.runs["policy"].tolist()
    assert tiles.items() < contents(out / "tiles").items()
    assert json.loads((out / "manifest.json").read_text())["format_version"] == 5

    assert_same_runs(jaxrot.sweep(policies, seeds=5, out=out, **options), jaxrot.load(out))
    assert len(replayed) == (0 if name == "format-1" else 8 * len(policies))  # and only once


@pytest.mark.parametrize("number", quick_for(4, among=[3, 4, 5]))
def test_several_environments_load_whole_extend_and_join(number, tmp_path):
    name, measures = f"format-{number}", saved_sweep.MEASURES if number > 3 else {}
    out = shutil.copytree(DATA / name, tmp_path / "out")
    loaded = loaded_whole(out, runs=32)
    assert loaded.select("tuned").summary(parameters=True)["periods"].tolist() == [100, 300] * 2
    for env in WIDER_OPTIONS["env"]:  # their reservoir is known only by its saved gaps
        ax = loaded.select(env=env).plot(Figure().subplots(), baselines=True)
        assert np.isfinite(ax.lines[-2].get_ydata()).all()
    options = WIDER_OPTIONS | {"seeds": range(2, 7), "measures": measures}
    sweep = functools.partial(jaxrot.sweep, WIDER_POLICIES, **options)
    with Recording() as executor:
        extended = sweep(out=out, executor=executor)
    assert [run[3] for run in executor.runs] == [6] * 8
    today = sweep()
    np.testing.assert_allclose(extended.curves()[1], today.curves()[1], rtol=1e-6)
    for measure in measures:  # a sum of rewards may be near 0
        np.testing.assert_allclose(extended.curves(measure)[1], today.curves(measure)[1], atol=1e-4)
    assert json.loads((out / "manifest.json").read_text("utf-8"))["format_version"] == 5
    assert jaxrot.join([extended, sweep(seeds=2)]).runs["seed"].tolist() == list(range(7)) * 8


@pytest.mark.parametrize("name", ["format-1-own", "format-2", "format-3"])
def test_an_earlier_format_has_no_measures(name, tmp_path):
    out = shutil.copytree(DATA / name, tmp_path / name)
    before = contents(out)
    with pytest.raises(ValueError, match=r"switches.*absent.*present"):
        jaxrot.sweep(jaxrot.AlwaysFresh(), measures=saved_sweep.MEASURES, out=out, **OPTIONS)
    assert contents(out) == before


@pytest.mark.parametrize("name", ["format-1-own", "format-2"])
def test_an_earlier_format_takes_more_environments_and_a_function(name, tmp_path):
    out = shutil.copytree(DATA / name, tmp_path / name)
    policies = {"timetable": lambda horizon, env: Timetable(periods=round(horizon / 6))}
    options = WIDER_OPTIONS | {"env": {"squared": OPTIONS["env"], "louder": LOUDER}, "seeds": 4}
    with pytest.raises(ValueError, match=r"must add policy timetable.* trust=True"):
        jaxrot.sweep(policies, out=out, **options)
    with Recording() as executor:
        jaxrot.sweep(policies, out=out, executor=executor, trust=True, **options)
    assert {run[4] for run in executor.runs} == {"louder"}
    kept = loaded_whole(out, runs=48).select(env="squared").runs
    assert kept["regret"].tolist() == jaxrot.load(DATA / name).runs["regret"].tolist()


@pytest.mark.end_to_end
def test_all_formats_join():
    today = jaxrot.sweep(BUILT_IN, seeds=range(4, 5), **SWEEPS["format-1"][1])
    built_in = jaxrot.join([jaxrot.load(DATA / "format-1"), today])
    assert built_in.runs["seed"].tolist() == [0, 1, 2, 3, 4] * 6

    paths = [DATA / name for name in [*SWEEPS, "format-3"]]
    with pytest.raises(ValueError, match=r"stamp of environment 'squared'.* trust=True"):
        jaxrot.load(paths)
    joined = jaxrot.load(paths, trust=True)
    summary = joined.select("always_fresh", rho=0.01).summary()
    assert summary["env"].tolist() == ["squared", "u²", "louder"]
    assert summary["runs"].tolist() == [4, 4, 4]
    assert joined.select(env="default").runs["seed"].size == 24


def test_a_built_in_policy_that_gives_other_runs_is_refused(tmp_path, monkeypatch):
    out = shutil.copytree(DATA / "format-1", tmp_path / "out")
    monkeypatch.setattr(jaxrot.UCBTP, "select", jaxrot.AlwaysFresh.select)  # jaxrot's own code
    with pytest.raises(ValueError, match="stamp of policy ucb_tp"):
        jaxrot.sweep(jaxrot.UCBTP(), rho=0.5, horizon=10, out=out)


def test_format_1_has_a_long_label_and_one_with_an_address():
    labels = set(jaxrot.load(DATA / "format-1-own").runs["policy"])
    assert max(map(len, labels)) > 500
    assert sum(" at 0x" in label for label in labels) == 2


@pytest.mark.end_to_end
def test_a_policy_edited_since_format_1_is_refused(own, monkeypatch):
    def late(self, state, t):
        return jaxrot.Action(fresh=((t - 1) % self.periods == 0).any() | (t == 290))

    monkeypatch.setattr(Timetable, "select", late)
    before = contents(own)
    with pytest.raises(ValueError, match=r"for policy timetable.* at .* there and .* here"):
        jaxrot.sweep(under_saved_labels(own), seeds=5, out=own, **OPTIONS)
    assert contents(own) == before


def test_an_old_hash_equals_only_itself_and_an_empty_one_equals_none():
    for name in "format-2", "format-3", "format-4":
        first, second = jaxrot.load(DATA / name), jaxrot.load(DATA / name)
        assert_same_runs(jaxrot.join([first, second]), first)
    with pytest.raises(ValueError, match="stamp"):
        jaxrot.join([jaxrot.load(DATA / "format-1-own"), jaxrot.load(DATA / "format-1-own")])
    today = pretend(jaxrot.AlwaysFresh(), seeds=range(4, 5), **OPTIONS)
    with pytest.raises(ValueError, match="stamp"):
        jaxrot.join([jaxrot.load(DATA / "format-2"), today])


def test_each_cell_keeps_its_own_description_of_its_environment(tmp_path):
    def louder_at_200(manifest):
        described = copy.deepcopy(manifest["environments"]["default"])
        described["noise"]["parameters"]["scale"] = 2
        manifest["grid"][1]["recipe"]["environment"]["description"] = described

    for name, env in ("a", jaxrot.Env()), ("b", jaxrot.Env(noise=jaxrot.noise.Gaussian(2))):
        options = {"env": {"default": env}, "rho": 0, "horizon": [100, 200]}
        pretend(jaxrot.AlwaysFresh(), out=tmp_path / name, **options)
    change_manifest(tmp_path / "a", louder_at_200)
    with pytest.raises(ValueError, match="is from another"):
        jaxrot.load(tmp_path / "a")
    shutil.copy(next(tmp_path.glob("b/tiles/*-T200-*")), tmp_path / "a" / "tiles")
    jaxrot.load(tmp_path / "a").save(tmp_path / "c")
    assert jaxrot.load(tmp_path / "c").summary(parameters=True)["noise.scale"].tolist() == [1, 2]


def test_runs_that_format_1_dropped_from_its_grid_come_back(own):
    change_manifest(own, lambda manifest: manifest["grid"].pop())
    change_manifest(own, lambda manifest: manifest["grid"][0].update(seeds=1))
    assert_same_runs(jaxrot.load(own), jaxrot.load(DATA / "format-1-own"))


def test_a_parameter_added_since_orphans_no_run_while_it_has_its_default(own):
    class Later(Timetable):
        name = "timetable"
        offset: int = 0

        def select(self, state, t):
            return super().select(state, t + self.offset * (t > 1))

    class Wider(jaxrot.noise.Gaussian):
        name = "gaussian"
        skew: float = 0.0

    env = jaxrot.Env(reservoir=Squared(), noise=Wider())
    options = OPTIONS | {"env": {"squared": env}, "trust": True}
    with pytest.raises(ValueError, match=r"timetable\.offset.*null.*1000"):
        jaxrot.sweep({"timetable": Later(offset=1000)}, seeds=4, out=own, **options)
    with Recording() as executor:
        results = jaxrot.sweep(Later(), seeds=4, out=own, executor=executor, **options)
    assert not executor.tiles
    saved = jaxrot.load(DATA / "format-1-own").select("timetable")
    assert results.runs["regret"].tolist() == saved.runs["regret"].tolist()
