import math
import re
import subprocess
import sys
import warnings
from concurrent.futures import Executor
from types import SimpleNamespace

import jax
import pytest
from helpers import POLICIES, ROOT, Recording, Stay, python

import jaxrot
from jaxrot import cli
from jaxrot.backend import machine
from jaxrot.sweeps import workers
from jaxrot.sweeps.devices import Choice, describe


def sweep(**options):
    return jaxrot.sweep(Stay(), **{"rho": 0, "horizon": 100} | options)


@pytest.fixture
def unlimited_platforms():
    jax.devices()
    jax.config.update("jax_platforms", None)
    yield
    jax.config.update("jax_platforms", "cpu")


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "executor", [pytest.param("None", marks=pytest.mark.slow), "ThreadPoolExecutor(1)"]
)
def test_the_chosen_devices_get_the_work(executor):
    """With one thread no two tiles overlap, as may happen by chance with many."""
    script = f"""
import jax, jaxrot
from concurrent.futures import ThreadPoolExecutor
from jaxrot.engine import compilation
compiled, used = compilation.compiled_advance, set()
def spy(*signature, **how):
    def run(*args):
        state, totals = compiled(*signature, **how)(*args)
        used.update(str(device.id) for device in totals["regret"].devices())
        return state, totals
    return run
compilation.compiled_advance = spy
def sweep(**options):
    used.clear()
    options["executor"] = {executor}
    results = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=100, seeds=2000, **options)
    print("".join(sorted(used)), results.runs["regret"].sum())
sweep()
sweep(device=jax.devices()[1])
sweep(device=jax.devices()[::2])
with jax.default_device(jax.devices()[2]):
    sweep()
    sweep(device="CPU")
"""
    here = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=100, seeds=2000).runs["regret"].sum()
    printed = python("-c", script, JAX_NUM_CPU_DEVICES="3").splitlines()
    assert printed == [f"{used} {here}" for used in ("012", "1", "02", "2", "012")]


