"""Hand tiles to an executor, show progress, and stop promptly when interrupted."""

import collections
import contextlib
import dataclasses
import queue
import sys
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future

from tqdm import tqdm

from jaxrot.results.cells import Cell
from jaxrot.results.runs import Runs
from jaxrot.sweeps.cluster import DaskExecutor, refuse_if_forked, submit
from jaxrot.sweeps.planning import cost
from jaxrot.sweeps.tiles import Tile, run_tile, watchers

_FROM_A_RUN = "Raised in a tile of a jaxrot sweep."
_IN_FLIGHT = 4096
_POLL_SECONDS = 0.2
_LOG_SECONDS = 5  # between updates of a bar that goes to a file
_BAR = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


def _work(tile: Tile) -> list[Runs]:
    """Run a tile in a worker.

    A worker that lacks one of the user's classes raises AttributeError as it unpacks the tile. So
    may a bug in the user's code, as the tile runs. A note on the second tells the two apart.
    """
    try:
        refuse_if_forked()
        return run_tile(tile)
    except AttributeError as error:
        error.add_note(_FROM_A_RUN)
        raise


def _result(future: Future[list[Runs]], tile: Tile) -> dict[Cell, Runs]:
    try:
        return dict(zip(tile.cells, future.result(), strict=True))
    except (ImportError, AttributeError) as error:
        if isinstance(error, AttributeError) and _FROM_A_RUN in getattr(error, "__notes__", ()):
            raise
        raise ValueError(
            f"a worker cannot load a tile of policy {tile.label} ({error}): give it this release "
            "of jaxrot and your modules, and restart it"
        ) from error


class _Progress:
    """A bar over the cost of all tiles. Tiles on local threads also report while they run."""

    def __init__(self, tiles: list[Tile], wanted: bool | None, title: str | None) -> None:
        is_watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        self._total, self._done = sum(map(cost, tiles)), 0
        self._partly_done: dict[Tile, float] = {}
        self._bar = tqdm(
            desc=title,
            total=self._total,
            bar_format=_BAR,
            smoothing=0,
            mininterval=_POLL_SECONDS if is_watched else _LOG_SECONDS,
            miniters=0,
            disable=not (is_watched if wanted is None else wanted),
        )

    def add_share(self, tile: Tile, share: float) -> None:
        """Count a share of a tile as done. The thread that runs the tile calls this."""
        self._partly_done[tile] = self._partly_done.get(tile, 0) + share * cost(tile)

    def finish(self, tile: Tile) -> None:
        self._partly_done.pop(tile, None)
        self._done += cost(tile)

    def show(self) -> None:
        under_way = int(sum(self._partly_done.copy().values()))
        self._bar.update(min(self._total, self._done + under_way) - self._bar.n)

    def close(self) -> None:
        self._bar.close()


def run_tiles(
    tiles: list[Tile],
    receive: Callable[[dict[Cell, Runs]], None],
    executor: Executor,
    show_progress: bool | None,
    title: str | None,
) -> None:
    """Run every tile, and pass each result to `receive` in this thread as it comes."""
    sweep_id, stop = uuid.uuid4().hex, threading.Event()
    waiting = collections.deque(dataclasses.replace(tile, sweep_id=sweep_id) for tile in tiles)
    running: dict[Future[list[Runs]], Tile] = {}
    ended: queue.SimpleQueue[Future[list[Runs]]] = queue.SimpleQueue()
    progress = _Progress(tiles, show_progress, title)

    def watch(tile: Tile, share: float) -> None:
        if stop.is_set():
            raise CancelledError
        progress.add_share(tile, share)

    watchers[sweep_id] = watch
    try:
        while waiting or running:
            while waiting and len(running) < _IN_FLIGHT:
                tile = waiting.popleft()
                future = submit(executor, _work, tile)
                running[future] = tile
                future.add_done_callback(ended.put)
            if isinstance(executor, DaskExecutor) and ended.empty():
                executor.check(lambda line: tqdm.write(line, sys.stderr))
            with contextlib.suppress(queue.Empty):  # waking often lets Ctrl-C and the bar work
                future = ended.get(timeout=_POLL_SECONDS)
                tile = running.pop(future)
                if isinstance(executor, DaskExecutor) and future.cancelled():
                    raise executor.lost()
                receive(_result(future, tile))
                progress.finish(tile)
            progress.show()
    finally:
        stop.set()
        for future in running:
            future.cancel()
        progress.close()
        del watchers[sweep_id]
