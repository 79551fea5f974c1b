"""An environment that is given alone has its default label, which never changes."""

import pytest
from helpers import Pretending, Stay, pretend, rows

import jaxrot
from jaxrot import Env
from jaxrot.noise import Gaussian

SLOW, FAST, LOUD = Env(1e-4), Env(1e-2), Env(1e-2, noise=Gaussian(2))
SPEEDS = {"slow": SLOW, "fast": FAST}


def sweep(options, **more):
    return pretend(Stay(), horizon=100, **options | more)


@pytest.mark.parametrize("way", ["join", "saved first", "saved second"])
@pytest.mark.parametrize(("lone", "expected"), [(FAST, "default"), (LOUD, "gaussian(scale=2)")])
def test_it_takes_no_label_of_its_equal(lone, expected, way, tmp_path):
    sweeps = [({"env": SPEEDS | {"loud": LOUD}}, range(2)), ({"env": lone}, range(2, 3))]
    if way == "join":
        results = jaxrot.join([sweep(options, seeds=seeds) for options, seeds in sweeps])
    else:
        for options, seeds in sweeps if way == "saved second" else reversed(sweeps):
            sweep(options, seeds=seeds, out=tmp_path)
        results = jaxrot.load(tmp_path)
    assert set(results.runs["env"][results.runs["seed"] == 2]) == {expected}


def test_the_column_is_left_out_while_it_is_the_only_one(tmp_path):
    for results in sweep({"env": LOUD}, out=tmp_path), jaxrot.load(tmp_path):
        assert "env" not in results.select(env="gaussian(scale=2)").runs
    assert "env" not in rows(tmp_path / "runs.csv")[0]
    assert "env" not in sweep({"env": FAST}, out=tmp_path).runs
    assert [row["env"] for row in rows(tmp_path / "summary.csv")] == [
        "gaussian(scale=2)",
        "default",
    ]
    assert "env" in jaxrot.load(tmp_path).select(env="default").runs
    assert "env" in sweep({"env": [FAST]}).runs


def test_under_another_label_its_runs_are_made_again(tmp_path):
    sweep({"env": LOUD}, seeds=2, out=tmp_path)
    with Pretending() as executor:
        envs = {"loud": LOUD, "gaussian(scale=2)": LOUD}
        jaxrot.sweep(Stay(), env=envs, horizon=100, seeds=2, out=tmp_path, executor=executor)
    assert [run[4] for run in executor.runs] == ["loud", "loud"]


@pytest.mark.parametrize("envs", [SPEEDS, [SLOW, FAST], SPEEDS | {"loud": LOUD}])
def test_a_rho_that_overrides_the_only_difference_is_refused(envs):
    with pytest.raises(ValueError, match=r"rho= replaces"):
        jaxrot.sweep(Stay(), env=envs, rho="1/T", horizon=100, seeds=4)


def test_a_rho_for_environments_that_differ_otherwise_is_not():
    results = sweep({"env": {"slow": SLOW, "loud": LOUD}, "rho": 0.5})
    assert results.summary()["rho"].tolist() == [0.5, 0.5]
