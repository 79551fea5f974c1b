"""A tile is the unit of work: it is sent to a worker, run on one device in batches, and saved."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot import stamps
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.indexing import divide_up
from jaxrot.backend.memo import Memo
from jaxrot.engine import compilation, debugging, loops
from jaxrot.engine.batches import Batch, PerRun, start_batch
from jaxrot.engine.stamping import Stamper
from jaxrot.measures import REGRET, Measures
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.contract.shared_start import prepare_horizon
from jaxrot.provenance import recipes
from jaxrot.provenance.recipes import Recipe
from jaxrot.results.cells import Cell
from jaxrot.results.runs import Runs
from jaxrot.sweeps import devices
from jaxrot.sweeps.setups import CellSetup, recipe_maker

_SEGMENT_SECONDS = 0.1  # a long run returns to Python about this often, to report and to be stopped
_FIRST_SEGMENT_PULLS = 2**21
_SLOTS_IN_A_PULL = 2048  # a step that scans this many slots takes about as long as one more pull

_stampers = Memo(size=64)


class Shape(NamedTuple):
    """One compiled batch. Its groups have the same seeds, and different cells."""

    groups: int
    lanes: int
    serial: bool = False  # whether its runs go one after another, rather than side by side

    @property
    def runs(self) -> int:
        return self.groups * self.lanes


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Tile:
    """Every one of `cells` with every one of `seeds`, for one family, environment and horizon."""

    cells: tuple[Cell, ...]
    seeds: range
    setups: tuple[CellSetup, ...]  # one for each cell
    recipe: Recipe  # the first cell's, with the stamps of the caller's code
    trust: bool  # whether the caller says that the worker's code is the same
    varied: tuple[int, ...]  # which leaves of the policies' pytree differ between cells
    measures: Measures
    settings: dict[str, Any]  # JAX's, in the thread that called `sweep`
    sweep_id: str
    device: devices.Choice
    shape: Shape
    state_bytes: int  # of a batch
    cost: int  # a rough measure of its time
    # In the caller's process, this is told each part of the cost that is done, and may raise.
    report: Callable[[float], None] = lambda cost: None


def run_tile(tile: Tile) -> list[Runs]:
    """Run a tile on the least busy of the chosen devices, and list the runs of each of its cells.

    A dictionary by cell would not do: Dask turns such keys into plain tuples on the way back.
    """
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
            # Each kind of batch is compiled from the code as it is then, so each stamps it again.
            stamper = _stampers.get((tile.sweep_id, tile.shape, tile.varied, device), Stamper)
            _refuse_other_code(tile, stamper)
            finished = _TileRunner(tile, stamper, device).run()
        if debugs_nans:
            for cell, setup, runs in zip(tile.cells, tile.setups, finished, strict=True):
                for seed in runs.seed[np.isnan(runs.totals(REGRET))].tolist():
                    where = f"policy {cell.policy}, {cell.where()}, seed {seed}"
                    debugging.raise_at_first_nan(*setup.of_run(tile.recipe, cell, seed), where)
        return finished


def _refuse_other_code(tile: Tile, stamper: Stamper) -> None:
    """Refuse a tile if this worker's copy of the code is not the caller's."""
    asked, own = tile.recipe, recipe_maker(tile.recipe, tile.measures, stamper)(tile.setups[0])

    def cannot_be_exported(subject: str) -> bool:
        return all(stamps.is_unique(recipe.stamps.get(subject, "")) for recipe in (asked, own))

    others = recipes.other_stamps(asked, own, tile.trust)
    if recipes.other_revisions(asked, own) or not all(map(cannot_be_exported, others)):
        raise ValueError(
            f"on a worker, {tile.cells[0].name_stamps(asked, own)} is not as in this process: give "
            "the workers this jaxrot and JAX, and restart them, so that they import your modules "
            f"anew. {recipes.way_round(asked, own)}"
        )


def stack(policies: list[Policy], varied: tuple[int, ...]) -> Callable[[np.ndarray], Policy]:
    """Make a function from an array of places in `policies` to one policy for that batch."""
    leaves, structure = jax.tree.flatten(policies[0])
    stacked = {i: np.stack([jax.tree.leaves(policy)[i] for policy in policies]) for i in varied}

    def at(places: np.ndarray) -> Policy:
        own = [PerRun(stacked[i][places]) if i in stacked else x for i, x in enumerate(leaves)]
        return jax.tree.unflatten(structure, own)

    return at


class _BatchLayout:
    """Where each run of a tile lies in its batches.

    A compiled batch has a fixed shape, which a tile's cells and seeds seldom fill. So the cells are
    dealt out to the groups, each group's runs are put in one long row, and the rows are cut into
    batches. The last cell and the last run repeat to fill the rest, and their results are dropped.

    Attributes:
        cell: [groups, row], with places in `tile.cells`.
        seed: [row].
    """

    def __init__(self, tile: Tile) -> None:
        groups, self._lanes = tile.shape.groups, tile.shape.lanes
        self._cells, self._seeds = len(tile.cells), len(tile.seeds)
        cells_per_group = divide_up(self._cells, groups)
        dealt = np.arange(groups * cells_per_group).clip(max=self._cells - 1).reshape(groups, -1)

        self._runs_in_row = cells_per_group * self._seeds
        filled = divide_up(self._runs_in_row, self._lanes) * self._lanes
        row = np.arange(filled).clip(max=self._runs_in_row - 1)
        which_cell, which_seed = np.divmod(row, self._seeds)
        self.cell = dealt[:, which_cell]
        self.seed = np.array(tile.seeds, np.uint32)[which_seed]

    def batches(self) -> list[slice]:
        """List each batch's part of the rows."""
        firsts = range(0, len(self.seed), self._lanes)
        return [slice(first, first + self._lanes) for first in firsts]

    def by_cell(self, results: list[np.ndarray]) -> np.ndarray:
        """Turn the batches' results, each [groups, lanes, ...], into one of [cell, seed, ...]."""
        rows = np.concatenate(results, axis=1)[:, : self._runs_in_row]
        return rows.reshape(-1, self._seeds, *rows.shape[2:])[: self._cells]


