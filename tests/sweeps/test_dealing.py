"""How a sweep's jobs are dealt out to several accelerators, here or in other processes."""

import collections
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from distributed import Client, LocalCluster
from helpers import LOOPBACK, Stay, python

import jaxrot
from jaxrot import cli
from jaxrot.sweeps import devices


@pytest.fixture
def tiles_of(planned):
    """The tiles that a call would run on four GPUs."""
    return functools.partial(planned, devices=4)


def test_the_papers_jobs_stay_whole(tiles_of, tmp_path):
    tiles = tiles_of(cli.main, ["paper", "--seeds=1000", f"--out={tmp_path}"])
    assert len(tiles) == len({tile.cells[0][1:3] for tile in tiles}) == 33
    assert all(tile.shape.runs == len(tile.cells) * 1000 for tile in tiles)


@pytest.mark.parametrize(
    ("policies", "parts"),
    [
        ([jaxrot.UCBTP()], [4]),
        ([jaxrot.UCBTP(), jaxrot.CBT()], [2, 2]),
        ([jaxrot.UCBTP(), jaxrot.SSUCB()], [1, 3]),
        ([jaxrot.UCBTP(), jaxrot.SSUCB(), jaxrot.CBT()], [1, 2, 1]),
        ([jaxrot.UCBTP(), jaxrot.SSUCB(), jaxrot.CBT(), Stay()], [1, 1, 1, 1]),
    ],
)
def test_only_spare_devices_cut_a_job_and_the_longest_first(policies, parts, tiles_of):
    tiles = tiles_of(jaxrot.sweep, policies, rho=[0, 0.1], horizon=1e4, seeds=4000)
    counts = collections.Counter(tile.cells[0].policy for tile in tiles)
    assert [counts[policy.name] for policy in policies] == parts


@pytest.mark.end_to_end
def test_each_worker_of_a_cluster_gets_a_part(tiles_of):
    options = {"rho": [x / 8 for x in range(8)], "horizon": 1e6, "seeds": 4000, "device": "gpu"}
    with (
        LocalCluster(n_workers=3, threads_per_worker=2, **LOOPBACK) as workers,
        Client(workers) as client,
    ):
        tiles = tiles_of(jaxrot.sweep, jaxrot.SSUCB(), executor=client.get_executor(), **options)
    assert [tile.shape.runs for tile in tiles] == [8 * 1334] * 3


def pool(workers, **options):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), **options)


@pytest.mark.end_to_end
def test_a_pool_whose_workers_would_share_a_gpu_is_refused(tmp_path, monkeypatch):
    options = {"rho": 0, "horizon": 5, "out": tmp_path / "out"}
    with pool(2) as executor:
        with pytest.raises(ValueError, match=r"same GPU.*executor"):
            jaxrot.sweep(Stay(), executor=executor, device="gpu", **options)
        assert not list(tmp_path.iterdir())

        monkeypatch.setattr(devices, "_likely_backend", lambda: "gpu")  # which the workers lack
        assert jaxrot.sweep(jaxrot.AlwaysFresh(), executor=executor, **options).missing == 0


def test_a_pool_that_has_a_plan_for_its_gpus_is_let_be(tiles_of, monkeypatch):
    def parts(executor):
        options = {"rho": 0, "horizon": 5, "seeds": 9000, "device": "gpu"}
        return len(tiles_of(jaxrot.sweep, Stay(), executor=executor, **options))

    assert parts(pool(1)) == 1
    assert parts(pool(3, initializer=print)) == 3
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert parts(pool(2)) == 2


FOUR_DEVICES = """
import collections, jax, jaxrot
from jaxrot.engine import compilation

compiled, used = compilation.compiled_advance, []
def spy(*signature, device, **how):
    used.append(device.id)
    return compiled(*signature, device=device, **how)
compilation.compiled_advance = spy

def sweep(horizon, **options):
    used.clear()
    policy = jaxrot.SSGreedy(arms=5)
    runs = jaxrot.sweep(policy, rho=[0, 0.01], horizon=horizon, seeds=255, **options).runs
    print("".join(map(str, sorted(used))))
    return runs["regret"].tolist(), runs["arms_drawn"].tolist()

for horizon in [100], [100, 200, 300, 400]:
    assert sweep(horizon) == sweep(horizon, device=jax.devices()[0])
"""


@pytest.mark.end_to_end
def test_no_number_depends_on_how_the_work_was_dealt():
    printed = python("-c", FOUR_DEVICES, JAX_NUM_CPU_DEVICES="4", JAXROT_FORM="accelerator")
    assert printed.split() == ["0123", "0", "0123", "0000"]
