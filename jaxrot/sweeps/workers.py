"""Have runs done: on threads, in other processes, or one step at a time. Show their progress."""

import collections
import contextlib
import dataclasses
import itertools
import queue
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from jaxrot.backend import settings
from jaxrot.engine.rollout import simulate
from jaxrot.inputs import checks
from jaxrot.inputs.values import parse_whole
from jaxrot.results.cells import Cell
from jaxrot.results.runs import Runs
from jaxrot.results.spans import Spans
from jaxrot.sweeps import cluster, devices, planning
from jaxrot.sweeps.experiment import MAX_RUNS, Experiment
from jaxrot.sweeps.tiles import Tile, run_tile

T = TypeVar("T")
Receive = Callable[[dict[Cell, Runs]], None]

_FROM_A_RUN = "Raised in a tile of a jaxrot sweep."
_IN_FLIGHT = 4096
_ANSWER_SECONDS = 120  # a lost cluster's futures may never end
_POLL_SECONDS = 0.2
_LOG_SECONDS = 5  # between updates of a bar that goes to a file
_BAR = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


class Workers:
    """Where and how a sweep's tiles run. `sweep` describes the arguments."""

    def __init__(
        self,
        executor: Executor | None,
        device: devices.DeviceArgument,
        tile_size: Any,
        progress: bool | None,
        trust: bool,
    ) -> None:
        checks.flag("trust", trust)
        if executor is not None:
            checks.instance("executor", executor, Executor)
            cluster.refuse_if_forking(executor)
        if tile_size is not None:
            tile_size = parse_whole("tile_size", tile_size, high=MAX_RUNS)
        self.tile_size, self.progress, self.trust = tile_size, progress, trust
        self.executor, self.are_remote = cluster.adapted(executor), cluster.is_remote(executor)

        choice = devices.choose(device)
        if self.are_remote:
            self.hardware = devices.describe_remote(choice, cluster.count_workers(self.executor))
        else:
            self.hardware = devices.describe(choice)._replace(is_shared=executor is not None)
        kind = self.hardware.platform.upper()
        may_clash = kind != "CPU" and cluster.would_share_a_device(executor)
        # `kind` may be a guess, so a worker is asked what it really runs on.
        if may_clash and not (self.ask(choice.backend_name) or "").startswith("cpu"):
            raise ValueError(
                f"every worker of this pool would take the same {kind}, and most of its memory. "
                f'Leave out executor, and the sweep uses every {kind} itself; or pass device="cpu"'
            )

    def ask(self, function: Callable[..., T], *args: Any) -> T | None:
        """Call a function that needs a back end, which a client never starts. None on a fault."""
        with contextlib.suppress(Exception):
            if self.executor and self.are_remote:
                return cluster.submit(self.executor, function, *args).result(_ANSWER_SECONDS)
            return function(*args)
        return None

    def play(self, experiment: Experiment, wanted: Mapping[Cell, Spans], receive: Receive) -> None:
        """Pass these seeds of these cells to `receive`, tile by tile."""
        if settings.jit_is_disabled():
            return _play_eagerly(experiment, wanted, receive)
        if not wanted:
            return
        tiles = planning.plan(experiment, wanted, self.hardware, self.tile_size, self.trust)
        widest, platform = max(tile.shape.runs for tile in tiles), self.hardware.platform
        if platform != "cpu" and not self.are_remote and widest < planning.FEWEST_ACCELERATED_RUNS:
            checks.warn(
                f"The widest batch of this sweep has {widest:,} runs, and a {platform.upper()} "
                f"needs at least {planning.FEWEST_ACCELERATED_RUNS:,} to be worth using. Widen it "
                'with more seeds or a larger tile_size, or pass device="cpu" (--device cpu)'
            )
        self.run(tiles, receive, self.executor)

    def replay(self, experiment: Experiment, saved: Mapping[Cell, Spans], check: Receive) -> None:
        """Play saved runs again: here, unless this process is only a client."""
        with jax.disable_jit(False):
            tiles = planning.plan(experiment, saved, self.hardware, None, self.trust)
        self.run(tiles, check, self.executor if self.are_remote else None, "checking saved runs ")

    def run(
        self, tiles: list[Tile], receive: Receive, executor: Executor | None, title: str = ""
    ) -> None:
        """Run every tile, and pass each result to `receive` in this thread as it comes."""
        waiting, progress = collections.deque(tiles), _Progress(tiles, self.progress, title)
        running: dict[Future[list[Runs]], Tile] = {}
        ended: queue.SimpleQueue[Future[list[Runs]]] = queue.SimpleQueue()
        with ThreadPoolExecutor(planning.threads(tiles, self.hardware), "jaxrot") as own_threads:
            executor = executor or own_threads
            try:
                while waiting or running:
                    while waiting and len(running) < _IN_FLIGHT:
                        tile = waiting.popleft()
                        sent = tile if self.are_remote else progress.watching(tile)
                        running[future := cluster.submit(executor, _work, sent)] = tile
                        future.add_done_callback(ended.put)
                    if isinstance(executor, cluster.DaskExecutor) and ended.empty():
                        executor.check(lambda line: tqdm.write(line, sys.stderr))
                    with contextlib.suppress(queue.Empty):  # waking lets Ctrl-C and the bar work
                        future = ended.get(timeout=_POLL_SECONDS)
                        if isinstance(executor, cluster.DaskExecutor) and future.cancelled():
                            raise executor.lost()
                        receive(_result(future, tile := running.pop(future)))
                        progress.finish(tile)
                    progress.show()
            finally:
                progress.stop()
                for future in running:
                    future.cancel()


