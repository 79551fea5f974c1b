"""Have some runs done, and accept only those of the code that was asked for."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Self

from jaxrot.core import machine
from jaxrot.engine import definitions
from jaxrot.engine.definitions import Definition
from jaxrot.results.grid import Cell, Experiment
from jaxrot.results.ledger import Finished
from jaxrot.sweeps import devices, dispatch, planning


@dataclasses.dataclass(frozen=True)
class Workers:
    """Where and how a sweep's tiles run."""

    executor: Executor | None
    choice: devices.Choice
    hardware: devices.Hardware
    tile_size: int | None
    progress: bool | None
    purpose: str | None = None  # if they do not run the sweep itself

    def for_checking(self) -> Self:
        """Threads of this process, to play saved runs again."""
        choice, hardware = self.choice, self.hardware
        if is_remote(self.executor):
            choice = devices.Choice("cpu" if machine.has_cpu_backend() else None)
            hardware = devices.describe(choice, remote=False)
        return type(self)(None, choice, hardware, None, self.progress, "checking saved runs")

    def play(
        self,
        experiment: Experiment,
        wanted: Mapping[Cell, list[range]],
        receive: Callable[[Finished], None],
    ) -> None:
        """Pass these seeds of these cells to `receive`, tile by tile."""
        if not wanted:
            return
        sizes = {
            pair: planning.run_size(experiment, *pair, self.hardware, self.tile_size)
            for pair in dict.fromkeys((cell.policy, cell.horizon) for cell in wanted)
        }
        tiles = planning.plan(experiment, sizes, wanted, self.choice, self.hardware, self.tile_size)
        if not (self.purpose or is_remote(self.executor)):
            devices.warn_if_narrow(self.hardware, max(math.prod(tile.shape) for tile in tiles))
        with contextlib.ExitStack() as stack:
            if (executor := self.executor) is None:
                threads = planning.threads(tiles, sizes, self.hardware)
                executor = stack.enter_context(ThreadPoolExecutor(threads, "jaxrot"))
            dispatch.run_tiles(
                tiles,
                lambda tile: receive(_accepted(experiment, tile)),
                executor,
                self.progress,
                self.purpose,
            )


def is_remote(executor: Executor | None) -> bool:
    """Whether tiles may leave this process."""
    return not isinstance(executor, ThreadPoolExecutor | None)


def _accepted(experiment: Experiment, tile: Finished) -> Finished:
    ran, asked = Definition.parse(tile.definition), experiment.definition(tile.policy, tile.horizon)
    if ran == asked:
        return tile
    if ran.toolchain != asked.toolchain:
        raise ValueError(
            f"a worker ran policy {tile.policy} with another jaxrot or JAX than this process has: "
            "install the same releases on both sides, and restart the workers"
        )
    parts = experiment.policies[tile.policy], experiment.env, tile.horizon
    if len({definitions.trace(*parts)[:3] for _ in range(2)}) > 1:
        # No two of its traces are alike, as when it takes constants from NumPy's generator.
        return tile._replace(definition=str(asked))
    what = "" if ran.policy != asked.policy else f"the environment ({experiment.user_parts()}) of "
    raise ValueError(
        f"a worker has other code, globals or JAX settings for {what}policy {tile.policy} than "
        "this process has: restart the workers, so that they import your modules anew"
    )
