"""`benchmark.py accelerator`: each policy on a GPU or TPU against the CPU, in a Markdown table."""

import contextlib
import functools
import os
import sys
import threading
import traceback
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from harness.contestants import POLICIES
from harness.races import means_agree, ours, panel_rhos, speeds_in_turns

from jaxrot.backend import forms, machine
from jaxrot.sweeps import devices

FEWEST_SEEDS = 32  # for a standard error that can be trusted
ROUNDING = 1e-3  # of a mean regret: far more than float32 can move it, if no decision changes


class Work(NamedTuple):
    """Each policy plays the paper's 8 values of rho."""

    device: str
    horizon: int
    seeds: int


def accelerated(device, *work):
    with mock.patch.dict(os.environ, {forms.VARIABLE: "accelerator"}):
        return ours(*work, device=device)


def agrees(regret, on_cpu):
    """Compare all runs with the CPU's, and then in pairs those that have the same seeds.

    The pairs show a far smaller error. In float32 a few may part ways, so only their mean counts.
    """
    differences = regret[:, : on_cpu.shape[1]] - on_cpu
    error = differences.std(axis=1, ddof=1) / np.sqrt(on_cpu.shape[1])
    allowed = 5 * error + ROUNDING * on_cpu.mean(axis=1)
    return means_agree(on_cpu, regret) and all(abs(differences.mean(axis=1)) <= allowed)


def measure(name, work, rounds):
    """Return whether a policy agrees with the CPU, and the other cells of its row."""
    task = name, panel_rhos(work.horizon), work.horizon
    cpu_seeds = work.seeds
    if POLICIES[name].slots(work.horizon) > 1:  # a CPU plays these one by one, so a few will do
        cpu_seeds = min(work.seeds, max(FEWEST_SEEDS, 8 * machine.cores()))
    runs = [
        functools.partial(accelerated, work.device, *task, work.seeds),
        functools.partial(ours, *task, cpu_seeds, device="cpu"),
    ]
    regrets, speeds, compiling = speeds_in_turns(runs, work.horizon, rounds)
    cells = [f"{regret[:, :cpu_seeds].mean() / work.horizon:.4f}" for regret in regrets]
    cells += [f"{speed / 1e6:,.1f}" for speed in np.median(speeds, axis=0)]
    cells += [f"{np.median(speeds[:, 0] / speeds[:, 1]):.2f}", f"{compiling[0]:.0f}"]
    return agrees(*regrets), cells


class Table:
    """Prints each row as it ends, so that a run that is cut short is still of use."""

    def __init__(self, names, device):
        self.names, self.passed = list(dict.fromkeys(names)), {}
        self.titles = ["policy".ljust(16), "check".ljust(6), f"regret/pull, {device}", "on CPU"]
        self.titles += [f"M pulls/s, {device}", "on CPU ", "ratio", "compile, s"]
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


def run(names, rounds, seeds, stand_in, seconds=None):
    """Return the exit status. A stand-in is the CPU itself, in the accelerator form."""
    device = "cpu" if stand_in else jax.default_backend()
    if device == "cpu" and not stand_in:
        sys.exit(f"There is no accelerator to time: {devices.available_in_words()}")
    if stand_in:
        work = Work(device, horizon=1000, seeds=seeds or FEWEST_SEEDS)
    else:
        work = Work(device, horizon=10**5, seeds=seeds or 1024)
        print(*jax.devices()[0].client.platform_version.split())  # such as CUDA's release
    print(f"8 rho x {work.seeds:,} seeds, T = {work.horizon:,}. Regret is of the CPU's seeds.")

    table = Table(names, "stand-in" if stand_in else device.upper())
    with contextlib.ExitStack() as stack:
        if seconds is not None:
            # Nothing can interrupt a compiler or a device, so the process ends at once.
            timer = threading.Timer(seconds, lambda: os._exit(table.conclude()))
            timer.start()
            stack.callback(timer.cancel)
        for name in table.names:
            try:
                table.add(name, *measure(name, work, rounds))
            except Exception:  # the other policies may still work
                traceback.print_exc()
                table.add(name, has_passed=False, cells=[])
    return table.conclude()