class _TileRunner:
    """Runs the batches of one tile, each in segments. Where they are cut changes no number."""

    def __init__(self, tile: Tile, stamper: Stamper, device: Any) -> None:
        self.tile, self.device, self.measures = tile, device, stamper.stamped(tile.measures)
        first = tile.setups[0]
        policy, self.env, self.horizon = first.policy, first.env, first.horizon
        of_env, of_measures = stamper.environment(self.env), [x.stamp for x in self.measures]
        self.stamps_of_start = of_env, stamper.policy(policy, self.horizon), *of_measures
        self.stamps_of_loop = of_env, stamper.step(policy, self.horizon), *of_measures
        self.prepared_horizon = prepare_horizon(policy, self.horizon)
        self.layout = _BatchLayout(tile)
        self.advance: compilation.Advance | None = None

        stops = loops.checkpoints(self.horizon).chunks
        self.checkpoints = len(stops)
        # Short horizons have fewer checkpoints. Padded, they share the long ones' compilation.
        self.stops = np.pad(stops, (0, loops.CHECKPOINTS - len(stops)), "edge")

        slots = policy._padded_slots(self.horizon)
        pulls = _FIRST_SEGMENT_PULLS // (1 + slots // _SLOTS_IN_A_PULL)
        self.chunks_per_segment = 1 + pulls // (draws.CHUNK * tile.shape.runs)

    def run(self) -> list[Runs]:
        """Run the whole tile."""
        tile, layout, measures = self.tile, self.layout, self.measures
        distinct = {id(setup.policy): setup.policy for setup in tile.setups}
        in_arrays = {which: with_array_leaves(policy) for which, policy in distinct.items()}
        policy_at = stack([in_arrays[id(setup.policy)] for setup in tile.setups], tile.varied)
        env = with_array_leaves(self.env)
        rho = np.array([cell.rho for cell in tile.cells], tile.recipe.dtype)
        key_words = draws.seed_words(np.array(tile.recipe.key, np.uint32), layout.seed)

        curves_of_batches, arms_drawn = [], []
        for lanes in layout.batches():
            cells = layout.cell[:, lanes]
            keys = draws.as_key(key_words[lanes])
            batch = Batch(
                policy=policy_at(cells), env=env, rho=rho[cells], keys=keys, measures=measures
            )
            its_curves, drawn = self._run_batch(batch)
            curves_of_batches.append(its_curves)
            arms_drawn.append(drawn)

        backend = devices.backend_name(self.device.platform)
        times, seed = loops.checkpoints(self.horizon).steps, np.array(tile.seeds)
        names = REGRET, *(measure.name for measure in measures)
        curves = {name: layout.by_cell([x[name] for x in curves_of_batches]) for name in names}
        drawn = layout.by_cell(arms_drawn)
        return [
            Runs(
                backends=(backend,),
                times=times,
                seed=seed,
                curve=curves[REGRET][row],
                arms_drawn=drawn[row],
                measures={x.name: curves[x.name][row] for x in measures},
            )
            for row in range(len(tile.cells))
        ]

    def _run_batch(self, batch: Batch) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return each run's totals at the checkpoints, and how many arms it drew."""
        self.tile.report(0)
        cost = self.tile.cost * self.tile.shape.lanes / len(self.layout.seed)
        with stamps.running(*self.stamps_of_start):
            state = start_batch(batch, self.prepared_horizon)
        shape = *batch.rho.shape, len(self.stops)
        curves = {name: np.empty(shape, self.tile.recipe.dtype) for name in state.totals}
        done, total = 0, int(self.stops[-1])
        while done < total:
            until = min(total, done + self.chunks_per_segment)
            segment = loops.Segment(
                horizon=np.int32(self.horizon),
                done=np.int32(done),
                stops=self.stops.clip(done, until),
            )
            if self.advance is None:
                with stamps.running(*self.stamps_of_loop):
                    self.advance = compilation.compiled_advance(
                        batch, state, segment, serial=self.tile.shape.serial, device=self.device
                    )
            began = time.perf_counter()
            state, at_stops = self.advance(batch, state, segment)
            for name, curve in curves.items():
                np.copyto(curve, at_stops[name], where=self.stops > done)
            if time.perf_counter() - began < _SEGMENT_SECONDS:
                self.chunks_per_segment = min(total, 4 * self.chunks_per_segment)
            self.tile.report(cost * (until - done) / total)
            done = until
        unpadded = {name: curve[..., : self.checkpoints] for name, curve in curves.items()}
        # Counted in NumPy, since JAX would compile even a sum.
        return unpadded, jax.device_get(state.arms._replace(table=None, memory=None)).drawn
