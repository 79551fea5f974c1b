"""A tile is the unit of work that is sent to a worker, run on one device, and saved."""

import collections
import contextlib
import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.backend import draws, forms, settings
from jaxrot.engine import compilation, debugging, definitions, loops, on_host
from jaxrot.env import Env
from jaxrot.parameters.pytrees import replace_unchecked, with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.reservoirs import means_above_best
from jaxrot.results.grid import Cell
from jaxrot.results.ledger import Finished
from jaxrot.sweeps import families
from jaxrot.sweeps.devices import Choice

_SEGMENT_SECONDS = 0.1  # a long run returns to Python about this often, to report and to be stopped
_FIRST_SEGMENT_PULLS, _SLOTS_IN_A_PULL = 2**21, 2048

Watcher = Callable[["Tile", float], None]

watchers: dict[str, Watcher] = {}
"""By sweep: who is told the share of a tile just done, and may raise to stop it. A worker in
another process finds no entry, and runs its tile to the end."""


class Shape(NamedTuple):
    """One compiled batch. Its groups have the same seeds, and different cells."""

    groups: int
    lanes: int
    serial: bool = False  # whether its runs go one after another, rather than side by side

    @property
    def runs(self) -> int:
        return self.groups * self.lanes


@dataclasses.dataclass(frozen=True, eq=False)
class Tile:
    """Every one of `cells` with every one of `seeds`, for one family of policies and horizon."""

    policies: dict[str, Policy]
    varied: tuple[int, ...]  # as in `Family`
    env: Env
    key: np.ndarray
    dtype: str
    settings: dict[str, Any]
    cells: tuple[Cell, ...]
    seeds: range
    shape: Shape
    device: Choice
    sweep: str = ""

    @property
    def horizon(self) -> int:
        return self.cells[0].horizon

    @property
    def policy(self) -> Policy:
        """One of its policies, for what they have in common."""
        return self.policies[self.cells[0].policy]


_busy: collections.Counter[Any] = collections.Counter()
_last_turn: dict[Any, int] = {}
_turns = itertools.count()
_device_lock = threading.Lock()


@contextlib.contextmanager
def _least_busy(devices: list[Any]) -> Iterator[Any]:
    """Occupy the least busy device, and of those the one that has waited longest for a tile."""
    with _device_lock:
        device = min(devices, key=lambda d: (_busy[d], _last_turn.get(d, -1)))
        _busy[device] += 1
        _last_turn[device] = next(_turns)
    try:
        yield device
    finally:
        with _device_lock:
            _busy[device] -= 1


