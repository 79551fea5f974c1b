"""Have some runs done: on threads, in other processes, or one step at a time."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxrot.backend import draws, settings
from jaxrot.engine.rollout import simulate
from jaxrot.inputs.checks import warn
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.results.cells import Cell
from jaxrot.results.runs import Runs
from jaxrot.results.spans import Spans
from jaxrot.sweeps import cluster, devices, dispatch, planning
from jaxrot.sweeps.cluster import is_remote
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.tiles import Tile

T = TypeVar("T")
Receive = Callable[[dict[Cell, Runs]], None]

_ANSWER_SECONDS = 120  # a lost cluster's futures may never end


@dataclasses.dataclass(frozen=True, kw_only=True)
class Workers:
    """Where and how a sweep's tiles run."""

    executor: Executor | None
    choice: devices.Choice
    hardware: devices.Hardware
    tile_size: int | None
    progress: bool | None
    trust: bool  # whether the user says that their code is the same, whatever its stamps
    checking: bool = False  # whether they play saved runs again, and not the sweep itself

    def for_checking(self) -> Self:
        """Return workers that play saved runs again: here, unless this process is only a client."""
        executor = self.executor if is_remote(self.executor) else None
        return dataclasses.replace(self, executor=executor, tile_size=None, checking=True)

    def refuse_if_they_share_an_accelerator(self) -> None:
        """Refuse a pool whose workers would each claim the same GPU or TPU."""
        if self.hardware.platform == "cpu" or not cluster.would_share_a_device(self.executor):
            return
        backend = self.ask(self.choice.backend_name) or ""  # the platform was a guess
        if not backend.startswith("cpu"):
            kind = self.hardware.platform.upper()
            raise ValueError(
                f"every worker of this pool would take the same {kind}, and most of its memory. "
                f'Leave out executor, and the sweep uses every {kind} itself; or pass device="cpu"'
            )

    def play(self, experiment: Experiment, wanted: Mapping[Cell, Spans], receive: Receive) -> None:
        """Pass these seeds of these cells to `receive`, tile by tile."""
        if not wanted:
            return
        if settings.jit_is_disabled() and not self.checking:
            return _play_eagerly(experiment, wanted, receive)

        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.disable_jit(False))
            sizes = planning.run_sizes(experiment, wanted, self.hardware, self.tile_size)
            tiles = planning.plan(
                experiment,
                missing=wanted,
                sizes=sizes,
                device=self.choice,
                hardware=self.hardware,
                tile_size=self.tile_size,
                trust=self.trust,
            )
            if not (self.checking or is_remote(self.executor)):
                _warn_if_narrow(tiles, self.hardware)
            if (executor := self.executor) is None:
                threads = planning.threads(tiles, sizes, self.hardware)
                executor = stack.enter_context(ThreadPoolExecutor(threads, "jaxrot"))
            title = "checking saved runs " if self.checking else None
            dispatch.run_tiles(tiles, receive, executor, self.progress, title)

    def ask(self, function: Callable[..., T], *args: Any) -> T | None:
        """Call a function that needs a back end, which a client never starts. None on a fault."""
        with contextlib.suppress(Exception):
            if self.executor and is_remote(self.executor):
                return cluster.submit(self.executor, function, *args).result(_ANSWER_SECONDS)
            return function(*args)
        return None


def _warn_if_narrow(tiles: list[Tile], hardware: devices.Hardware) -> None:
    widest, wanted = max(tile.shape.runs for tile in tiles), planning.FEWEST_ACCELERATED_RUNS
    if hardware.platform != "cpu" and widest < wanted:
        warn(
            f"The widest batch of this sweep has {widest:,} runs, and a "
            f"{hardware.platform.upper()} needs about {wanted:,} to be worth using. Widen it with "
            'more seeds or a larger tile_size, or pass device="cpu" (--device cpu)'
        )


def _play_eagerly(experiment: Experiment, wanted: Mapping[Cell, Spans], receive: Receive) -> None:
    """Play runs one by one in this thread, for `print` and `pdb` while jit is disabled."""
    key = draws.as_key(np.array(experiment.key, np.uint32))
    backend = devices.backend_name(jax.default_backend())
    functions = {measure.name: measure.function for measure in experiment.measures}
    for cell, spans in wanted.items():
        setup, entry = experiment.setups[cell], experiment.grid[cell]
        policy, env = setup.policy, replace_unchecked(setup.env, rho=entry.typed_rho)
        for seed in itertools.chain(*spans):
            its_key = jax.random.fold_in(key, seed)
            run = jax.device_get(simulate(its_key, policy, env, cell.horizon, measures=functions))
            runs = Runs(
                backends=(backend,),
                times=run.times,
                seed=np.array([seed]),
                curve=run.curve[None],
                arms_drawn=run.arms_drawn[None],
                measures={name: run.measure_curves[name][None] for name in functions},
            )
            receive({cell: runs})
