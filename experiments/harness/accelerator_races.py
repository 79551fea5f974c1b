"""`benchmark.py accelerator`: each policy on a GPU or TPU against the CPU, in a Markdown table."""

import contextlib
import functools
import multiprocessing
import os
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from harness.contestants import POLICIES
from harness.races import means_agree, ours, panel_rhos, speeds_in_turns

from jaxrot.backend import forms
from jaxrot.sweeps import devices

# XLA leaves loops out of CUDA graphs unless it is told otherwise.
GRAPH_FLAGS = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_command_buffer_unroll_loops=true"
ROUNDING = 1e-3  # of a mean regret: far more than float32 can move it, if no decision changes


class Work(NamedTuple):
    """Each policy plays the paper's 8 values of rho. The CPU plays only the first seeds."""

    device: str
    horizon: int
    seeds: int
    cpu_seeds: int
    cpu_seeds_of_many_arms: int


def accelerated(device, *work):
    with mock.patch.dict(os.environ, {forms.VARIABLE: "accelerator"}):
        return ours(*work, device=device)


@contextlib.contextmanager
def process_with_graphs(device):
    """XLA reads its flags once, so these need a second process. None if they cannot be tried."""
    flags = f"{os.getenv('XLA_FLAGS', '')} {GRAPH_FLAGS}"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, XLA_FLAGS=flags):
            trial = pool.submit(accelerated, device, "always_fresh", [0], 64, 10**4)
        error = trial.exception()  # XLA ends the process at a flag that it does not know
        print(f"'+graphs' is with XLA_FLAGS='{GRAPH_FLAGS}'")
        if error:
            print(f"It is left out, since it failed: {error!r}")
        yield None if error else pool


def agrees(regret, on_cpu):
    """Compare all runs with the CPU's, and then in pairs those that have the same seeds.

    The pairs show a far smaller error. In float32 a few may part ways, so only their mean counts.
    """
    differences = regret[:, : on_cpu.shape[1]] - on_cpu
    error = differences.std(axis=1, ddof=1) / np.sqrt(on_cpu.shape[1])
    allowed = 5 * error + ROUNDING * on_cpu.mean(axis=1)
    return means_agree(on_cpu, regret) and all(abs(differences.mean(axis=1)) <= allowed)


def measure(name, work, rounds, graphs):
    """Return whether a policy agrees with the CPU, and the other cells of its row."""
    task = name, panel_rhos(work.horizon), work.horizon
    has_many_arms = POLICIES[name].slots(work.horizon) > 1
    cpu_seeds = work.cpu_seeds_of_many_arms if has_many_arms else work.cpu_seeds
    runs = [
        functools.partial(accelerated, work.device, *task, work.seeds),
        functools.partial(ours, *task, cpu_seeds, device="cpu"),
    ]
    if graphs:
        runs.append(lambda: graphs.submit(accelerated, work.device, *task, work.seeds).result())
    regrets, speeds, compiling = speeds_in_turns(runs, work.horizon, rounds)
    on_device, on_cpu, *with_graphs = regrets
    cells = [f"{regret[:, :cpu_seeds].mean() / work.horizon:.4f}" for regret in (on_device, on_cpu)]
    cells += [f"{speed / 1e6:,.1f}" for speed in np.median(speeds, axis=0)]
    cells += [f"{np.median(speeds[:, 0] / speeds[:, 1]):.2f}", f"{compiling[0]:.0f}"]
    return all(agrees(regret, on_cpu) for regret in (on_device, *with_graphs)), cells


class Table:
    """Prints each row as it ends, so that a run that is cut short is still of use."""

    def __init__(self, names, device, with_graphs):
        self.names, self.passed = list(dict.fromkeys(names)), {}
        self.titles = ["policy".ljust(16), "check".ljust(6), f"regret/pull, {device}", "on CPU"]
        self.titles += [f"M pulls/s, {device}", "on CPU ", *(["+graphs"] if with_graphs else [])]
        self.titles += ["ratio", "compile, s"]
        print()
        self._print(self.titles)
        self._print(["-" * len(title) for title in self.titles])

    def _print(self, cells):
        padded = (cell.ljust(len(title)) for cell, title in zip(cells, self.titles, strict=False))
        print("|", " | ".join(padded), "|", flush=True)

    def add(self, name, has_passed, cells):
        self.passed[name] = has_passed
        self._print([name, "ok" if has_passed else "FAILED", *cells])

    def conclude(self):
        """Say what was found, and return the exit status."""
        passed = self.passed.copy()
        failed = [name for name in passed if not passed[name]]
        print(f"\nOf {len(passed)} checked, {sum(passed.values())} have the CPU's mean regret.")
        if failed:
            print("FAILED:", *failed)
        if left := [name for name in self.names if name not in passed]:
            print("Time ran out. To check the rest, add: --policy", *left)
        sys.stdout.flush()
        return 1 if failed or not passed else 0


def run(names, rounds, stand_in, seconds=None):
    """Return the exit status. With a limit of `seconds`, CUDA graphs are not tried.

    A stand-in is the CPU itself, in the accelerator form.
    """
    device = "cpu" if stand_in else jax.default_backend()
    if device == "cpu" and not stand_in:
        sys.exit(f"There is no accelerator to time: {devices.available_in_words()}")
    work = Work(device, horizon=10**5, seeds=1024, cpu_seeds=256, cpu_seeds_of_many_arms=32)
    if stand_in:
        work = work._replace(horizon=1000, seeds=32, cpu_seeds=32)
    else:
        print(*jax.devices()[0].client.platform_version.split())  # such as CUDA's release
    print(f"8 rho x {work.seeds:,} seeds, T = {work.horizon:,}. Regret is of the CPU's seeds.")

    with contextlib.ExitStack() as stack:
        tries_graphs = seconds is None and device != "tpu"
        graphs = stack.enter_context(process_with_graphs(device)) if tries_graphs else None
        table = Table(names, "stand-in" if stand_in else device.upper(), with_graphs=bool(graphs))
        if seconds is not None:
            # Nothing can interrupt a compiler or a device, so the process ends at once.
            timer = threading.Timer(seconds, lambda: os._exit(table.conclude()))
            timer.start()
            stack.callback(timer.cancel)
        for name in table.names:
            try:
                table.add(name, *measure(name, work, rounds, graphs))
            except Exception:  # the other policies may still work
                traceback.print_exc()
                table.add(name, has_passed=False, cells=[])
    return table.conclude()