def _work(tile: Tile) -> list[Runs]:
    """Run a tile in a worker.

    A worker that lacks one of the user's classes raises AttributeError as it unpacks the tile. So
    may a bug in the user's code, as the tile runs. A note on the second tells the two apart.
    """
    try:
        cluster.refuse_if_forked()
        return run_tile(tile)
    except AttributeError as error:
        error.add_note(_FROM_A_RUN)
        raise


def _result(future: Future[list[Runs]], tile: Tile) -> dict[Cell, Runs]:
    try:
        return dict(zip(tile.cells, future.result(), strict=True))
    except (ImportError, AttributeError) as error:
        if _FROM_A_RUN in getattr(error, "__notes__", ()):
            raise
        raise ValueError(
            f"a worker cannot load a tile of policy {tile.cells[0].policy} ({error}): give it this "
            "release of jaxrot and your modules, and restart it"
        ) from error


class _Progress:
    """A bar over the cost of all tiles. Those on local threads report as they run, and can stop."""

    def __init__(self, tiles: list[Tile], wanted: bool | None, title: str) -> None:
        is_watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        self._done, self._has_stopped = 0, threading.Event()
        self._under_way: dict[Tile, float] = {}
        self._bar = tqdm(
            desc=title,
            total=sum(tile.cost for tile in tiles),
            bar_format=_BAR,
            smoothing=0,
            mininterval=_POLL_SECONDS if is_watched else _LOG_SECONDS,
            miniters=0,
            disable=not (is_watched if wanted is None else wanted),
        )

    def watching(self, tile: Tile) -> Tile:
        """Return a copy of the tile that reports here."""

        def report(cost: float) -> None:
            if self._has_stopped.is_set():
                raise CancelledError
            self._under_way[tile] = self._under_way.get(tile, 0) + cost

        return dataclasses.replace(tile, report=report)

    def finish(self, tile: Tile) -> None:
        self._under_way.pop(tile, None)
        self._done += tile.cost

    def show(self) -> None:
        so_far = self._done + int(sum(self._under_way.copy().values()))
        self._bar.update(min(self._bar.total, so_far) - self._bar.n)

    def stop(self) -> None:
        self._has_stopped.set()
        self._bar.close()


def _play_eagerly(experiment: Experiment, wanted: Mapping[Cell, Spans], receive: Receive) -> None:
    """Play runs one by one in this thread, for `print` and `pdb` while jit is disabled."""
    functions = {measure.name: measure.function for measure in experiment.measures}
    for cell, spans in wanted.items():
        for seed in itertools.chain(*spans):
            arguments = experiment.setups[cell].of_run(experiment.grid[cell].recipe, cell, seed)
            run = jax.device_get(simulate(*arguments, measures=functions))
            runs = Runs(
                backends=(devices.backend_name(jax.default_backend()),),
                times=run.times,
                seed=np.array([seed]),
                curve=run.curve[None],
                arms_drawn=run.arms_drawn[None],
                measures={name: run.measure_curves[name][None] for name in functions},
            )
            receive({cell: runs})
