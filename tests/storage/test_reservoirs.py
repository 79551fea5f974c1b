"""A directory stays small whatever its reservoir, and still gives the baselines."""

import json
import math

import numpy as np
import pytest
from helpers import Pretending, pretend
from matplotlib.figure import Figure

import jaxrot
from jaxrot.provenance import descriptions
from jaxrot.reservoirs import BetaRegular, Empirical, Reservoir

MEANS = np.random.default_rng(0).random(10**6) ** 2
NOISE = jaxrot.noise.Gaussian(0.5)


class Squares(Reservoir):
    def quantile(self, u):
        return u**2


def sweep(reservoir, out, policy=None, seeds=2, label=None, **options):
    env = jaxrot.Env(0.1, reservoir=reservoir, noise=NOISE)
    policy, env = policy or jaxrot.AlwaysFresh(), {label: env} if label else env
    run = jaxrot.sweep if "executor" in options else pretend
    return run(policy, env=env, horizon=100, seeds=seeds, out=out, **options)


def baselines(results):
    ax = results.select(rho=0.1).plot(Figure().subplots(), per_pull=True, baselines=True)
    return [line.get_ydata()[-1] for line in ax.lines[-2:]]


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("reservoir", "mean_gap"),
    [(BetaRegular(2), 2 / 3), (Squares(), 2 / 3), (Empirical(MEANS), MEANS.max() - MEANS.mean())],
)
def test_baselines_follow_the_environment(reservoir, mean_gap, tmp_path):
    expected = [jaxrot.theory.optimal_rate(0.1, reservoir=reservoir, noise=NOISE), mean_gap]
    assert baselines(sweep(reservoir, tmp_path)) == pytest.approx(expected, rel=1e-5)
    assert baselines(jaxrot.load(tmp_path)) == pytest.approx(expected, rel=1e-5)


def test_damaged_gaps_are_written_again(tmp_path):
    expected = baselines(sweep(Squares(), tmp_path))
    (tmp_path / "gaps.npz").write_bytes(b"")
    with pytest.raises(ValueError, match=r"reservoir squares.*again"):
        baselines(jaxrot.load(tmp_path))
    sweep(Squares(), tmp_path)
    assert baselines(jaxrot.load(tmp_path)) == expected


def test_a_million_means_are_known_by_their_hash(tmp_path):
    reservoir = Empirical(MEANS)
    results = sweep(reservoir, tmp_path, jaxrot.OptimalStopping(reservoir=reservoir, noise=NOISE))
    assert set(results.runs["policy"]) == {"optimal_stopping"}
    assert (tmp_path / "manifest.json").stat().st_size < 2000
    sweep(Empirical(np.append(MEANS[1:], 0.5)), tmp_path)
    assert len(set(jaxrot.load(tmp_path).runs["env"])) == 2


def test_a_manifest_with_every_mean_in_it_extends(tmp_path, monkeypatch):
    reservoir = Empirical(MEANS[:2000])
    with monkeypatch.context() as patch:
        patch.setattr(descriptions, "_LONGEST_ARRAY", math.inf)
        expected = baselines(sweep(reservoir, tmp_path, label="arms"))
    (saved,) = json.loads((tmp_path / "manifest.json").read_text())["environments"].values()
    assert saved["reservoir"]["parameters"]["means"] == reservoir.means.tolist()
    assert baselines(jaxrot.load(tmp_path)) == expected
    with Pretending() as executor:
        sweep(reservoir, tmp_path, seeds=3, label="arms", executor=executor)
    assert [run[3] for run in executor.runs] == [2]
    with pytest.raises(ValueError, match=r"\.reservoir\.means is"):
        sweep(Empirical(MEANS[1:2001]), tmp_path, label="arms")
