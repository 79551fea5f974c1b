"""Results in memory become a directory like any other."""

import json

import pytest
from helpers import DATA, Pretending, Restless, assert_same_runs, contents, pretend, rows
from matplotlib.figure import Figure

import jaxrot

POLICIES = {"fixed": Restless(), "tuned": lambda horizon, env: Restless(period=round(1 / env.rho))}
OPTIONS = {"rho": [0.1, "1/T"], "horizon": [100, 200], "measures": {"n": lambda step: step.n}}


def test_it_loads_and_resumes_as_the_sweeps_own_would(tmp_path, replayed):
    results = pretend(POLICIES, seeds=3, out=tmp_path / "swept", **OPTIONS)
    results.save(tmp_path / "saved")
    assert_same_runs(jaxrot.load(tmp_path / "saved"), results)
    for name in "manifest.json", "runs.csv", "summary.csv":
        assert (tmp_path / "saved" / name).read_bytes() == (tmp_path / "swept" / name).read_bytes()
    with Pretending() as executor:
        jaxrot.sweep(POLICIES, seeds=4, out=tmp_path / "saved", executor=executor, **OPTIONS)
    assert ({run[3] for run in executor.runs}, replayed) == ({3}, [])


@pytest.mark.filterwarnings("ignore:The seeds have a gap")
def test_a_gap_in_the_seeds_is_filled_later(tmp_path):
    parts = [pretend(POLICIES, seeds=seeds, **OPTIONS) for seeds in (range(2), range(4, 6))]
    jaxrot.join(parts).save(tmp_path)
    with Pretending() as executor:
        whole = jaxrot.sweep(POLICIES, seeds=6, out=tmp_path, executor=executor, **OPTIONS)
    assert {run[3] for run in executor.runs} == {2, 3}
    assert_same_runs(whole, pretend(POLICIES, seeds=6, **OPTIONS))


def test_a_selection_keeps_its_label_its_baselines_and_its_back_end(tmp_path):
    jaxrot.load(DATA / "format-4").select("tuned", env="louder").save(tmp_path)
    assert {(row["env"], row["policy"]) for row in rows(tmp_path / "runs.csv")} == {
        ("louder", "tuned")
    }
    assert len(jaxrot.load(tmp_path).plot(Figure().subplots(), baselines=True).lines) >= 3
    assert json.loads((tmp_path / "manifest.json").read_bytes())["backends"] == ["cpu"]


def test_it_overwrites_nothing(tmp_path):
    results = pretend(POLICIES, out=tmp_path / "used", **OPTIONS)
    before = contents(tmp_path)
    for path, message in (tmp_path / "used", "holds results"), (tmp_path, "holds other files"):
        with pytest.raises(FileExistsError, match=message):
            results.save(path)
    assert contents(tmp_path) == before
