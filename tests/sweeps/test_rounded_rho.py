"""Values of rho that give the same runs are one cell."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, Recording, Stay, contents, rows

import jaxrot
from jaxrot import theory

WIDENED, SUMMED = float(np.float32(1e-3)), 0.1 + 0.2


def sweep(rho, policy=None, **options):
    return jaxrot.sweep(policy or Stay(), rho=rho, **{"horizon": 100, "seeds": 2} | options)


def cells_and_seeds(results):
    return list(zip(results.runs["rho"].tolist(), results.runs["seed"].tolist(), strict=True))


def test_they_run_once_and_any_of_them_selects_the_cell():
    results = sweep([jnp.float32(1e-3), 1e-3, "1/(10*T)", SUMMED, 0.3])
    assert cells_and_seeds(results) == [(WIDENED, 0), (WIDENED, 1), (SUMMED, 0), (SUMMED, 1)]
    for rho in 1e-3, jnp.array([1e-3]), "1/(10*T)", [1e-3, WIDENED]:
        assert cells_and_seeds(results.select(rho=rho)) == [(WIDENED, 0), (WIDENED, 1)]
    with pytest.raises(ValueError, match="no run has rho"):
        results.select(rho=np.nextafter(np.float32(1e-3), 1))


def test_in_x64_mode_they_are_other_runs_and_a_selection_takes_the_nearest():
    with jax.enable_x64(True):
        results = sweep([WIDENED, 1e-3, SUMMED, 0.3], seeds=1)
    assert results.runs["regret"][0] != results.runs["regret"][1]
    for rho in WIDENED, 1e-3, SUMMED, 0.3:
        assert cells_and_seeds(results.select(rho=rho)) == [(rho, 0)]


def test_policies_and_horizons_that_were_saved_under_other_spellings_belong_together(tmp_path):
    sweep(WIDENED, out=tmp_path)
    sweep(1e-3, out=tmp_path, horizon=200)
    sweep(1e-3, Stay(fill=2), out=tmp_path)
    results = jaxrot.load(tmp_path)
    assert results.compare("stay", "stay(fill=2)")["mean"].tolist() == [0]
    assert theory.slopes(results, "horizon")["points"].tolist() == [2]


def test_a_directory_that_holds_such_values_opens_whole_and_does_no_run_twice(tmp_path):
    """Commit 6a69649 saved 2 seeds at float32's 0.001, 2 at 0.1 + 0.2, and 3 at 0.3."""
    out = shutil.copytree(DATA / "format-2-rounded", tmp_path / "out")
    loaded, tiles = jaxrot.load(out), contents(out / "tiles")
    saved = [(WIDENED, 0), (WIDENED, 1), (SUMMED, 0), (SUMMED, 1), (SUMMED, 2)]
    assert cells_and_seeds(loaded) == saved
    for row in rows(out / "runs.csv"):
        regrets = loaded.select(rho=float(row["rho"])).runs["regret"]
        assert regrets[int(row["seed"])] == float(row["regret"])

    with Recording() as executor:
        asked = sweep([0.3, 1e-3], jaxrot.UCBTP(), seeds=3, out=out, executor=executor)
    assert executor.runs == [("ucb_tp", 100, 1e-3, 2)]
    assert cells_and_seeds(asked) == [(rho, seed) for rho in (0.3, 1e-3) for seed in range(3)]
    assert sorted(cells_and_seeds(jaxrot.load(out))) == sorted([*saved, (WIDENED, 2)])
    assert tiles.items() < contents(out / "tiles").items()
    assert len(rows(out / "runs.csv")) == 6
