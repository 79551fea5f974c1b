import errno
import json
import os
import shutil
import stat
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Pretending, Recording, Stay, assert_same_runs, contents, differing, rows

import jaxrot
from jaxrot import cli


def sweep(out, policies=None, runner=Pretending, **options):
    """The results, and the runs that had to be done."""
    options = {"rho": [0.01, 0.1], "horizon": 300, "seeds": 150, "tile_size": 128} | options
    with runner() as executor:
        results = jaxrot.sweep(policies or jaxrot.UCBTP(), out=out, executor=executor, **options)
    return results, executor.runs


def test_saved_results_load_and_describe_themselves(tmp_path):
    env = jaxrot.Env(rotting=jaxrot.rotting.Abrupt([5, 9]))
    results, _ = sweep(
        tmp_path, jaxrot.UCBTP(confidence=2), Recording, env=env, key=jax.random.key(7)
    )
    assert_same_runs(jaxrot.load(tmp_path), results)
    for name, table in ("runs", results.runs), ("summary", results.summary()):
        saved = rows(tmp_path / f"{name}.csv")
        for column, values in table.items():
            assert (
                np.array([row[column] for row in saved], values.dtype).tolist() == values.tolist()
            )
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["key"], manifest["dtype"]) == (
        5,
        [0, 7],
        "float32",
    )
    assert manifest["policies"]["ucb_tp(confidence=2)"]["parameters"]["confidence"] == 2
    assert manifest["environments"]["abrupt(steps=[5, 9])"]["rotting"] == {
        "name": "abrupt",
        "parameters": {"steps": [5, 9]},
    }
    assert (manifest["backends"], manifest["versions"][0]["jax"]) == (
        [jax.default_backend()],
        jax.__version__,
    )


def test_only_what_is_missing_is_sized_and_a_refusal_changes_nothing(tmp_path, monkeypatch):
    results, _ = sweep(tmp_path / "old", jaxrot.UCBTASW(), horizon=10**6)
    before = contents(tmp_path)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")  # megabytes
    for out in "old", "new":
        with pytest.raises(ValueError, match="GB of state"):
            sweep(tmp_path / out, jaxrot.UCBTASW(), horizon=[10**6, 10**7])
    assert contents(tmp_path) == before
    assert not (tmp_path / "new").exists()
    assert_same_runs(sweep(tmp_path / "old", jaxrot.UCBTASW(), horizon=10**6)[0], results)


def test_only_what_is_missing_is_done(tmp_path):
    _, first = sweep(tmp_path / "a")
    assert sweep(tmp_path / "a")[1] == []
    more = {
        "policies": [Stay(), jaxrot.UCBTP()],
        "rho": [0.5, 0.1, 0.01],
        "horizon": [100, 300],
        "seeds": 200,
    }
    _, second = sweep(tmp_path / "a", **more)
    _, unbroken = sweep(tmp_path / "b", **more)
    assert sorted(first + second) == unbroken
    for name in "runs.csv", "summary.csv":
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_a_smaller_request_loses_nothing(tmp_path):
    whole, _ = sweep(tmp_path)
    part, done = sweep(tmp_path, rho=0.1, seeds=3)
    assert (len(part.runs["seed"]), done) == (3, [])
    assert_same_runs(jaxrot.load(tmp_path), whole)
    assert len(rows(tmp_path / "runs.csv")) == 300


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, r"key is \[0, 0\] there and \[0, 1\] here"),
        (
            {"env": {"default": jaxrot.Env(noise=jaxrot.noise.Gaussian(2))}},
            "noise.scale is 1 .* 2 ",
        ),
        (
            {"env": {"default": jaxrot.Env(rotting=jaxrot.rotting.Random())}},
            '"constant" there and "random" here',
        ),
        ({"policies": {"ucb_tp": jaxrot.UCBTP(delta=0.5)}}, "ucb_tp.delta is null there and 0.5"),
    ],
)
def test_another_experiment_is_not_mixed_in(tmp_path, change, message):
    sweep(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        sweep(tmp_path, **change)
    assert contents(tmp_path) == before


def test_another_dtype_is_not_mixed_in(tmp_path):
    sweep(tmp_path)
    with jax.enable_x64(True), pytest.raises(ValueError, match='dtype is "float32" there'):
        sweep(tmp_path)


def test_a_tile_from_elsewhere_is_not_mixed_in(tmp_path):
    sweep(tmp_path / "a")
    sweep(tmp_path / "b", key=jax.random.key(1))
    shutil.copy(next((tmp_path / "b" / "tiles").iterdir()), tmp_path / "a" / "tiles" / "stray.npz")
    with pytest.raises(ValueError, match=r"stray\.npz.*another"):
        jaxrot.load(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "message"),
    [("runs.csv", "other files, such as runs.csv"), ("manifest.json", "not a jaxrot manifest")],
)
def test_unrelated_files_are_left_alone(tmp_path, name, message):
    (tmp_path / name).write_text("{}")
    with pytest.raises((OSError, ValueError), match=message):
        sweep(tmp_path)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