def _lay_out(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Each run's cell, [groups, runs], and seed, [runs]. The last ones repeat, to fill batches."""
    groups, lanes, _ = tile.shape
    per_group = -(-len(tile.cells) // groups)
    cell = np.arange(groups * per_group).clip(max=len(tile.cells) - 1).reshape(groups, per_group)
    runs = per_group * len(tile.seeds)
    place, seed = np.divmod(np.arange(runs + -runs % lanes).clip(max=runs - 1), len(tile.seeds))
    return cell[:, place], np.array(tile.seeds, np.uint32)[seed]


def run_tile(tile: Tile) -> list[Finished]:
    """Run a tile on the least busy of the chosen devices, one batch after another."""
    watcher = watchers.get(tile.sweep, lambda tile, share: None)
    groups = tile.shape.groups

    def gather(parts: tuple[np.ndarray, ...]) -> np.ndarray:
        whole = np.concatenate(parts, axis=1)[:, : -(-len(tile.cells) // groups) * len(tile.seeds)]
        return whole.reshape(-1, len(tile.seeds), *whole.shape[2:])

    with (
        _least_busy(tile.device.find()) as device,
        # Naming the device that is the default anyway would have JAX trace everything again.
        jax.default_device(None if device == jax.local_devices()[0] else device),
        settings.applied(tile.settings),
        jax.disable_jit(False),
        forms.using(forms.accelerated_on(device.platform)),
    ):
        with settings.nans_marked() if jax.debug_nans.value else contextlib.nullcontext():
            runner = _Runner(tile, device, watcher)
            batches = [runner.run(*batch) for batch in runner.batches()]
        curve, arms_drawn = map(gather, zip(*batches, strict=True))
        if jax.debug_nans.value:
            for i, j in np.argwhere(np.isnan(curve[: len(tile.cells), :, -1])):
                _raise_at_first_nan(tile, tile.cells[i], tile.seeds[j])
        fault = means_above_best(tile.env.reservoir, runner.program.environment)
        ran = {label: runner.program.define(p, tile.env) for label, p in tile.policies.items()}

    finished, seeds, rho = [], np.array(tile.seeds), np.array([cell.rho for cell in tile.cells])
    for label, own in itertools.groupby(range(len(rho)), lambda i: tile.cells[i].policy):
        rows = list(own)
        results = runner.times, curve[rows], arms_drawn[rows], device.platform, str(ran[label])
        finished.append(Finished(label, tile.horizon, rho[rows], seeds, *results, fault))
    return finished


def _raise_at_first_nan(tile: Tile, cell: Cell, seed: int) -> None:
    key = jax.random.fold_in(draws.as_key(tile.key), seed)
    policy, env = tile.policies[cell.policy], replace_unchecked(tile.env, rho=cell.rho)
    where = f"policy {cell.policy}, horizon {cell.horizon}, rho {cell.rho:g}, seed {seed}"
    debugging.raise_at_first_nan(key, policy, env, cell.horizon, where)


class _Runner:
    """Runs the batches of one tile, each in segments. Where they are cut changes no number."""

    def __init__(self, tile: Tile, device: Any, watcher: Watcher) -> None:
        self.tile, self.device, self.watcher = tile, device, watcher
        self.cell, self.seed = _lay_out(tile)
        policies = {label: with_array_leaves(policy) for label, policy in tile.policies.items()}
        self.policy_at = families.stack([policies[cell.policy] for cell in tile.cells], tile.varied)
        self.env = with_array_leaves(tile.env)
        self.rho = np.array([cell.rho for cell in tile.cells], tile.dtype)
        # A worker traces its own copy of the code, before it compiles anything new for a sweep.
        occasion = repr((tile.sweep, tile.shape, tile.varied, device))
        self.program = definitions.trace(tile.policy, tile.env, tile.horizon, occasion)
        self.advance: Callable[..., Any] | None = None
        stops, self.times = loops.checkpoints(tile.horizon)
        self.stops = np.pad(stops, (0, loops.CHECKPOINTS - len(stops)), "edge")
        slots = tile.policy._padded_slots(tile.horizon)  # a step may scan them all
        pulls = _FIRST_SEGMENT_PULLS // (1 + slots // _SLOTS_IN_A_PULL)
        self.span = 1 + pulls // (loops.CHUNK * tile.shape.runs)

    def report(self, share_of_batch: float) -> None:
        self.watcher(self.tile, share_of_batch * self.tile.shape.lanes / len(self.seed))

    def batches(self) -> Iterator[tuple[tuple[Any, ...], loops.State]]:
        """For each batch, its fixed arguments and its first state."""
        horizon, words = self.tile.horizon, draws.seed_words(self.tile.key, self.seed)

        def parts(runs: slice) -> tuple[Policy, Env, np.ndarray]:
            return self.policy_at(self.cell[:, runs]), self.env, self.rho[self.cell[:, runs]]

        # Serial runs share a batch only if there are many, and so they repay a compiled start.
        states, many = None, self.tile.shape.serial and self.tile.shape.lanes > 1
        if self.device.platform == "cpu" and not many:
            with self.program.starting():
                states = on_host.start_runs(*parts(slice(None)), words, horizon)
        for first in range(0, len(words), self.tile.shape.lanes):
            self.report(0)
            runs = slice(first, first + self.tile.shape.lanes)
            fixed = *parts(runs), draws.as_key(words[runs])
            if states is None:
                with self.program.starting():
                    state = compilation.start_batch(*fixed, horizon)
            else:
                state = jax.tree.map(lambda x, runs=runs: x[:, runs].copy(), states)
            yield fixed, state

    def run(self, fixed: tuple[Any, ...], state: loops.State) -> tuple[np.ndarray, np.ndarray]:
        """The curves and the arms drawn of one batch."""
        curve = np.empty((*self.tile.shape[:2], len(self.stops)), self.tile.dtype)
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
            if self.advance is None:
                with self.program.stepping():
                    serial = self.tile.shape.serial
                    self.advance = compilation.compiled_advance(args, serial, self.device)
            began = time.perf_counter()
            state, regrets = self.advance(*args)
            np.copyto(curve, regrets, where=self.stops > done)
            if time.perf_counter() - began < _SEGMENT_SECONDS:
                self.span = min(total, 4 * self.span)
            self.report((until - done) / total)
            done = until
        return curve[..., : len(self.times)], np.asarray(state.arms.drawn)
