"""Many runs: plan what is missing, run it, and gather the results."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from jax import Array

from jaxrot import own_parts
from jaxrot.backend import settings
from jaxrot.engine import definitions
from jaxrot.env import Env, describe_parts
from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list, parse_whole
from jaxrot.optimum.gaps import Gaps
from jaxrot.results import baselines
from jaxrot.results.grid import labels_and_horizons
from jaxrot.results.ledger import Finished, Ledger, within
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage.directory import Directory, Subject, open_directory
from jaxrot.sweeps import cluster, devices
from jaxrot.sweeps.experiment import MAX_RUNS, Experiment, Policies, build
from jaxrot.sweeps.resuming import resume
from jaxrot.sweeps.workers import Workers, is_remote


def sweep(
    policies: Policies,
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
    points = itertools.product(as_list("horizon", horizon), as_list("rho", rho))
    experiment = build(policies, Env() if env is None else env, key, points, seeds)
    return run(
        experiment,
        out=out,
        executor=executor,
        progress=progress,
        tile_size=tile_size,
        device=device,
    )


def _warn_of_impurities(experiment: Experiment) -> None:
    if settings.jit_is_disabled():  # nothing is traced, and NumPy draws at every step
        return
    found = []
    for label, horizon in labels_and_horizons(experiment.grid):
        program, policy = experiment.program(label, horizon), experiment.policies[label]
        found += own_parts.impurity_warnings(experiment.env, [program.environment])
        found += definitions.impurity_warnings(policy, [program.start, program.step])
    for fault in dict.fromkeys(found):
        warnings.warn(fault, stacklevel=4)


def run(
    experiment: Experiment,
    *,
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
        tile_size = parse_whole("tile_size", tile_size, high=MAX_RUNS)
    choice = devices.choose(device)
    hardware = devices.describe(choice, is_remote(executor))
    workers = Workers(
        executor=cluster.adapted(executor),
        choice=choice,
        hardware=hardware,
        tile_size=tile_size,
        progress=progress,
        saving=out is not None,
    )
    _warn_of_impurities(experiment)

    subject = Subject(
        key=experiment.key, dtype=experiment.dtype, env=experiment.env, policies=experiment.policies
    )
    with contextlib.nullcontext() if out is None else open_directory(out, subject) as directory:
        ledger = directory.ledger if directory else Ledger(experiment.dtype)
        if directory:
            experiment = resume(experiment, directory, workers)
            for label, horizon in labels_and_horizons(experiment.grid):
                directory.record(label, horizon, experiment.definition(label, horizon))
            directory.expect(experiment.policies, experiment.grid)

        def receive(tile: Finished) -> None:
            (directory or ledger).add(tile)
            meanwhile()

        workers.play(experiment, ledger.missing(experiment.grid), receive)
        gathered = ledger.gather()
        gaps = _gaps_for_baselines(experiment.env, directory, workers)
        if directory:
            directory.write_tables(gathered)

    results = Results(
        grid=experiment.grid,
        cells=within(experiment.grid, gathered, experiment.dtype),
        environment=describe_parts(experiment.env),
        gaps=gaps,
    )
    warn_of_faults(results)
    return results


def _gaps_for_baselines(env: Env, directory: Directory | None, workers: Workers) -> Gaps | None:
    """A plot's baselines need the reservoir. Where its description will not do, these are kept."""
    gaps = directory.gaps() if directory else None
    if gaps is None and baselines.needs_gaps(env):
        gaps = workers.gaps(env.reservoir)
        if gaps and directory:
            directory.keep_gaps(gaps)
    return gaps
