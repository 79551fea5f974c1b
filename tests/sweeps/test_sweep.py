import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, POLICIES, Recording, Stay, assert_same_runs, policy_names, rows

import jaxrot
from jaxrot import Env, cli
from jaxrot.backend import forms, machine
from jaxrot.backend.packed_table import PackedTable
from jaxrot.engine import loops
from jaxrot.engine.batches import Batch, advance_batch, start_batch
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.policies.contract.shared_start import prepare_horizon
from jaxrot.sweeps import tiles

KEY = jax.random.key(11)
RHO = [0.01, 1e-4, 0.3]
HORIZON = 3001
PINNED = rows(DATA / "format-1-numbers.csv")


def sweep(policy, **options):
    return jaxrot.sweep(
        policy, **{"rho": RHO, "horizon": HORIZON, "seeds": 7, "key": KEY} | options
    )


@pytest.mark.parametrize("name", policy_names("ucb_tp"))
def test_numbers_do_not_depend_on_the_batching(name, monkeypatch):
    policy = POLICIES[name]
    ours = sweep(policy)

    def run(rho, seed):
        return jaxrot.simulate(jax.random.fold_in(KEY, seed), policy, Env(rho), HORIZON)

    theirs = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(jnp.array(RHO), jnp.arange(7))
    np.testing.assert_array_equal(ours.curves()[1], theirs.curve.reshape(21, -1))
    np.testing.assert_array_equal(ours.runs["arms_drawn"], theirs.arms_drawn.ravel())

    monkeypatch.setenv("JAXROT_FORM", "accelerator")
    np.testing.assert_array_equal(
        sweep(policy, seeds=70).curves()[1].reshape(3, 70, -1)[:, :7], theirs.curve
    )


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", policy_names("ucb_tp", "ssucb.released"))
def test_numbers_do_not_depend_on_tiles_workers_order_or_segments(name, monkeypatch):
    usual = sweep(POLICIES[name])
    monkeypatch.setattr(tiles, "_FIRST_SEGMENT_PULLS", 64 * 5)
    monkeypatch.setattr(tiles, "_SEGMENT_SECONDS", 0)
    with Recording(3) as executor:
        other = sweep(POLICIES[name], rho=[0.5, *RHO[::-1]], tile_size=1, executor=executor)
    assert len(executor.tiles) == 28
    for rho in RHO:
        assert_same_runs(usual.select(rho=rho), other.select(rho=rho))
        np.testing.assert_array_equal(
            usual.select(rho=rho).curves()[1], other.select(rho=rho).curves()[1]
        )


@pytest.mark.parametrize("name", POLICIES)
def test_the_numbers_are_the_released_ones(name):
    """Saved directories get extended, so a policy's numbers move only with its revision."""
    pinned = [row for row in PINNED if row["policy"] == name]
    runs = sweep(POLICIES[name], seeds=2).runs
    if_meant = "if that is meant, raise its revision in provenance/revisions.py, and pin anew"
    for column in "rho", "seed", "regret", "arms_drawn":
        expected = [float(row[column]) for row in pinned]
        assert runs[column].tolist() == expected, f"{name}'s numbers have moved: {if_meant}"


@pytest.mark.end_to_end
def test_one_run_with_constants_is_the_sweeps_in_any_environment():
    env = Env(
        0.01,
        jaxrot.rotting.Random(),
        jaxrot.reservoirs.BetaRegular(1.5),
        jaxrot.noise.Gaussian(0.7),
    )
    run = jax.jit(
        lambda: jaxrot.simulate(jax.random.fold_in(KEY, 6), jaxrot.UCBTP(), env, HORIZON)
    )()
    np.testing.assert_array_equal(sweep(jaxrot.UCBTP(), env=env).curves()[1][6], run.curve)


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", policy_names("ucb_tp", "aucb_tp", "ssucb"))
def test_the_shortest_horizons_and_no_rotting(name):
    runs = sweep(POLICIES[name], rho=[0, 1], horizon=[1, 2, 3, 4, 5]).runs
    steps = runs["horizon"]
    worst = steps + runs["rho"] * steps * (steps - 1) / 2
    assert ((runs["regret"] > 0) & (runs["regret"] < worst)).all()
    assert ((runs["arms_drawn"] >= 1) & (runs["arms_drawn"] <= runs["horizon"])).all()


