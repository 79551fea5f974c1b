"""`benchmark.py accelerator`: each policy on a GPU or TPU, against the CPU."""

import contextlib
import functools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
from harness.contestants import POLICIES
from harness.races import ours, panel_rhos, race

from jaxrot.backend import forms
from jaxrot.sweeps import devices

# XLA leaves loops out of CUDA graphs unless it is told otherwise.
GRAPH_FLAGS = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_command_buffer_unroll_loops=true"


def accelerated(device, *work):
    with mock.patch.dict(os.environ, {forms.VARIABLE: "accelerator"}):
        return ours(*work, device=device)


@contextlib.contextmanager
def process_with_graphs(device):
    """XLA reads its flags once, so these need a second process. None if they cannot be tried."""
    if device == "tpu":
        yield None
        return
    flags = f"{os.getenv('XLA_FLAGS', '')} {GRAPH_FLAGS}"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, XLA_FLAGS=flags):
            trial = pool.submit(accelerated, device, "always_fresh", [0], 64, 10**4)
        error = trial.exception()  # XLA ends the process at a flag that it does not know
        print(f"\n'+graphs' is with XLA_FLAGS='{GRAPH_FLAGS}'")
        if error:
            print(f"It is left out, since it failed: {error!r}")
        yield None if error else pool


def run(rounds, names, stand_in):
    """A stand-in is the CPU itself, in the accelerator form."""
    device = "cpu" if stand_in else jax.default_backend()
    if device == "cpu" and not stand_in:
        sys.exit(f"There is no accelerator to time: {devices.available_in_words()}")
    title, horizon, seeds = ("stand-in", 1000, 32) if stand_in else (device, 10**5, 1024)

    with process_with_graphs(device) as pool:

        def with_graphs(*work):
            return pool.submit(accelerated, device, *work).result()

        for name in names:
            work = name, panel_rhos(horizon), horizon
            cpu_seeds = 32 if POLICIES[name].slots(horizon) > 1 else seeds
            runs = {f"{title} {name}": functools.partial(accelerated, device, *work, seeds)}
            if pool:
                runs[f"{title}+graphs {name}"] = functools.partial(with_graphs, *work, seeds)
            runs[f"cpu {name}"] = functools.partial(ours, *work, cpu_seeds, device="cpu")
            race(f"8 rho x {seeds:,} seeds", horizon, runs, rounds)
    print("\nEvery mean regret agrees with the CPU's, within 5 standard errors.")
