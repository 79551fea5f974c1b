"""Many runs: plan what is missing, run it, and gather the results."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from jax import Array

from jaxrot import mean_checks
from jaxrot.backend import settings
from jaxrot.engine.stamping import Stamper
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.measures import Functions
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.descriptions import describe, rebuild
from jaxrot.results.cells import Cell, env_id
from jaxrot.results.results import Results, write_tables
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.storage.directory import PathArgument, locked
from jaxrot.sweeps import devices
from jaxrot.sweeps.arguments import Environments, Policies
from jaxrot.sweeps.experiment import OWN_RHO, Experiment, build
from jaxrot.sweeps.resuming import resume
from jaxrot.sweeps.workers import Workers


def sweep(
    policies: Policies,
    *,
    rho: Any = None,
    horizon: Any,
    seeds: float | range = 10,
    key: Array | None = None,
    env: Environments | None = None,
    measures: Functions | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    tile_size: int | None = None,
    device: devices.DeviceArgument = None,
    trust: bool = False,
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
            labels to them. By default the 2022 paper's. In place of an `Env`, a function of
            `horizon` may return one.
        measures: by name, functions from a `Step` to one number. Each is added up over every run,
            as regret is, and becomes a column of the results.
        out: a directory to save to. Runs that it already holds are not done again.
        executor: where tiles run. By default on local threads.
        progress: whether to show a progress bar. By default on a terminal and in Jupyter.
        tile_size: the most runs in one tile. By default it suits the policy and the back end.
        device: a back end's name, such as "cpu" or "gpu", a JAX device, or a list of devices. By
            default `jax.default_device` if it is set, and otherwise all of JAX's local devices.
        trust: True says that your code is the same as for the runs in `out`, and on the workers,
            even where its stamps differ. Those runs are then kept, and not played again.

    Examples:
        >>> import jaxrot
        >>> results = jaxrot.sweep(jaxrot.UCBTP(), rho=[1e-3, "T^-0.5"], horizon=1e4, seeds=100)
        >>> summary = results.summary()
        >>> print(summary["rho"], (summary["mean"] / 1e4).round(2))
        [0.001 0.01 ] [0.52 0.86]
    """
    if rho is None and env is None:
        raise ValueError("give rho, or an env that has one")
    axes = [(horizon, OWN_RHO if rho is None else rho)]
    experiment = build(policies, Env() if env is None else env, key, axes, seeds, measures)
    return run(experiment, Workers(executor, device, tile_size, progress, trust), out)


def run(
    experiment: Experiment,
    workers: Workers,
    out: PathArgument | None,
    meanwhile: Callable[[], None] = lambda: None,
) -> Results:
    """Sweep a grid of any shape. `meanwhile` is called after each tile, as others run."""
    if settings.jit_is_disabled() and out is None:  # a breakpoint is to see only real numbers
        experiment = dataclasses.replace(experiment, stamper=Stamper(exports=False))
    experiment = experiment.with_recipes()
    envs = {env_id(cell, x): experiment.setups[cell].env for cell, x in experiment.grid.items()}
    for env in envs.values():
        mean_checks.check_means(env.reservoir, env.noise)

    with contextlib.ExitStack() as stack:
        directory, ledger, gaps = None, Ledger(), {}
        if out is not None:
            directory = stack.enter_context(locked(out))
            resume(experiment, directory, workers)
            directory.expect(experiment.grid, experiment.shows_env)
            ledger, gaps = directory.ledger, directory.gaps

        def receive(finished: dict[Cell, Runs]) -> None:
            (directory or ledger).add(finished)
            meanwhile()

        workers.play(experiment, ledger.missing(experiment.grid), receive)
        for which, env in envs.items():
            if which not in gaps and (found := _gaps_for_baselines(env, workers)):
                gaps[which] = found
                if directory:
                    directory.keep_gaps(which, found)
        gathered = ledger.gather()
        if directory:
            write_tables(directory, gathered)

    results = Results(experiment.grid, gathered, gaps=gaps, shows_env=experiment.shows_env)
    checks.warn(*results._faults())
    return results


def _gaps_for_baselines(env: Env, workers: Workers) -> Gaps | None:
    """Work out the reservoir's gaps, if a plot's baselines could not from its description."""
    try:
        stopping.check_parts("baselines need", env.rotting, env.noise)
    except ValueError:
        return None
    return None if rebuild(describe(env.reservoir)) else workers.ask(Gaps.of, env.reservoir)