def test_x64_reaches_the_worker_threads():
    with jax.enable_x64(True):
        wide = sweep(Stay())
    assert wide.curves()[1].dtype == np.float64
    np.testing.assert_allclose(wide.runs["regret"], sweep(Stay()).runs["regret"], rtol=1e-6)


@pytest.mark.end_to_end
def test_parameters_and_horizons_share_one_compilation(compilations):
    class Mine(jaxrot.UCBTP):
        pass

    policies = [Mine(confidence=c) for c in [*range(1, 9), *np.arange(8) + 0.5]]
    results = sweep(policies, horizon=[100, 1000, 2000])
    assert len(set(results.runs["policy"])) == 16
    assert "mine(confidence=2)" in results.runs["policy"]
    assert len([name for name in compilations if "advance" in name]) == 1


@pytest.mark.parametrize("name", ["ucb_tp", "aucb_tp", "ssucb"])
def test_the_papers_horizons_have_starts_of_one_shape(name):
    horizons = [1, *range(10**5, 10**6 + 1, 10**5)]
    assert len({jax.tree.structure(prepare_horizon(POLICIES[name], x)) for x in horizons}) == 1


@pytest.mark.end_to_end
def test_a_policy_that_cannot_be_one_kernel_still_runs():
    class Sorting(Stay):
        def init(self, key, problem):
            return jnp.zeros(5)

        def update(self, state, t, action, reward):
            return jnp.sort(state.at[jnp.argmin(state)].add(reward))

    np.testing.assert_array_equal(sweep(Sorting()).runs["regret"], sweep(Stay()).runs["regret"])


def test_repeated_values_count_once():
    with pytest.warns(UserWarning, match=r"stay .*more than once") as caught:
        results = sweep(
            [Stay(), Stay()],
            rho=[0.01, "1e-2", "T^-0.5", "1/sqrt(T)", 0, -0.0],
            horizon=[1e4, "10,000"],
        )
    assert caught[0].filename == __file__
    assert results.runs["rho"].tolist() == [0.01] * 7 + [0] * 7
    assert list(results.runs) == ["policy", "horizon", "rho", "seed", "regret", "arms_drawn"]


def test_a_sweep_past_a_limit_is_refused_with_its_size(monkeypatch):
    with pytest.raises(ValueError, match=r"120,000,000 runs.*100,000,000"):
        sweep(Stay(), seeds=4e7)
    monkeypatch.setattr(machine, "memory", lambda: 4e9)
    with pytest.raises(ValueError, match=r"30,000,000 runs.* 10.1 GB.* 4.0 GB"):
        sweep(Stay(), seeds=1e7)
    with pytest.raises(ValueError, match=r"ucbt_asw .*2,000,000,000.* 13.3 GB"):
        sweep(jaxrot.UCBTASW(), horizon=2e9)


@pytest.mark.parametrize(("horizon", "threads"), [(2e9, 3), (100, 64)])
def test_large_states_get_fewer_threads(horizon, threads, monkeypatch):
    def pool(count, name):
        raise LookupError(f"{count} threads")

    monkeypatch.setattr(machine, "cores", lambda: 64)
    monkeypatch.setattr(machine, "memory", lambda: 40e9)
    monkeypatch.setattr("jaxrot.sweeps.workers.ThreadPoolExecutor", pool)
    with pytest.raises(LookupError, match=f"^{threads} threads"):
        sweep(jaxrot.UCBTASW(), horizon=horizon, device="cpu")


@pytest.mark.parametrize("faulty", [Stay(fill=0), Stay(slot=1)])
def test_nan_regret_is_reported_and_not_averaged_away(faulty):
    with pytest.warns(UserWarning, match="NaN for policy 'bad', horizon 3001, rho 0.1, seed 0, 1"):
        results = sweep({"bad": faulty, "good": Stay()}, rho=0.1)
    assert [math.isnan(mean) for mean in results.summary()["mean"]] == [True, False]
    assert "NaN for policy 'bad'" in str(results)


class Hoarding(Stay):
    """Its state has so many bytes."""

    size: int = jaxrot.static(default=4)

    def init(self, key, problem):
        return jnp.zeros(self.size, jnp.uint8)


@pytest.fixture
def shape(planned):
    """The one shape of a sweep's batches."""

    def of(policy, on, rhos=8, **options):
        options = {"rho": np.arange(rhos) / 10, "horizon": 1e5, "seeds": 10**5} | options
        (found,) = {tile.shape for tile in planned(jaxrot.sweep, policy, on=on, **options)}
        return found

    return of


