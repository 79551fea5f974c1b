"""Cut the missing runs of a sweep into tiles, and put those in a good order."""

import collections
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxrot.backend import draws, forms, machine
from jaxrot.engine import loops
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.results.grid import Cell
from jaxrot.sweeps import families, shapes
from jaxrot.sweeps.devices import Choice, Hardware
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.families import Family
from jaxrot.sweeps.shapes import RunSize
from jaxrot.sweeps.tiles import Shape, Tile

# Work is counted in the pulls of a vectorised batch.
_TILE_COST = 2 * 10**8  # about a second, which a crash may lose
_SERIAL_COST = 25  # of one pull in a run that is played on its own
_TILE_RUNS = 2**16
_STATE_COPIES = 3  # a call holds the old state, the new one, and at worst a working copy

Sizes = Mapping[tuple[str, int], RunSize]  # by label and horizon


class _Job(NamedTuple):
    """What cells must have in common to share a batch."""

    family: Family
    horizon: int
    seeds: range


def run_size(
    experiment: Experiment, label: str, horizon: int, hardware: Hardware, tile_size: int | None
) -> RunSize:
    """Size one run's state without making it, and refuse one that cannot fit."""
    policy, env = with_array_leaves(experiment.policies[label]), with_array_leaves(experiment.env)
    program = experiment.program(label, horizon)
    with forms.using(forms.accelerated_on(hardware.platform)), program.starting():
        state = loops.start.eval_shape(policy, env, draws.abstract_key(), horizon)
    state_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    runs = min(tile_size or 1, sum(entry.seeds for entry in experiment.grid.values()))
    if (needed := _STATE_COPIES * state_bytes * runs) > hardware.memory:
        raise ValueError(
            f"{label} at horizon {horizon:,} needs {needed / 1e9:,.1f} GB of state for a tile of "
            f"{runs:,}, and there are {hardware.memory / 1e9:,.1f} GB of memory"
        )
    slots = experiment.policies[label]._padded_slots(horizon)
    return RunSize(horizon=horizon, slots=slots, state_bytes=state_bytes)


def plan(
    experiment: Experiment,
    *,
    missing: Mapping[Cell, list[range]],
    sizes: Sizes,
    device: Choice,
    hardware: Hardware,
    tile_size: int | None = None,
) -> list[Tile]:
    """Tiles that cover exactly the missing seeds."""
    family_of = families.by_label(experiment)
    jobs: dict[_Job, list[Cell]] = collections.defaultdict(list)
    for cell, spans in missing.items():
        # Serial runs gain nothing from a batch in common.
        alone = shapes.always_serial(hardware, sizes[cell.policy, cell.horizon])
        family = Family(first=cell.policy) if alone else family_of[cell.policy]
        for seeds in spans:
            jobs[_Job(family=family, horizon=cell.horizon, seeds=seeds)].append(cell)

    # Shapes follow the seeds that are wanted, and not those missing, so a resumed sweep keeps them.
    wanted = {job: experiment.grid[cells[0]].seeds for job, cells in jobs.items()}
    widest: collections.Counter[Family] = collections.Counter()
    for job, cells in jobs.items():
        widest[job.family] = max(widest[job.family], len(cells) * wanted[job])

    tiles = []
    for job, cells in jobs.items():
        run = sizes[cells[0].policy, job.horizon]
        shape = shapes.batch_shape(
            hardware,
            run,
            cells=len(cells),
            seeds=wanted[job],
            tile_size=tile_size,
            jobs=len(jobs),
            widest=widest[job.family],
        )
        runs_per_tile = tile_size or _runs_per_tile(run, len(cells) * len(job.seeds), hardware)
        tiles += [
            Tile(
                cells=some_cells,
                seeds=some_seeds,
                policies={cell.policy: experiment.policies[cell.policy] for cell in some_cells},
                varied=job.family.varied,
                env=experiment.env,
                key=np.array(experiment.key, np.uint32),
                dtype=experiment.dtype,
                settings=experiment.settings,
                shape=shape,
                device=device,
            )
            for some_cells, some_seeds in _cut(cells, job.seeds, shape, runs_per_tile)
        ]
    return _in_order(tiles, family_of)


def _runs_per_tile(run: RunSize, runs: int, hardware: Hardware) -> int:
    """Several tiles for each worker, so that all end together, but no needlessly small ones."""
    per_worker, run_cost = runs // hardware.workers, _run_cost(run.horizon, serial=run.slots > 1)
    worthwhile = min(per_worker, _TILE_COST // 16 // run_cost)
    return min(_TILE_COST // run_cost, _TILE_RUNS, max(per_worker // 8, worthwhile))


def _cut(
    cells: list[Cell], seeds: range, shape: Shape, runs_per_tile: int
) -> Iterator[tuple[tuple[Cell, ...], range]]:
    """Rectangles of cells by seeds, each of one or more whole batches."""
    runs_per_group = shape.lanes * max(1, runs_per_tile // shape.runs)
    cells_per_group = max(1, runs_per_group // len(seeds))
    height, width = shape.groups * cells_per_group, runs_per_group // cells_per_group
    for top in range(0, len(cells), height):
        for left in range(0, len(seeds), width):
            yield tuple(cells[top : top + height]), seeds[left : left + width]


def _in_order(tiles: list[Tile], family_of: Mapping[str, Family]) -> list[Tile]:
    """One tile of each family leads, so that threads compile different programs at the same time.

    The longest follow, so that no thread is left with a long one at the end.
    """
    longest_first = sorted(tiles, key=cost, reverse=True)
    leading = list({family_of[tile.label]: tile for tile in reversed(longest_first)}.values())
    return leading + [tile for tile in longest_first if tile not in leading]


def _run_cost(horizon: int, serial: bool) -> int:
    return max(horizon, draws.CHUNK) * (_SERIAL_COST if serial else 1)


def cost(tile: Tile) -> int:
    """A rough measure of a tile's time, for ordering tiles and for the time left."""
    serial = tile.shape.serial or tile.policy._padded_slots(tile.horizon) > 1
    return len(tile.cells) * len(tile.seeds) * _run_cost(tile.horizon, serial)


def threads(tiles: list[Tile], sizes: Sizes, hardware: Hardware) -> int:
    """How many of these tiles can run here at once. Threads on a CPU share its memory."""
    if hardware.platform != "cpu":
        return hardware.workers
    largest = max(tile.shape.runs * sizes[tile.label, tile.horizon].state_bytes for tile in tiles)
    return max(1, int(min(hardware.workers, machine.memory() / (_STATE_COPIES * largest))))