def test_a_default_device_may_be_a_name():
    with jax.default_device("cpu"), Recording() as executor:
        sweep(executor=executor)
    assert executor.tiles[0].device == Choice("cpu")


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("gpu", "no device 'gpu': JAX has cpu:0. JAX_PLATFORMS limits it to cpu"),
        ("quantum", "no device 'quantum': JAX has cpu:0"),
        ("", "device must be a name"),
        (0, "device must be a name .* got 0"),
        ([], "device must be a name"),
        (["cpu"], "device must be a name"),
    ],
)
def test_a_bad_device_is_refused_before_anything_is_written(device, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(device=device, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("stats", "free"),
    [({"bytes_limit": 60, "bytes_in_use": 15}, 45), ({"bytes_limit": 60}, 60), (None, math.inf)],
)
def test_a_gpus_memory_is_what_is_free_on_the_fullest(stats, free, monkeypatch):
    gpus = [SimpleNamespace(platform="gpu", memory_stats=lambda x=x: x) for x in (None, stats)]
    monkeypatch.setattr(Choice, "find", lambda _: gpus)
    assert describe(Choice("gpu")).memory == free


def test_a_worker_that_lacks_a_device_says_so():
    with pytest.raises(ValueError, match=r"no device 'cpu' with ids \(7,\): JAX has cpu:0"):
        Choice("cpu", (7,)).find()


def test_a_client_sizes_tiles_for_a_device_that_only_its_workers_have(monkeypatch):
    class Remote(Executor):
        def submit(self, function, *args):
            return function(*args)

    def run_tile(tile):
        raise LookupError(tile.device.backend, *tile.shape[:2])

    monkeypatch.setattr(workers, "run_tile", run_tile)
    with pytest.raises(LookupError, match=r"\('gpu', 1, 5000\)"):
        sweep(seeds=5000, device="gpu", executor=Remote())


def test_a_gpu_that_jax_cannot_use_names_the_extra(monkeypatch, unlimited_platforms):
    monkeypatch.setattr(machine, "has_nvidia_gpu", lambda: True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.raises(ValueError, match=r"JAX has cpu:0\. .* cuda13 extra"):
        sweep(device="gpu")
    with pytest.warns(UserWarning, match=r"CPU.*cuda13") as caught:
        sweep()
    assert caught[0].filename == __file__
    sweep(device="cpu")  # any warning would fail the test
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    sweep()


@pytest.fixture
def advice(planned):
    """What a sweep on a GPU says of the CPU. Nothing is run."""

    def said(policies, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            planned(lambda: jaxrot.sweep(policies, rho=[0, 0.1], **options), cores=64)
        about_it = [warning for warning in caught if 'device="cpu"' in str(warning.message)]
        assert all(warning.filename == __file__ for warning in about_it)
        return [str(warning.message) for warning in about_it]

    return said


def test_a_narrow_sweep_says_so_once(advice):
    policies = [jaxrot.UCBTP(), jaxrot.SSUCB()]
    (message,) = advice(policies, horizon=[10, 20], seeds=499)
    assert "has 998 runs, and a GPU needs at least 1,000" in message
    assert advice(policies, horizon=[10, 20], seeds=500) == []
    assert len(advice(policies, horizon=10, seeds=5000, tile_size=500)) == 1


@pytest.mark.parametrize(
    ("options", "device"),
    [
        ("", "cpu"),
        ("--seeds 1000", None),
        ("--seeds 111", "cpu"),  # nine values of rho share its widest batch
        ("--seeds 112", None),
        ("--device tpu", "tpu"),
        ("--scheduler nowhere", None),
    ],
)
@pytest.mark.parametrize("backend", ["gpu", "cpu"])
def test_the_paper_takes_the_cpu_for_few_seeds(options, device, backend, monkeypatch, capsys):
    def run(experiment, parsed, meanwhile):
        raise LookupError(parsed.device)

    monkeypatch.setattr(machine, "cores", lambda: 64)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(cli.commands, "_run", run)
    with pytest.raises(LookupError, match=str(device)):
        cli.main(["paper", *options.split()])
    says_so = "running on the CPU" in capsys.readouterr().err
    assert says_so == (backend == "gpu" and device == "cpu")


@pytest.mark.end_to_end
def test_optimal_stopping_explains_a_missing_cpu_back_end():
    """A second CPU client, under another name, plays the only back end."""
    script = """
import jax, jaxrot
from jax._src import xla_bridge
xla_bridge.register_backend_factory("only", xla_bridge.make_cpu_client)
try:
    jaxrot.sweep(jaxrot.OptimalStopping(), rho=0.1, horizon=5)
except ValueError as error:
    print(error)
"""
    assert "add cpu to JAX_PLATFORMS" in python("-c", script, JAX_PLATFORMS="only")


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", [name for name in POLICIES if name != "optimal_stopping"])
def test_no_float64_is_read_as_bits_in_a_tpus_program(name):
    """A TPU's compiler refuses that. Lowering needs no TPU, but for OptimalStopping's callback."""

    def regret(key):
        return jaxrot.simulate(key, POLICIES[name], jaxrot.Env(0.01), 10**5).regret

    with jax.enable_x64(True):
        lowered = jax.jit(regret).trace(jax.random.key(0)).lower(lowering_platforms=("tpu",))
    casts = re.findall(r"stablehlo\.bitcast_convert.*", program := lowered.as_text())
    assert "f64" in program
    assert not [cast for cast in casts if "64>" in cast]


def test_a_narrow_sweep_fails_a_test_unless_that_is_of_an_accelerator(planned, request):
    if request.config.option.accelerator:
        assert not hasattr(request.config, "workerinput")
        assert planned(sweep)
    else:
        with pytest.raises(UserWarning, match="widest batch"):
            planned(sweep)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("form", "printed"),
    [("accelerator", "2 passed"), ("", "there is no accelerator to test: JAX has cpu:0")],
)
def test_the_reference_tests_can_be_asked_for_an_accelerator(form, printed, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)
    tests = (
        "tests/policies/test_reference.py::test_every_policy[always_fresh]",
        f"{__file__}::{test_a_narrow_sweep_fails_a_test_unless_that_is_of_an_accelerator.__name__}",
    )
    command = sys.executable, "-m", "pytest", "--accelerator", *tests
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert printed in done.stdout + done.stderr