@pytest.mark.filterwarnings("ignore:The widest batch")
def test_tiles_suit_the_back_end_and_the_state(shape):
    assert shape(Stay(), "cpu").runs <= 1024
    assert shape(Stay(), "gpu").runs >= 10**5
    assert shape(Stay(), "gpu", tile_size=5000).runs in range(4000, 5001)
    assert shape(Hoarding(size=2**25), "cpu", seeds=1000).runs * 2**25 <= 2**30


@pytest.mark.filterwarnings("ignore:The widest batch")
@pytest.mark.parametrize(
    ("memory", "executor", "batches"),
    [(60e9, None, 1), (12e9, None, 5), (math.inf, None, 18), (60e9, Recording(), 18)],
)
def test_a_gpus_batch_fits_its_memory_if_that_is_known_and_its_own(
    memory, executor, batches, shape
):
    options = {"horizon": 1e6, "seeds": 1024, "memory": memory, "executor": executor}
    runs = shape(jaxrot.UCBTASW(), "gpu", **options).runs
    assert math.ceil(8 * 1024 / runs) == batches
    assert 3 * runs * 2**21 < memory  # each run's history has 2¹⁹ floats


def test_long_histories_get_narrow_batches_on_a_cpu(shape):
    assert shape(Hoarding(size=2**18), "cpu", seeds=256) == (1, 32, False)


def test_few_runs_fill_no_wide_batch(shape):
    shapes = [shape(Stay(), "cpu", rhos=1, horizon=1e7, seeds=x) for x in (1, 2, 9, 96, 97)]
    assert shapes == [(1, 1, True)] * 2 + [(1, 32, False)] * 2 + [(1, 64, False)]


@pytest.mark.parametrize("seeds", [1, 10, 20])
def test_the_papers_experiment_has_one_shape_for_each_policy(seeds, planned, tmp_path):
    words = ["paper", "--released", f"--seeds={seeds}", f"--out={tmp_path}"]
    tiles = planned(cli.main, words, on="cpu")
    assert len({(tile.cells[0].policy, tile.shape) for tile in tiles}) == 3


@pytest.mark.end_to_end
def test_a_further_horizon_compiles_at_most_its_start(compilations):
    told = []

    class Mine(jaxrot.UCBTP):
        def init(self, key, problem):
            told.append(problem.horizon)
            return super().init(key, problem)

    sharing = [POLICIES[x] for x in ("ucb_tp", "aucb_tp", "aucbt_asw", "ssucb", "ss_greedy")]
    sweep([*sharing, Mine()], horizon=1100)
    compilations.clear()
    shared = sweep(sharing, horizon=[1200, 1300])
    assert compilations == []
    own = sweep(Mine(), horizon=[1200, 1300])
    assert compilations == ["jit(start_batch)"] * 2
    assert {(type(x), x) for x in told} == {(int, 1100), (int, 1200), (int, 1300)}
    np.testing.assert_array_equal(own.runs["regret"], shared.select("ucb_tp").runs["regret"])


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", policy_names("ucb_tp", "aucbt_asw", "ssucb", "optimal_stopping"))
def test_export_for_gpu_and_tpu(name):
    def export(function, *args, **static):
        return jax.export.export(function, platforms=["cuda", "tpu"])(*args, **static).mlir_module()

    keys = jax.eval_shape(lambda: jax.random.split(KEY, 4096))
    batch = Batch(
        policy=with_array_leaves(POLICIES[name]),
        env=with_array_leaves(Env()),
        rho=np.ones((8, 4096), "float32"),
        keys=keys,
    )
    stops = loops.checkpoints(10**4).chunks
    segment = loops.Segment(horizon=np.int32(10**4), done=np.int32(0), stops=stops)
    with forms.using(True):
        horizon = prepare_horizon(POLICIES[name], 10**4)
        state = start_batch.eval_shape(batch, horizon)
        module = export(advance_batch, batch, state, segment, serial=False)
        if name != "optimal_stopping":  # its boundary is solved on the host, before the first step
            module += export(start_batch, batch, horizon)
    assert "stablehlo.while" in module
    assert not re.search(r"[x<]f64>|stablehlo\.(custom_call|send|recv|infeed|outfeed)", module)
    # Only EXP3 needs a branch. A packed table's is between the platforms, and compiles away.
    is_packed = isinstance(state.arms.table, PackedTable)
    assert ("stablehlo.case" in module) == (name.startswith("aucb") or is_packed)
