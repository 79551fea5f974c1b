"""Hand tiles to an executor, show progress, and stop promptly when interrupted."""

import contextlib
import dataclasses
import itertools
import queue
import sys
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future

from tqdm import tqdm

from jaxrot.results.ledger import Finished
from jaxrot.sweeps.cluster import DaskExecutor, refuse_if_forked
from jaxrot.sweeps.planning import cost
from jaxrot.sweeps.tile_runs import run_tile, watchers
from jaxrot.sweeps.tiles import Tile

_FROM_A_RUN = "Raised in a tile of a jaxrot sweep."
_IN_FLIGHT = 4096
_POLL_SECONDS = 0.2
_LOG_SECONDS = 5  # between updates of a bar that goes to a file
_BAR = "{desc}{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


def _work(tile: Tile) -> list[Finished]:
    """What a worker is sent. Its note tells a run's errors from those of sending the tile."""
    try:
        refuse_if_forked()
        return run_tile(tile)
    except AttributeError as error:
        error.add_note(_FROM_A_RUN)
        raise


def _result(future: Future[list[Finished]], tile: Tile) -> list[Finished]:
    try:
        return future.result()
    except (ImportError, AttributeError) as error:
        if isinstance(error, AttributeError) and _FROM_A_RUN in getattr(error, "__notes__", ()):
            raise
        raise ValueError(
            f"a worker cannot load policy {tile.cells[0].policy} ({error}): give it this release "
            "of jaxrot and your modules, with your classes at their top level, and restart it"
        ) from error


def run_tiles(
    tiles: list[Tile],
    receive: Callable[[Finished], None],
    executor: Executor,
    progress: bool | None,
    purpose: str | None,
) -> None:
    """Run every tile, and pass each result to `receive` in this thread as it comes."""
    name, stop = uuid.uuid4().hex, threading.Event()
    tiles = [dataclasses.replace(tile, sweep_id=name) for tile in tiles]
    running: dict[Future[list[Finished]], Tile] = {}
    ended: queue.SimpleQueue[Future[list[Finished]]] = queue.SimpleQueue()
    partly_done: dict[Tile, float] = {}

    def watch(tile: Tile, share: float) -> None:
        if stop.is_set():
            raise CancelledError
        partly_done[tile] = partly_done.get(tile, 0) + share * cost(tile)

    with contextlib.ExitStack() as stack:
        watchers[name] = watch
        stack.callback(watchers.pop, name)
        watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        hidden = not (watched if progress is None else progress)
        total, done = sum(map(cost, tiles)), 0
        pause = _POLL_SECONDS if watched else _LOG_SECONDS
        bar = stack.enter_context(
            tqdm(
                desc=purpose and f"{purpose} ",
                total=total,
                bar_format=_BAR,
                smoothing=0,
                mininterval=pause,
                miniters=0,
                disable=hidden,
            )
        )
        waiting = iter(tiles)
        try:
            while done < total:
                for tile in itertools.islice(waiting, _IN_FLIGHT - len(running)):
                    future = executor.submit(_work, tile)
                    running[future] = tile
                    future.add_done_callback(ended.put)
                if isinstance(executor, DaskExecutor) and ended.empty():
                    executor.check(lambda line: tqdm.write(line, sys.stderr))
                with contextlib.suppress(queue.Empty):
                    future = ended.get(timeout=_POLL_SECONDS)
                    tile = running.pop(future)
                    if isinstance(executor, DaskExecutor) and future.cancelled():
                        raise executor.lost()
                    for finished in _result(future, tile):
                        receive(finished)
                    partly_done.pop(tile, None)
                    done += cost(tile)
                bar.update(min(total, done + int(sum(partly_done.copy().values()))) - bar.n)
        finally:
            stop.set()
            for future in running:
                future.cancel()
