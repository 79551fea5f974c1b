"""Many runs: plan what is missing, run it, and gather the results."""

import contextlib
import itertools
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from jax import Array

from jaxrot import own_parts
from jaxrot.backend import settings
from jaxrot.engine import definitions
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list, parse_whole
from jaxrot.messages import warn
from jaxrot.results import baselines
from jaxrot.results.ledger import Finished, Ledger, within
from jaxrot.results.provenance import Provenance
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.storage.directory import Directory, open_directory
from jaxrot.sweeps import cluster, devices
from jaxrot.sweeps.experiment import MAX_RUNS, OWN_RHO, Experiment, build
from jaxrot.sweeps.labelling import Environments, Policies
from jaxrot.sweeps.resuming import resume
from jaxrot.sweeps.workers import Workers, is_remote


def sweep(
    policies: Policies,
    *,
    rho: Any = None,
    horizon: Any,
    seeds: float | range = 10,
    key: Array | None = None,
    env: Environments | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    tile_size: int | None = None,
    device: devices.DeviceArgument = None,
) -> Results:
    """Run every policy in every environment, at every horizon and rho, once for each seed.

    The run of seed i is `simulate(fold_in(key, i), ...)`.

    Args:
        policies: a policy, a list of them, or a dictionary from labels to policies. In place of a
            policy, a function `(horizon, env)` may return one. It is called for each combination,
            and its `env` has that combination's rho.
        rho: one or more numbers, or rules in the horizon such as "T^-0.5". By default `env.rho`.
        horizon: one or more horizons. Each is a run of its own.
        seeds: the number of runs of each combination, or a range of seeds such as `range(50, 100)`.
        key: by default `jax.random.key(0)`.
        env: the rotting, reservoir and noise: one `Env`, a list of them, or a dictionary from
            labels to them. By default the 2022 paper's.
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
    if rho is None and env is None:
        raise ValueError("give rho, or an env that has one")
    rhos = [OWN_RHO] if rho is None else as_list("rho", rho)
    points = itertools.product(as_list("horizon", horizon), rhos)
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
    for setup in dict.fromkeys(experiment.setups.values()):
        program = setup.program
        found += own_parts.impurity_warnings(setup.env, [program.environment])
        found += definitions.impurity_warnings(setup.policy, [program.start, program.step])
    for fault in dict.fromkeys(found):
        warn(fault)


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

    with contextlib.ExitStack() as stack:
        if out is None:
            directory, ledger = None, Ledger(experiment.dtype)
            provenance = experiment.provenance(with_definitions=not settings.jit_is_disabled())
        else:
            directory = stack.enter_context(open_directory(out, experiment.key, experiment.dtype))
            experiment = resume(experiment, directory, workers)
            directory.expect(experiment.grid, experiment.provenance(with_definitions=True))
            ledger, provenance = directory.ledger, directory.provenance

        def receive(tile: Finished) -> None:
            (directory or ledger).add(tile)
            meanwhile()

        workers.play(experiment, ledger.missing(experiment.grid), receive)
        gathered = ledger.gather()
        _add_gaps_for_baselines(experiment, provenance, directory, workers)
        if directory:
            directory.write_tables(gathered)

    cells = within(experiment.grid, gathered, experiment.dtype)
    results = Results(grid=experiment.grid, cells=cells, provenance=provenance)
    warn_of_faults(results)
    return results


def _add_gaps_for_baselines(
    experiment: Experiment, provenance: Provenance, directory: Directory | None, workers: Workers
) -> None:
    """A plot's baselines need the reservoir. Where its description will not do, these are kept."""
    for label, env in experiment.envs.items():
        is_lacking = label not in provenance.gaps and baselines.needs_gaps(env)
        if is_lacking and (gaps := workers.gaps(env.reservoir)):
            provenance.gaps[label] = gaps
            if directory:
                directory.keep_gaps(label, gaps)
