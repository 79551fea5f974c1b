"""Real processes: killed, interrupted, locked out, and in a Dask cluster on loopback."""

import importlib
import os
import signal
import sys
import threading

import pytest
from distributed import Client, LocalCluster
from helpers import LOOPBACK, assert_same_runs, python, running, wait_for

import jaxrot
from jaxrot import cli

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

MINE = """
import jaxrot

class Restless(jaxrot.AlwaysFresh):
    period: int = 50

    def select(self, state, t):
        return jaxrot.Action(fresh=t % self.period == 1)
"""


def saved_tiles(out):
    return {
        path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in out.glob("tiles/*.npz")
    }


@pytest.mark.slow
def test_a_sweep_killed_several_times_ends_the_same(tmp_path):
    grid = "--rho 1e-3 --horizon 1e5 --seeds 4096 --tile-size 64"
    words = f"sweep -q --policy ucb_tp {grid} --out".split()
    out, kept = tmp_path / "killed", {}
    for count in 0, 1, 20:
        with running("-m", "jaxrot", *words, out) as process:
            wait_for(
                lambda n=count: (out / "manifest.json").exists() and len(saved_tiles(out)) >= n,
                process,
            )
        assert kept.items() <= saved_tiles(out).items()
        kept = saved_tiles(out)
        with pytest.warns(UserWarning, match="unfinished"):
            assert jaxrot.load(out).missing == 4096 - 64 * len(kept)
    assert cli.main([*words, str(out)]) == cli.main([*words, str(tmp_path / "whole")]) == 0
    assert kept.items() <= saved_tiles(out).items()
    assert len(saved_tiles(out)) == 64
    assert (out / "runs.csv").read_bytes() == (tmp_path / "whole" / "runs.csv").read_bytes()


@pytest.mark.end_to_end
def test_a_second_process_is_refused_and_ctrl_c_stops_a_long_run(tmp_path, capsys):
    words = f"sweep -q --policy ucb_tp --rho 1e-3 --horizon 100 1e9 --out {tmp_path}".split()
    # A shell starts background jobs deaf to Ctrl-C, and their children too.
    script = (
        "import signal, sys; from jaxrot import cli; from jaxrot.backend import machine\n"
        "machine.cores = lambda: 2\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(cli.main())"
    )
    with running("-c", script, *words) as process:
        wait_for(
            lambda: saved_tiles(tmp_path), process
        )  # the short run ended, so the long one began
        assert cli.main(words) == 2
        assert "another sweep is running" in capsys.readouterr().err
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130  # the run itself would take minutes
        (line,) = process.stderr.read().splitlines()
    assert "run the same command to go on" in line


@pytest.mark.end_to_end
def test_a_dask_worker_with_an_older_module_or_none_is_refused(tmp_path, monkeypatch):
    def sweep(text, module="edited"):
        (tmp_path / f"{module}.py").write_text(text)
        sys.modules.pop(module, None)
        importlib.invalidate_caches()
        policy, out = importlib.import_module(module).Restless(), tmp_path / str(len(text))
        return jaxrot.sweep(policy, rho=0, horizon=100, out=out, executor=client.get_executor())

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        assert set(sweep(MINE).runs["arms_drawn"]) == {2}
        with pytest.raises(ValueError, match=r"stamp of policy restless .* restart them"):
            sweep(edited := MINE.replace("t % self.period", "t % (self.period // 2)"))
        client.run(exec, "import sys; sys.modules['absent'] = None")
        with pytest.raises(ValueError, match=r"cannot load.*restless .*absent.* restart it"):
            sweep(edited, "absent")
        assert [path.name for path in tmp_path.glob("[0-9]*")] == [str(len(MINE))]
        client.restart()
        assert set(sweep(edited).runs["arms_drawn"]) == {4}


@pytest.mark.end_to_end
def test_dask_gets_what_a_function_returns_in_each_environment(tmp_path):
    unpicklable = threading.Lock()

    def tuned(horizon, env):
        with unpicklable:
            return jaxrot.CBT(beta=env.reservoir.beta + env.rho)

    def steepening(horizon):
        with unpicklable:
            return jaxrot.Env(reservoir=jaxrot.reservoirs.BetaRegular(horizon / 50))

    envs = [jaxrot.Env(reservoir=jaxrot.reservoirs.BetaRegular(0.5)), steepening]
    options = {"env": envs, "rho": [0, 0.01], "horizon": [100, 200], "seeds": range(5, 25)}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        jaxrot.sweep(tuned, out=tmp_path, executor=client.get_executor(), **options)
    assert_same_runs(jaxrot.load(tmp_path), jaxrot.sweep(tuned, **options))


@pytest.mark.slow
def test_dask_survives_a_killed_worker_and_takes_the_users_policy(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "script.py").write_text(
        f"{MINE}\nimport sys, distributed\n"
        "with distributed.Client(sys.argv[1]) as client:\n"
        "    jaxrot.sweep(Restless(), rho=1e-3, horizon=1e5, seeds=4096, tile_size=64,\n"
        "                 out='script', executor=client.get_executor())\n"
    )
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        workers = list(client.run(os.getpid).values())
        with running("script.py", cluster.scheduler_address, cwd=tmp_path) as process:
            wait_for(lambda: len(saved_tiles(tmp_path / "script")) >= 4, process)
            os.kill(workers[0], signal.SIGKILL)
            assert len(saved_tiles(tmp_path / "script")) < 64
            assert process.wait(120) == 0, process.stderr.read()
        # The workers cannot import mine.py: it is not in their directory.
        words = "-m jaxrot sweep --policy mine:Restless --rho 1e-3 --horizon 1e5 --seeds 4096"
        python(
            *words.split(),
            "--out",
            "command",
            "--scheduler",
            cluster.scheduler_address,
            cwd=tmp_path,
        )

    namespace = {"__name__": __name__}
    exec(MINE, namespace)
    local = jaxrot.sweep(namespace["Restless"](), rho=1e-3, horizon=1e5, seeds=4096)
    for out in "script", "command":
        assert_same_runs(jaxrot.load(tmp_path / out), local)
