"""Have some runs done, and accept only those of the code that was asked for."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Self

import jax

from jaxrot import own_parts
from jaxrot.backend import settings
from jaxrot.engine.definitions import Definition
from jaxrot.messages import warn
from jaxrot.optimum.gaps import Gaps
from jaxrot.parameters.pytrees import user_classes
from jaxrot.reservoirs import Reservoir
from jaxrot.results.grid import Cell
from jaxrot.results.ledger import Finished
from jaxrot.results.spans import Spans
from jaxrot.sweeps import devices, dispatch, eager, estimates, planning
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.tiles import Tile

_GAPS_SECONDS = 120  # a lost cluster's futures may never end


@dataclasses.dataclass(frozen=True, kw_only=True)
class Workers:
    """Where and how a sweep's tiles run."""

    executor: Executor | None
    choice: devices.Choice
    hardware: devices.Hardware
    tile_size: int | None
    progress: bool | None
    saving: bool
    checking: bool = False  # whether they play saved runs again, and not the sweep itself

    def for_checking(self) -> Self:
        """For playing saved runs again. That is done here, unless this process is only a client."""
        executor = self.executor if is_remote(self.executor) else None
        return dataclasses.replace(self, executor=executor, tile_size=None, checking=True)

    def play(
        self,
        experiment: Experiment,
        wanted: Mapping[Cell, Spans],
        receive: Callable[[Finished], None],
    ) -> None:
        """Pass these seeds of these cells to `receive`, tile by tile."""
        if not wanted:
            return
        if settings.jit_is_disabled() and not self.checking:
            return eager.play(experiment, wanted, receive, self.saving)
        faults: set[str] = set()

        def accept(tile: Finished) -> None:
            receive(_accepted(experiment, tile))
            faults.add(tile.warning)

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
            )
            if not (self.checking or is_remote(self.executor)):
                estimates.warn_if_cpu_is_faster(self.hardware, list(map(_load, tiles)))
            if (executor := self.executor) is None:
                threads = planning.threads(tiles, sizes, self.hardware)
                executor = stack.enter_context(ThreadPoolExecutor(threads, "jaxrot"))
            title = "checking saved runs " if self.checking else None
            dispatch.run_tiles(tiles, accept, executor, self.progress, title)
        if not self.checking:
            for fault in faults - {""}:
                warn(fault)

    def gaps(self, reservoir: Reservoir) -> Gaps | None:
        """None on any fault: a finished sweep must not fail for want of baselines."""
        with contextlib.suppress(Exception):
            if self.executor and is_remote(self.executor) and user_classes(reservoir):
                # Its quantile needs a back end, which a client does not start.
                return self.executor.submit(Gaps.of, reservoir).result(_GAPS_SECONDS)
            return Gaps.of(reservoir)
        return None


def is_remote(executor: Executor | None) -> bool:
    """Whether tiles may leave this process."""
    return not isinstance(executor, ThreadPoolExecutor | None)


def _load(tile: Tile) -> estimates.Load:
    return estimates.Load(
        label=tile.cells[0].policy,
        policy=tile.policy,
        horizon=tile.horizon,
        runs=len(tile.cells) * len(tile.seeds),
        width=tile.shape.runs,
    )


def _accepted(experiment: Experiment, tile: Finished) -> Finished:
    """The tile, if its worker ran the code that this process has. ValueError if not."""
    setup = experiment.setup(tile.first_cell)
    ran, asked = Definition.parse(tile.definition), setup.definition
    if ran == asked:
        return tile
    if ran.toolchain != asked.toolchain:
        raise ValueError(
            f"a worker ran policy {tile.policy} with another jaxrot or JAX than this process has: "
            "install the same releases on both sides, and restart the workers"
        )
    if setup.program.impure:
        # The user has been warned. Such code has another fingerprint each time, so the worker's
        # says nothing about whether its copy is stale.
        return tile._replace(definition=str(asked))
    own = own_parts.user_part_names(setup.env)
    what = "" if ran.policy != asked.policy else f"the environment ({own}) of "
    raise ValueError(
        f"a worker has other code, globals or JAX settings for {what}policy {tile.policy} than "
        "this process has: restart the workers, so that they import your modules anew"
    )
