"""Pools and Dask clusters that fail, and what a client asks of its own machine."""

import contextlib
import multiprocessing
import os
import pickle
import re
import signal
import socket
import subprocess
import sys
import sysconfig
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from helpers import ROOT, Stay, assert_same_runs, blocks, python, running, wait_for

import jaxrot
from jaxrot.backend import machine
from jaxrot.sweeps import workers

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def test_a_pool_that_forks_is_refused(tmp_path):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match=r'get_context\("spawn"\)'):
        jaxrot.sweep(Stay(), rho=0, horizon=5, executor=pool, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


FORKSERVER = """
import multiprocessing, signal, sys, jax, jaxrot
from concurrent.futures import ProcessPoolExecutor

if __name__ == "__main__":
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["top"])  # as Python 3.14 does with the script itself
    with ProcessPoolExecutor(1, context, initializer=signal.alarm, initargs=[100]) as pool:
        try:
            print(jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=5, executor=pool).missing)
        except ValueError as error:
            print(error)
"""


@pytest.mark.end_to_end
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a process's threads")
@pytest.mark.parametrize(
    ("top", "printed"),
    [("import jax", "^0$"), ("import jax; jax.random.key(0)", r'hang: .*get_context\("spawn"\)')],
)
def test_a_fork_server_is_refused_only_if_it_has_started_jax(top, printed, tmp_path):
    (tmp_path / "top.py").write_text(top)
    (tmp_path / "script.py").write_text(FORKSERVER)
    assert re.search(printed, python("script.py", cwd=tmp_path))


def test_a_class_that_a_worker_lacks_is_told_from_an_error_in_its_run(monkeypatch):
    class Lacking(ThreadPoolExecutor):
        def submit(self, function, tile):
            return super().submit(pickle.loads, b"chelpers\nAbsent\n.")

    with (
        Lacking() as pool,
        pytest.raises(ValueError, match=r"cannot load.*stay .*Absent"),
    ):
        jaxrot.sweep(Stay(), rho=0, horizon=5, executor=pool)
    monkeypatch.setattr(workers, "run_tile", lambda tile: tile.absent)
    with pytest.raises(AttributeError, match="absent"):
        jaxrot.sweep(Stay(), rho=0, horizon=5)


CLIENT = """
import multiprocessing, os, shutil, jax, jaxrot
from concurrent.futures import ProcessPoolExecutor
from helpers import DATA, POLICIES
from jax._src import xla_bridge
from jaxrot import cli
from jaxrot.reservoirs import Empirical
import numpy as np

if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"  # for the worker
    shutil.copytree(DATA / "format-1", "out")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = {"rho": 0.01, "horizon": 1000, "executor": pool, "device": "cpu"}
        options["env"] = [jaxrot.Env(), jaxrot.Env(reservoir=Empirical(np.linspace(0, 1, 2000)))]
        print(len(jaxrot.sweep(jaxrot.UCBTP(), out="out", **options).runs["seed"]))

    class Far(ProcessPoolExecutor):
        def submit(self, function, tile):
            raise LookupError

    jax.config.update("jax_platforms", "cuda,cpu")
    try:
        policies = [*POLICIES.values(), jaxrot.UCBTP(confidence=3)]
        executor = Far(1, multiprocessing.get_context("spawn"))
        jaxrot.sweep(policies, rho=0.1, horizon=99, key=cli.commands._key("3"), executor=executor)
    except LookupError:
        print(xla_bridge.backends_are_initialized())
"""


@pytest.mark.end_to_end
def test_a_client_with_only_built_in_code_starts_no_back_end(tmp_path):
    (tmp_path / "client.py").write_text(CLIENT)
    printed = python("client.py", cwd=tmp_path, PYTHONPATH=str(ROOT / "tests"))
    assert printed.split() == ["20", "False"]
    assert list(tmp_path.glob("out/gaps-*.npz"))  # of the large reservoir, from the worker


def test_a_client_does_not_refuse_a_tile_by_its_own_memory(monkeypatch):
    class Remote(Executor):
        def submit(self, function, tile):
            raise LookupError("sent")

    monkeypatch.setattr(machine, "memory", lambda: 1e9)
    with pytest.raises(LookupError, match="sent"):
        jaxrot.sweep(jaxrot.UCBTASW(), rho=0, horizon=2e9, executor=Remote())


DIES_WHEN_FETCHING = """
import os, signal, sys
sys.modules.update(jax=None, jaxrot=None)  # a scheduler needs neither
def dask_setup(scheduler):
    usual, answered = scheduler.handlers["gather"], []
    async def gather(keys):
        if len(answered) == 3:  # the last of four tiles
            os.kill(os.getpid(), signal.SIGKILL)
        answered.append(keys)
        return await usual(keys)
    scheduler.handlers["gather"] = gather
"""


@contextlib.contextmanager
def scheduler_and_sweep(tmp_path, *options, first=""):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, ready = f"tcp://127.0.0.1:{port}", tmp_path / "ready.json"
    script = f"{first}import sys\nfrom jaxrot import cli\nsys.exit(cli.main())"
    words = "sweep -q --policy always_fresh --rho 0 --horizon 99 --seeds 4 --tile-size 1"
    dask = "-m", "dask", "scheduler", *LOOPBACK, "--port", port, "--scheduler-file", ready
    with running(*dask, *options, cwd=tmp_path) as scheduler:
        wait_for(ready.exists, scheduler)
        command = "-c", script, *words.split(), "--out", "out", "--scheduler", address
        with running(*command, cwd=tmp_path) as sweep:
            yield scheduler, sweep, address


def assert_ends_with_one_line(sweep, ending):
    assert sweep.wait(120) == 1
    said = re.sub("jaxrot: waiting for a worker .*\n", "", sweep.stderr.read())
    assert re.fullmatch(f"jaxrot: error: the Dask scheduler .* has gone.*{ending}\n", said), said


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "how", ["SIGKILL", *(pytest.param(x, marks=pytest.mark.slow) for x in ("SIGTERM", "SIGSTOP"))]
)
def test_a_sweep_says_what_it_waits_for_and_ends_with_its_scheduler(how, tmp_path):
    with scheduler_and_sweep(tmp_path) as (scheduler, sweep, address):
        said = sweep.stderr.readline()
        assert said == f"jaxrot: waiting for a worker to join the Dask scheduler {address}\n"
        scheduler.send_signal(getattr(signal, how))
        assert_ends_with_one_line(sweep, "No tile was saved yet")


