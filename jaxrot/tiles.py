"""A tile is the unit of work that is sent to a worker, run on one device, and saved."""

import collections
import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot import engine, kernels
from jaxrot.env import Env
from jaxrot.part import with_arrays
from jaxrot.policies.base import Policy

_SEGMENT_SECONDS = 0.1  # a long run returns to Python about this often, to report and to be stopped
_FIRST_SEGMENT_PULLS = 2**21

Watcher = Callable[["Tile", float], None]

watchers: dict[str, Watcher] = {}
"""By sweep: who is told the share of a tile just done, and may raise to stop it. A worker in
another process finds no entry, and runs its tile to the end."""


class Shape(NamedTuple):
    """One compiled batch. Its groups have the same seeds, and different values of rho."""

    groups: int
    lanes: int


@dataclasses.dataclass(frozen=True, eq=False)
class Tile:
    """Every one of `rhos` with every one of `seeds`, for one policy and horizon."""

    label: str
    policy: Policy
    env: Env
    key: np.ndarray
    dtype: str
    horizon: int
    rhos: tuple[float, ...]
    seeds: range
    shape: Shape
    sweep: str = ""


class Finished(NamedTuple):
    """A tile's results, in NumPy arrays."""

    policy: str
    horizon: int
    rho: np.ndarray
    seed: np.ndarray
    times: np.ndarray
    curve: np.ndarray  # [rho, seed, time]
    arms_drawn: np.ndarray  # [rho, seed]
    backend: str


def takes_turns(backend: str, slots: int) -> bool:
    """Whether a batch's runs go one after another, rather than side by side."""
    return backend == "cpu" and slots > 1


_busy: collections.Counter[Any] = collections.Counter()
_served: collections.Counter[Any] = collections.Counter()
_device_lock = threading.Lock()


@contextlib.contextmanager
def _idlest_device() -> Iterator[Any]:
    with _device_lock:
        device = min(jax.local_devices(), key=lambda d: (_busy[d], _served[d]))
        _busy[device] += 1
        _served[device] += 1
    try:
        yield device
    finally:
        with _device_lock:
            _busy[device] -= 1


def run_tile(tile: Tile) -> Finished:
    """Run a tile on the least busy local device, one batch after another."""
    watcher = watchers.get(tile.sweep, lambda tile, share: None)
    rho, seed = np.meshgrid(
        np.array(tile.rhos, tile.dtype), np.array(tile.seeds, np.uint32), indexing="ij"
    )
    groups, lanes = tile.shape
    if groups == 1:
        rho, seed = rho.reshape(1, -1), seed.reshape(1, -1)
    rows, columns = rho.shape
    # Repeat the last run to fill the last batch.
    rho, seed = (
        np.pad(x, [(0, groups - rows), (0, -columns % lanes)], "edge") for x in (rho, seed)
    )
    starts = range(0, columns, lanes)

    x64 = jax.enable_x64(tile.dtype == "float64")
    with x64, _idlest_device() as device, jax.default_device(device):
        runner = _Runner(tile, device, lambda share: watcher(tile, share / len(starts)))
        batches = [runner.run(rho[:, i : i + lanes], seed[0, i : i + lanes]) for i in starts]

    def gather(parts: tuple[np.ndarray, ...]) -> np.ndarray:
        whole = np.concatenate(parts, axis=1)[:rows, :columns]
        return whole.reshape(len(tile.rhos), len(tile.seeds), *whole.shape[2:])

    curve, arms_drawn = map(gather, zip(*batches, strict=True))
    rhos, seeds = np.array(tile.rhos), np.array(tile.seeds)
    return Finished(
        tile.label, tile.horizon, rhos, seeds, runner.times, curve, arms_drawn, device.platform
    )


class _Runner:
    """Runs the batches of one tile, each in segments. Where they are cut changes no number."""

    def __init__(self, tile: Tile, device: Any, report: Callable[[float], None]) -> None:
        self.tile, self.device, self.report = tile, device, report
        self.parts = with_arrays(tile.policy), with_arrays(tile.env)
        self.program: Callable[..., Any] | None = None
        self.serial = takes_turns(device.platform, tile.policy.slots(tile.horizon))
        stops, self.times = engine.checkpoints(tile.horizon)
        self.stops = np.pad(stops, (0, engine.CHECKPOINTS - len(stops)), "edge")
        self.span = 1 + _FIRST_SEGMENT_PULLS // (
            engine.CHUNK * tile.shape.groups * tile.shape.lanes
        )

    def run(self, rho: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curves and the arms drawn of one batch."""
        self.report(0)
        keys = kernels.seed_keys(self.tile.key, seeds)
        fixed = (*self.parts, rho, keys)
        state = kernels.start_batch(*fixed, self.tile.horizon)
        curve = np.empty((*rho.shape, len(self.stops)), self.tile.dtype)
        done, total = 0, int(self.stops[-1])
        while done < total:
            until = min(total, done + self.span)
            args = (
                *fixed,
                state,
                np.int32(self.tile.horizon),
                np.int32(done),
                self.stops.clip(done, until),
            )
            self.program = self.program or kernels.compiled_advance(args, self.serial, self.device)
            began = time.perf_counter()
            state, regrets = self.program(*args)
            np.copyto(curve, regrets, where=self.stops > done)
            if time.perf_counter() - began < _SEGMENT_SECONDS:
                self.span = min(total, 4 * self.span)
            self.report((until - done) / total)
            done = until
        return curve[..., : len(self.times)], np.asarray(state.env.arms_drawn)