def test_an_unwritable_directory_fails_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with Recording() as executor, pytest.raises(OSError, match="cannot write"):
        jaxrot.sweep(Stay(), rho=0, horizon=5, out=tmp_path / "file" / "out", executor=executor)
    assert not executor.tiles


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:4000] + bytes(8) + b[4008:]]
)
def test_a_damaged_tile_is_named_and_done_again(tmp_path, damage):
    whole, _ = sweep(tmp_path)
    tile = next((tmp_path / "tiles").glob("*-0-63.npz"))
    tile.write_bytes(damage(tile.read_bytes()))
    with pytest.warns(UserWarning, match=f"{tile.name} is damaged|unfinished: 128 runs") as caught:
        loaded = jaxrot.load(tmp_path)
    assert (len(caught), loaded.missing) == (2, 128)
    assert "unfinished" in str(loaded)
    with pytest.warns(UserWarning, match=tile.name):
        again, done = sweep(tmp_path)
    assert len(done) == 128
    assert_same_runs(again, whole)


def test_the_runs_after_a_lost_first_tile_stay(tmp_path):
    sweep(tmp_path)
    next(tmp_path.glob("tiles/*-0-63.npz")).unlink()
    sweep(tmp_path, rho=0.5, seeds=1)
    with pytest.warns(UserWarning, match="unfinished: 128 runs"):
        assert len(jaxrot.load(tmp_path).runs["seed"]) == 2 * (150 - 64) + 1
    assert len(rows(tmp_path / "runs.csv")) == 2 * (150 - 64) + 1


@pytest.mark.parametrize("lost", ["*-T400-*", "*-T400-128-149.npz"])
@pytest.mark.parametrize("smaller", [{}, {"seeds": 3}, {"policies": Stay(), "horizon": 400}])
def test_a_smaller_sweep_leaves_a_directory_unfinished(tmp_path, lost, smaller):
    sweep(tmp_path, horizon=[300, 400])
    for tile in tmp_path.glob(f"tiles/{lost}"):
        tile.unlink()
    with pytest.warns(UserWarning, match="unfinished"):
        missing = jaxrot.load(tmp_path).missing
    sweep(tmp_path, **smaller)
    with pytest.warns(UserWarning, match=f"unfinished: {missing} runs"):
        jaxrot.load(tmp_path)
    assert len(sweep(tmp_path, horizon=[300, 400])[1]) == missing
    assert jaxrot.load(tmp_path).missing == 0


def test_a_label_with_no_finished_run_may_change_and_takes_its_plan_along(tmp_path):
    sweep(tmp_path, {"kept": Stay()})
    kept = set(tmp_path.glob("tiles/*"))
    sweep(tmp_path, {"slip": Stay(fill=2)}, horizon=[300, 400])
    for tile in set(tmp_path.glob("tiles/*")) - kept:
        tile.unlink()
    sweep(tmp_path, {"slip": Stay(fill=3)})
    loaded = jaxrot.load(tmp_path)
    assert loaded.summary(parameters=True)["fill"].tolist() == [1, 1, 3, 3]


def test_a_sweep_that_saved_nothing_leaves_no_plan_and_no_gaps(tmp_path):
    large = jaxrot.Env(reservoir=jaxrot.reservoirs.Empirical(np.linspace(0, 1, 2000)))
    sweep(tmp_path, horizon=[300, 400], env=large)
    assert (tmp_path / "gaps.npz").exists()
    shutil.rmtree(tmp_path / "tiles")
    results, _ = sweep(tmp_path)
    assert_same_runs(jaxrot.load(tmp_path), results)
    assert not (tmp_path / "gaps.npz").exists()


