"""What a worker does with a tile: run its batches on one device, and return their results."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot import own_parts
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.memo import Memo
from jaxrot.engine import compilation, debugging, loops
from jaxrot.engine.batches import Batch, start_batch
from jaxrot.engine.definitions import Program
from jaxrot.parameters.pytrees import replace_unchecked, with_array_leaves
from jaxrot.provenance.fingerprints import Snapshot
from jaxrot.results.ledger import Finished
from jaxrot.sweeps import devices, families
from jaxrot.sweeps.layout import BatchLayout
from jaxrot.sweeps.tiles import Tile

_SEGMENT_SECONDS = 0.1  # a long run returns to Python about this often, to report and to be stopped
_FIRST_SEGMENT_PULLS = 2**21
_SLOTS_IN_A_PULL = 2048  # a step that scans this many slots takes about as long as one more pull

_snapshots = Memo(size=64)

watchers: dict[str, Callable[[Tile, float], None]] = {}
"""By sweep: who is told the share of a tile just done, and may raise to stop it. A worker in
another process finds no entry, and runs its tile to the end."""


class _Played(NamedTuple):
    curve: np.ndarray  # the regret so far, along the last axis
    arms_drawn: np.ndarray


def run_tile(tile: Tile) -> list[Finished]:
    """Run a tile on the least busy of the chosen devices. There is one result for each policy."""
    with (
        devices.least_busy(tile.device.find()) as device,
        # Naming the device that is the default anyway would have JAX trace everything again.
        jax.default_device(None if device == jax.local_devices()[0] else device),
        settings.applied(tile.settings),
        jax.disable_jit(False),
        forms.using(forms.accelerated_on(device.platform)),
    ):
        debugs_nans = settings.debugs_nans()
        with settings.nans_marked() if debugs_nans else contextlib.nullcontext():
            program = _present_program(tile, device)
            played = _TileRunner(tile, program, device).run()
        if debugs_nans:
            for which_cell, which_seed in np.argwhere(np.isnan(played.curve[..., -1])):
                _raise_at_first_nan(tile, which_cell, tile.seeds[which_seed])
        return _by_policy(tile, program, played, device.platform)


def _present_program(tile: Tile, device: Any) -> Program:
    """That of this worker's own copy of the code, which may not be the client's.

    It is traced again for each kind of batch, as that will be compiled from the code as it is then.
    """
    snapshot = _snapshots.get((tile.sweep_id, tile.shape, tile.varied, device), Snapshot)
    return Program.of(tile.policy, tile.env, tile.horizon, snapshot)


def _by_policy(tile: Tile, program: Program, played: _Played, backend: str) -> list[Finished]:
    warning = "".join(own_parts.best_mean_warnings(tile.env.reservoir, [program.environment]))
    times, finished = loops.checkpoints(tile.horizon).steps, []

    def whose(row: int) -> tuple[str, int]:
        """A function may have returned several policies under one label."""
        return tile.cells[row].policy, id(tile.policies[row])

    for _, places in itertools.groupby(range(len(tile.cells)), whose):
        rows = list(places)
        cell, policy = tile.cells[rows[0]], tile.policies[rows[0]]
        finished.append(
            Finished(
                env=cell.env,
                policy=cell.policy,
                horizon=tile.horizon,
                rho=np.array([tile.cells[row].rho for row in rows]),
                seed=np.array(tile.seeds),
                times=times,
                curve=played.curve[rows],
                arms_drawn=played.arms_drawn[rows],
                backend=backend,
                definition=str(program.define(policy, tile.env)),
                warning=warning,
            )
        )
    return finished


def _raise_at_first_nan(tile: Tile, which_cell: int, seed: int) -> None:
    cell, policy = tile.cells[which_cell], tile.policies[which_cell]
    key = jax.random.fold_in(draws.as_key(tile.key), seed)
    env = replace_unchecked(tile.env, rho=cell.rho)
    where = f"policy {cell.policy}, {cell.where()}, seed {seed}"
    debugging.raise_at_first_nan(key, policy, env, cell.horizon, where)


class _TileRunner:
    """Runs the batches of one tile, each in segments. Where they are cut changes no number."""

    def __init__(self, tile: Tile, program: Program, device: Any) -> None:
        self.tile, self.program, self.device = tile, program, device
        self.layout = BatchLayout(tile)
        self.watcher = watchers.get(tile.sweep_id, lambda tile, share: None)
        self.advance: compilation.Advance | None = None

        stops = loops.checkpoints(tile.horizon).chunks
        self.checkpoints = len(stops)
        # Short horizons have fewer checkpoints. Padded, they share the long ones' compilation.
        self.stops = np.pad(stops, (0, loops.CHECKPOINTS - len(stops)), "edge")

        slots = tile.policy._padded_slots(tile.horizon)
        pulls = _FIRST_SEGMENT_PULLS // (1 + slots // _SLOTS_IN_A_PULL)
        self.chunks_per_segment = 1 + pulls // (draws.CHUNK * tile.shape.runs)

    def run(self) -> _Played:
        """The results of the whole tile, as [cell, seed, ...]."""
        tile, layout = self.tile, self.layout
        distinct = {id(policy): policy for policy in tile.policies}
        in_arrays = {which: with_array_leaves(policy) for which, policy in distinct.items()}
        policy_at = families.stack([in_arrays[id(policy)] for policy in tile.policies], tile.varied)
        env = with_array_leaves(tile.env)
        rho = np.array([cell.rho for cell in tile.cells], tile.dtype)
        key_words = draws.seed_words(tile.key, layout.seed)

        results = []
        for lanes in layout.batches():
            cells = layout.cell[:, lanes]
            keys = draws.as_key(key_words[lanes])
            batch = Batch(policy=policy_at(cells), env=env, rho=rho[cells], keys=keys)
            results.append(self._run_batch(batch))
        return _Played(
            curve=layout.by_cell([result.curve for result in results]),
            arms_drawn=layout.by_cell([result.arms_drawn for result in results]),
        )

    def _run_batch(self, batch: Batch) -> _Played:
        self._report(0)
        with self.program.starting():
            state = start_batch(batch, self.tile.horizon)
        curve = np.empty((*batch.rho.shape, len(self.stops)), self.tile.dtype)
        done, total = 0, int(self.stops[-1])
        while done < total:
            until = min(total, done + self.chunks_per_segment)
            segment = loops.Segment(
                horizon=np.int32(self.tile.horizon),
                done=np.int32(done),
                stops=self.stops.clip(done, until),
            )
            if self.advance is None:
                with self.program.stepping():
                    self.advance = compilation.compiled_advance(
                        batch, state, segment, serial=self.tile.shape.serial, device=self.device
                    )
            began = time.perf_counter()
            state, regrets = self.advance(batch, state, segment)
            np.copyto(curve, regrets, where=self.stops > done)
            if time.perf_counter() - began < _SEGMENT_SECONDS:
                self.chunks_per_segment = min(total, 4 * self.chunks_per_segment)
            self._report((until - done) / total)
            done = until
        return _Played(
            curve=curve[..., : self.checkpoints], arms_drawn=np.asarray(state.arms.drawn)
        )

    def _report(self, share_of_batch: float) -> None:
        self.watcher(self.tile, share_of_batch * self.tile.shape.lanes / len(self.layout.seed))
