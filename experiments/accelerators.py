"""Compile every policy with XLA's GPU and TPU compilers, and count what it asks of the device.

python experiments/accelerators.py [--device a100 h100 v5e] [--program sweep vmap] [POLICY ...]

Needs Linux, Python 3.12 or later and the `compilers` extra, but no accelerator: nothing is run.
For the GPUs alone, the `gpu-compiler` extra is enough.
`sweep` is a sweep's batch, and `vmap` is a user's own jit(vmap(vmap(simulate))) of the same shape.
"""

import argparse
import functools
import math
import os
import time
from typing import NamedTuple
from unittest import mock

# Read when JAX and the TPU library load. Told its host, that library asks no cloud service for it.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"

import jax
import jax.numpy as jnp
import numpy as np
from harness import launch_counts
from harness.contestants import POLICIES
from jax.experimental import topologies

import jaxrot
from jaxrot.backend import forms
from jaxrot.engine import compilation, loops
from jaxrot.engine.batches import Batch, start_batch
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.policies.contract.rare_updates import split_update
from jaxrot.policies.contract.shared_start import prepare_horizon
from jaxrot.provenance.recipes import Recipe
from jaxrot.sweeps import devices, planning
from jaxrot.sweeps.setups import CellSetup

HORIZON, RHOS, SEEDS = 10**6, 8, 1024
DEVICES, PROGRAMS = ("a100", "h100", "v5e"), ("sweep", "vmap")
COLUMNS = (
    "runs in a batch",
    "launches/step",
    "waits/step",
    "bytes/pull",
    "loops over runs",
    "memory MB",
    "compile s",
)

GPU_LIMITS = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
GPUS = {  # an A100 SXM4 and an H100 SXM5
    "cuda_compute_capability": ("{ major: 8 }", "{ major: 9 }"),
    "core_count": (108, 132),
    "fpus_per_core": (64, 128),
    "clock_rate_ghz": (1.41, 1.98),
    "device_memory_size": (40 * 2**30, 80 * 2**30),
    "memory_bandwidth": (1555 * 10**9, 3350 * 10**9),
    "l2_cache_size": (40 * 2**20, 50 * 2**20),
    "shared_memory_per_core": (164 * 2**10, 228 * 2**10),
    "shared_memory_per_block_optin": (163 * 2**10, 227 * 2**10),
}


class Counts(NamedTuple):
    shape: tuple[int, int]
    launches: float | None  # a step, on a GPU
    waits: float | None
    bytes_a_pull: float | None
    loops_over_runs: int
    memory: int  # bytes, of the main program
    state: int  # bytes
    seconds: float  # to trace and compile


@functools.cache
def absent_device(name):
    """A device that can be compiled for."""
    if name == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    facts = GPU_LIMITS | {fact: values[DEVICES.index(name)] for fact, values in GPUS.items()}
    info = " ".join(f"{fact}: {value}" for fact, value in facts.items())
    target = f'platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{ {info} }}'
    topology = topologies.get_topology_desc(name, "cuda", topology="1x1x1", target_config=target)
    return topology.devices[0]


def usable_memory(name):
    """By default JAX takes three quarters of a GPU's memory. The TPU's is taken as unknown."""
    return math.inf if name == "v5e" else 0.75 * GPUS["device_memory_size"][DEVICES.index(name)]