@pytest.mark.parametrize("moment", ["read_bytes", "glob"])
def test_load_while_another_sweep_adds_a_policy_and_a_label(tmp_path, monkeypatch, moment):
    first, _ = sweep(tmp_path)
    usual = getattr(Path, moment)

    def after_the_other_sweep(path, *args):
        monkeypatch.undo()
        sweep(tmp_path, Stay(), env={"plain": jaxrot.Env()})
        return usual(path, *args)

    monkeypatch.setattr(Path, moment, after_the_other_sweep)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The sweep is unfinished")
        loaded = jaxrot.load(tmp_path)
    assert loaded.select("ucb_tp", env="default").runs["regret"].tolist() == [*first.runs["regret"]]


def test_load_while_another_sweep_clears_a_damaged_tile_away(tmp_path, monkeypatch):
    sweep(tmp_path)
    (damaged := tmp_path / "tiles" / "z.npz").touch()
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: damaged.unlink(True) or read(path))
    assert jaxrot.load(tmp_path).missing == 0


def test_a_sweep_that_fails_leaves_the_directory_as_it_was(tmp_path):
    class Broken(Stay):
        def update(self, state, t, action, reward):
            return jnp.zeros(2)  # only the loop objects to that

    sweep(tmp_path / "old")
    next(tmp_path.glob("old/tiles/*")).write_bytes(b"")
    before = contents(tmp_path)
    with pytest.warns(UserWarning, match="damaged"), pytest.raises(TypeError, match="carry"):
        sweep(tmp_path / "old", Broken(), Recording)
    with pytest.raises(TypeError, match="carry"):
        sweep(tmp_path / "new", Broken(), Recording)
    assert contents(tmp_path) == before
    assert not (tmp_path / "new").exists()


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a directory")
def test_each_rename_is_on_the_disk_before_the_next(tmp_path, monkeypatch):
    events, replace = [], Path.replace
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(Path, "replace", lambda old, new: events.append(replace(old, new)))
    sweep(tmp_path / "out")
    renames = [i for i, event in enumerate(events) if isinstance(event, Path)]
    assert len(renames) == 7
    assert events[0] == tmp_path.stat().st_ino
    for i in renames:
        assert events[i + 1] == events[i].parent.stat().st_ino


def test_a_file_system_that_cannot_sync_a_directory_will_do(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    assert_same_runs(sweep(tmp_path)[0], jaxrot.load(tmp_path))


def test_a_full_disk_leaves_finished_tiles_whole(tmp_path, monkeypatch, capsys):
    def fsync(descriptor):
        if list(tmp_path.glob("tiles/*.npz")):
            raise OSError(errno.ENOSPC, "No space left on device")

    words = f"sweep -q --policy ucb_tp --rho 0.01 0.1 --horizon 300 --seeds 150 --out {tmp_path}"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert cli.main([*words.split(), "--tile-size", "128"]) == 1
    assert "No space left on device. Finished tiles are in" in capsys.readouterr().err
    assert [path.suffix for path in (tmp_path / "tiles").iterdir()] == [".npz"]
    resumed, done = sweep(tmp_path, runner=Recording)
    assert 0 < len(done) < 300
    assert_same_runs(resumed, sweep(None, runner=Recording)[0])


def test_a_newer_format_is_explained(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format": "jaxrot results", "format_version": 6}')
    for attempt in jaxrot.load, sweep:
        with pytest.raises(ValueError, match=r"format version 6.* upgrade jaxrot"):
            attempt(tmp_path)


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "a,b", "$x", "../x", '"ϱ"', "$\\oops$", "_under"]
    results, _ = sweep(tmp_path / "out", differing(labels), seeds=1)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert jaxrot.load(tmp_path / "out").runs["policy"][::2].tolist() == labels
    for name in "runs.csv", "summary.csv":
        assert [row["policy"] for row in rows(tmp_path / "out" / name)][::2] == [
            "'=1+1",
            *labels[1:],
        ]
    assert rows(tmp_path / "out" / "summary.csv")[0]["low"] == ""
    ax = results.plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    for figure in ax.figure, results.plot(kind="spread").figure:
        figure.savefig(tmp_path / "plot.png")
