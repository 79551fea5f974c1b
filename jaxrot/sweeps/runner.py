"""Many runs: plan what is missing, run it, and gather the results."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from jax import Array

from jaxrot.backend import settings
from jaxrot.env import Env, describe_parts
from jaxrot.inputs import checks
from jaxrot.results import baselines, grid
from jaxrot.results.ledger import Finished, Ledger, within
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage.directory import open_directory
from jaxrot.sweeps import cluster, devices
from jaxrot.sweeps.resuming import resume
from jaxrot.sweeps.workers import Workers, is_remote


def sweep(
    policies: grid.Policies,
    *,
    rho: Any = None,
    horizon: Any,
    seeds: float = 10,
    key: Array | None = None,
    env: Env | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    tile_size: int | None = None,
    device: devices.DeviceArgument = None,
) -> Results:
    """Run every policy at every horizon and rho. Seed i is `simulate(fold_in(key, i), ...)`.

    Args:
        policies: a policy, a list of them, or a dictionary from labels to policies.
        rho: one or more numbers, or rules in the horizon such as "T^-0.5". By default `env.rho`.
        horizon: one or more horizons. Each is a run of its own.
        seeds: the number of runs of each combination.
        key: by default `jax.random.key(0)`.
        env: the rotting, reservoir and noise. By default the 2022 paper's.
        out: a directory to save to. Runs that it already holds are not done again.
        executor: where tiles run. By default on local threads.
        progress: whether to show a progress bar. By default on a terminal and in Jupyter.
        tile_size: the most runs in one tile. By default it suits the policy and the back end.
        device: a back end's name, such as "cpu" or "gpu", a JAX device, or a list of devices. By
            default `jax.default_device` if it is set, and otherwise all of JAX's local devices.

    Examples:
        >>> import jaxrot
        >>> results = jaxrot.sweep(jaxrot.UCBTP(), rho=[1e-3, "T^-0.5"], horizon=1e4, seeds=100)
        >>> summary = results.summary()
        >>> print(summary["rho"], (summary["mean"] / 1e4).round(2))
        [0.001 0.01 ] [0.52 0.86]
    """
    if rho is None:
        if env is None:
            raise ValueError("give rho, or an env that has one")
        checks.instance("env", env, Env)
        rho = env.rho
    points = itertools.product(grid.as_list("horizon", horizon), grid.as_list("rho", rho))
    experiment = grid.build(policies, Env() if env is None else env, key, points, seeds)
    return run(experiment, out, executor, progress, tile_size, device)


def _warn_of_impurities(experiment: grid.Experiment) -> None:
    if settings.jit_is_disabled():  # nothing is traced, and NumPy draws at every step
        return
    pairs = dict.fromkeys((cell.policy, cell.horizon) for cell in experiment.grid)
    found = [fault for label, horizon in pairs for fault in experiment.impurities(label, horizon)]
    for fault in dict.fromkeys(found):
        warnings.warn(fault, stacklevel=4)


def run(
    experiment: grid.Experiment,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    tile_size: int | None = None,
    device: devices.DeviceArgument = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> Results:
    """`sweep` for a grid of any shape. `meanwhile` is called after each tile, as others run."""
    if executor is not None:
        checks.instance("executor", executor, Executor)
        cluster.refuse_if_forking(executor)
    if tile_size is not None:
        tile_size = grid.parse_whole("tile_size", tile_size, high=grid.MAX_RUNS)
    choice = devices.choose(device)
    hardware = devices.describe(choice, is_remote(executor))
    workers = Workers(
        cluster.adapted(executor), choice, hardware, tile_size, progress, saving=out is not None
    )
    _warn_of_impurities(experiment)

    with contextlib.nullcontext() if out is None else open_directory(out, experiment) as directory:
        ledger = directory.ledger if directory else Ledger(experiment.dtype)
        if directory:
            experiment = resume(experiment, directory, workers)
            directory.expect(experiment)

        def receive(tile: Finished) -> None:
            (directory or ledger).add(tile)
            meanwhile()

        workers.play(experiment, ledger.missing(experiment.grid), receive)
        cells, gaps = ledger.gather(), directory.gaps() if directory else None
        if gaps is None and baselines.needs_gaps(experiment.env):
            gaps = workers.gaps(experiment.env.reservoir)
            if gaps and directory:
                directory.keep_gaps(gaps)
        if directory:
            directory.write_tables(cells)
    wanted = within(experiment.grid, cells, experiment.dtype)
    results = Results(experiment.grid, wanted, describe_parts(experiment.env), gaps)
    warn_of_faults(results)
    return results