def totals(policy):
    """How often a run enters each of the engine's named scopes."""
    state = policy.init(jax.random.key(0), jaxrot.Problem(HORIZON, 1e-3, best=1))
    chunks = math.ceil(HORIZON / loops.CHUNK)
    periods = [int(rare.period) for rare in split_update(policy, state).periodic]
    if not periods:
        return {"chunks": chunks}
    due = {step for period in periods for step in range(0, chunks * loops.CHUNK, period)}
    busy = len({step // loops.CHUNK for step in due})
    turns = busy + loops.CHECKPOINTS  # at most
    return {
        "periods": turns,
        "routine_chunks": chunks - busy,
        "chunks": busy,
        "rare_update": len(due),
    }


def compile_sweep(policy, rho, keys, place):
    policy, env = with_array_leaves(policy), with_array_leaves(jaxrot.Env())
    batch = place(Batch(policy=policy, env=env, rho=rho, keys=keys))
    stops = loops.checkpoints(HORIZON).chunks
    segment = place(loops.Segment(horizon=np.int32(HORIZON), done=np.int32(0), stops=stops))
    with forms.using(True):
        start = start_batch.trace(batch, prepare_horizon(policy, HORIZON))
        state = place(start.out_info)
        advance = compilation.compile_advance(batch, state, segment, serial=False, on_cpu=False)
        return start.lower().compile(), advance


def compile_vmap(policy, rho, keys, place):
    def regret(rho, key):
        return jaxrot.simulate(key, policy, jaxrot.Env(rho), HORIZON).regret

    batch = jax.vmap(jax.vmap(regret, (None, 0)), (0, None))
    return (jax.jit(batch).lower(*place((rho[:, 0], keys))).compile(),)


def unknown_table(callback, table, rho, *problem, **options):
    """Stands in for OptimalStopping's one call to the host, which needs a live device to lower."""
    filled = jax.tree.map(lambda part: jnp.full(part.shape, rho, part.dtype), table)
    return jax.lax.optimization_barrier(filled)


def count(policy, device_name, program):
    device = absent_device(device_name)
    there = jax.NamedSharding(jax.sharding.Mesh([device], "only"), jax.P())

    def place(tree):
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), tree)

    setup = CellSetup(policy=policy, env=jaxrot.Env(), horizon=HORIZON)
    hardware = devices.Hardware(device.platform, 1, usable_memory(device_name))
    size = planning.run_size(setup, Recipe(key=(0, 0), dtype="float32"), hardware)
    batch = planning.batch_shape(hardware, size, cells=RHOS, seeds=SEEDS)
    shape = batch.groups, batch.lanes
    rho, keys = np.zeros(shape, np.float32), jax.random.split(jax.random.key(0), batch.lanes)
    scopes = totals(policy)

    jax.clear_caches()
    began = time.perf_counter()
    with mock.patch("jax.pure_callback", unknown_table):
        compiled = (compile_sweep if program == "sweep" else compile_vmap)(policy, rho, keys, place)
    seconds = time.perf_counter() - began

    texts, launches, waits, bytes_a_pull = [part.as_text() for part in compiled], None, None, None
    if device.platform != "tpu":  # a TPU runs its loops without the host
        work = [launch_counts.gpu_work(text, scopes) for text in texts]
        launches = sum(part.launches for part in work) / HORIZON
        waits = sum(part.waits for part in work) / HORIZON
        bytes_a_pull = sum(part.bytes for part in work) / HORIZON / rho.size
    used = compiled[-1].memory_analysis()
    memory = used.argument_size_in_bytes + used.temp_size_in_bytes
    memory += used.output_size_in_bytes - used.alias_size_in_bytes
    return Counts(
        shape=shape,
        launches=launches,
        waits=waits,
        bytes_a_pull=bytes_a_pull,
        loops_over_runs=sum(map(launch_counts.loops_over_runs, texts)),
        memory=memory,
        state=rho.size * size.state_bytes,
        seconds=seconds,
    )


def columns(counts):
    """A row of the report, by title. A TPU has no launches."""
    cells = {
        "runs in a batch": "{} x {}".format(*counts.shape),
        "loops over runs": counts.loops_over_runs,
        "memory MB": f"{counts.memory / 1e6:,.1f}",
        "compile s": f"{counts.seconds:.0f}",
    }
    if counts.launches is None:
        return cells
    return cells | {
        "launches/step": f"{counts.launches:.2f}",
        "waits/step": f"{counts.waits:.3f}",
        "bytes/pull": f"{counts.bytes_a_pull:,.0f}",
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("policies", nargs="*", help=f"of {', '.join(POLICIES)}; by default all")
    parser.add_argument("--device", nargs="+", choices=DEVICES, default=DEVICES)
    parser.add_argument("--program", nargs="+", choices=PROGRAMS, default=["sweep"])
    options = parser.parse_args()
    if unknown := set(options.policies) - set(POLICIES):
        parser.error(f"unknown policies: {', '.join(unknown)}")
    for device in options.device:
        for program in options.program:
            print(f"\n{device}, {program}, T = {HORIZON:,}, JAX {jax.__version__}")
            print(f"{'policy':17}", *COLUMNS, sep="  ")
            for name in options.policies or POLICIES:
                cells = columns(count(POLICIES[name], device, program))
                padded = (f"{cells.get(title, '-'):>{len(title)}}" for title in COLUMNS)
                print(f"{name:17}", *padded, sep="  ", flush=True)


if __name__ == "__main__":
    main()
