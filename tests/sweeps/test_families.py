"""Policies that differ only in traced parameters share a batch, and keep their own numbers."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import POLICIES, Recording, Stay, assert_same_runs
from hypothesis import given
from hypothesis import strategies as st

import jaxrot

pytestmark = pytest.mark.filterwarnings("ignore:The widest batch")


def labels(tile):
    return list(dict.fromkeys(cell.policy for cell in tile.cells))


def settings(count):
    return [jaxrot.UCBTP(confidence=c) for c in range(1, count + 1)]


def test_a_hundred_settings_are_one_batch_on_a_gpu(planned):
    (tile,) = planned(jaxrot.sweep, settings(100), rho=1e-3, horizon=1e6, seeds=32)
    assert tile.shape[:2] == (100, 32)


def test_sixteen_settings_fill_their_lanes_on_a_cpu_and_leave_work_for_each_core(planned):
    options = {"rho": 1e-3, "horizon": 1e6, "seeds": 32, "on": "cpu"}
    for cores, shape in (1, (8, 64)), (2, (4, 64)), (8, (1, 64)):
        tiles = planned(jaxrot.sweep, settings(16), cores=cores, **options)
        assert [tile.shape[:2] for tile in tiles] == [shape] * cores


@given(
    count=st.integers(1, 20),
    rhos=st.integers(1, 9),
    seeds=st.integers(1, 300),
    hardware=st.fixed_dictionaries(
        {"on": st.sampled_from(["cpu", "gpu"]), "devices": st.integers(1, 8)}
    ),
    tile_size=st.none() | st.integers(50, 5000),
)
def test_tiles_cover_every_run_once(planned, count, rhos, seeds, hardware, tile_size):
    options = {"rho": np.arange(rhos) / 10, "horizon": 1e6, "seeds": seeds, "tile_size": tile_size}
    tiles = planned(jaxrot.sweep, settings(count), **options, **hardware)
    runs = [run for tile in tiles for run in itertools.product(tile.cells, tile.seeds)]
    assert len(runs) == len(set(runs)) == count * rhos * seeds
    assert max(len(tile.cells) * len(tile.seeds) for tile in tiles) <= (tile_size or math.inf)


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("ucb_tp", "confidence"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("aucb_tp", "reward_bound"),
                ("ucbt_asw", "beta"),
                ("aucbt_asw", "confidence"),
                ("ssucb", "confidence"),
                ("marginal_value", "patience"),
            ]
        ),
    ],
)
@pytest.mark.parametrize("form", ["", pytest.param("accelerator", marks=pytest.mark.slow)])
def test_each_member_gets_its_own_numbers(name, parameter, form, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)
    members = {str(k): dataclasses.replace(POLICIES[name], **{parameter: k / 3}) for k in (1, 5, 2)}
    options = {"rho": [0.01, 1e-4, 0.3], "horizon": 3001, "seeds": 7}
    with Recording() as executor:
        together = jaxrot.sweep(members, tile_size=35, executor=executor, out=tmp_path, **options)
    if form or name != "ssucb":  # on a CPU its runs are serial
        assert [labels(tile) for tile in executor.tiles] == [["1", "5"], ["5", "2"]]
    assert_same_runs(together, jaxrot.load(tmp_path))
    for label, policy in members.items():
        assert_same_runs(together.select(policy=label), jaxrot.sweep({label: policy}, **options))


def test_who_is_in_a_family(planned):
    class Weighted(Stay):
        weights: np.ndarray = None

    policies = {
        "first": jaxrot.AUCBTP(rates=[0.1, 0.2]),
        "other rates": jaxrot.AUCBTP(rates=[0.3, 0.2]),
        "more rates": jaxrot.AUCBTP(rates=[0.1, 0.2, 0.3]),
        "static": jaxrot.AUCBTP(rates=[0.1, 0.2], block_length=5),
        "large": Weighted(weights=np.zeros(1000)),
        "other large": Weighted(weights=np.ones(1000)),
    }
    tiles = planned(jaxrot.sweep, policies, rho=0, horizon=10, seeds=1)
    assert [labels(tile) for tile in tiles if len(tile.cells) > 1] == [["first", "other rates"]]
    assert sorted(len(tile.varied) for tile in tiles) == [0, 0, 0, 0, 1]


def test_a_parameter_that_cannot_be_batched_keeps_its_policy_apart():
    class OnTheHost(Stay):
        def init(self, key, problem):
            return jax.pure_callback(np.exp, jnp.zeros(()), self.fill)

    with Recording() as executor:
        policies = [OnTheHost(1), OnTheHost(2), Stay(1), Stay(2)]
        results = jaxrot.sweep(policies, rho=0.1, horizon=9, seeds=16, executor=executor)
    assert sorted(len(labels(tile)) for tile in executor.tiles) == [1, 1, 2]
    assert len(set(results.runs["regret"])) == 16  # one for each seed