@pytest.mark.end_to_end
def test_a_scheduler_that_dies_late_costs_no_saved_tile(tmp_path):
    # One tile at a time, so that three are saved before the last is fetched.
    one_by_one = "from jaxrot.sweeps import workers\nworkers._IN_FLIGHT = 1\n"
    (tmp_path / "dies.py").write_text(DIES_WHEN_FETCHING)
    dying = scheduler_and_sweep(tmp_path, "--preload", "dies.py", first=one_by_one)
    with (
        dying as (_, sweep, address),
        running("-m", "dask", "worker", address, *LOOPBACK, "--no-nanny", cwd=tmp_path),
    ):
        assert_ends_with_one_line(sweep, "to go on")
    with pytest.warns(UserWarning, match="1 runs are missing"):
        saved = jaxrot.load(tmp_path / "out")
    assert_same_runs(saved, jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=99, seeds=3))


@pytest.mark.slow
def test_the_manuals_shell_lines_as_typed(tmp_path):
    (lines,) = (x for x in blocks(ROOT / "docs/your-own-setup.md", "sh") if x.startswith("dask"))
    path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", "-ec", f"trap 'kill $(jobs -p); wait' EXIT\n{lines}"]
    subprocess.run(script, cwd=tmp_path, env=os.environ | {"PATH": path}, check=True, timeout=600)
    assert len(jaxrot.load(tmp_path / "results" / "big").runs["seed"]) == 1000
