"""Cut the missing runs of a sweep into tiles: who shares a batch, its shape, and their order.

Policies that differ only in traced parameters are a *family*, and share batches as values of rho
do. Sixteen settings of one policy, with few seeds each, would otherwise leave most lanes empty.

Each new shape of batch must be compiled, which takes seconds. So a CPU gets one of a few fixed
shapes, even if some lanes stay empty. An accelerator gets as wide a batch as the runs fill, since a
narrower one would take just as long. So it gets whole *jobs*, unless there are too few to go round.
"""

import collections
import math
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot import stamps
from jaxrot.backend import draws, forms, machine, settings
from jaxrot.backend.indexing import divide_up
from jaxrot.backend.jax_releases import cpu_loop_can_be_one_kernel
from jaxrot.engine import loops
from jaxrot.engine.batches import Batch, advance_batch, start_batch
from jaxrot.engine.compilation import NARROW_LANES
from jaxrot.engine.loops import Segment
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.policies.contract.shared_start import prepare_horizon
from jaxrot.provenance.recipes import Recipe
from jaxrot.results import spans
from jaxrot.results.cells import Cell, grouped, run_count
from jaxrot.results.spans import Spans
from jaxrot.sweeps.devices import Hardware
from jaxrot.sweeps.experiment import Experiment
from jaxrot.sweeps.setups import CellSetup
from jaxrot.sweeps.tiles import Shape, Tile, stack

FEWEST_ACCELERATED_RUNS = 1000  # in a batch. Below this, a CPU is taken to be the better choice

# Work is counted in the pulls of a vectorised batch.
_TILE_COST = 2 * 10**8  # about a second, which a crash may lose
_SERIAL_COST = 25  # of one pull in a run that is played on its own
_TILE_RUNS = 2**16
_STATE_COPIES = 3  # a call holds the old state, the new one, and at worst a working copy

_CPU_LANES = 64  # LLVM vectorises a loop this long, and unrolls a shorter one into scalar code
_CPU_GROUPS = 8  # so that the batch's state stays in the fastest cache
_CPU_BYTES = 2**28
_LARGE_STATE = 2**17  # bytes a run, as of a long history. A wide batch of such misses the cache
_FEW_RUNS = 4 if cpu_loop_can_be_one_kernel() else 1  # so many, one by one, beat a narrow batch
_WIDE_RUNS = 2**17
_SAFE_BYTES = 2**30  # of a batch, on an accelerator that is shared or whose memory is not known
_SERIAL_RUNS = 16  # in one call
_LONG_RUN = 2**19  # steps, from which the overhead of a call does not matter

_LARGEST_VARIED = 256  # elements of a parameter that may vary: every run gets a copy


class RunSize(NamedTuple):
    """The length and the size of one run."""

    horizon: int
    slots: int
    state_bytes: int

    def cost(self, serial: bool = False) -> int:
        """Estimate its time."""
        return max(self.horizon, draws.CHUNK) * (_SERIAL_COST if serial or self.slots > 1 else 1)


class _Family(NamedTuple):
    """Policies that can share a batch."""

    first: int  # the `id` of its first policy
    varied: tuple[int, ...] = ()  # which leaves of the policies' pytree differ within a batch


class _Job(NamedTuple):
    """What cells must have in common to share a batch."""

    family: _Family
    env: str
    horizon: int
    seeds: range


def run_size(setup: CellSetup, recipe: Recipe, hardware: Hardware) -> RunSize:
    """Size a run's state without making it."""
    policy, env = with_array_leaves(setup.policy), with_array_leaves(setup.env)
    horizon, its_stamps = setup.horizon, recipe.stamps.values()
    with forms.using(forms.accelerated_on(hardware.platform)), stamps.running(*its_stamps):
        prepared = prepare_horizon(setup.policy, horizon)
        state = loops.start.eval_shape(policy, env, draws.abstract_key(), prepared)
    state_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    return RunSize(horizon, setup.policy._padded_slots(horizon), state_bytes)


def plan(
    experiment: Experiment,
    missing: Mapping[Cell, Spans],
    hardware: Hardware,
    tile_size: int | None,
    trust: bool,
) -> list[Tile]:
    """Make tiles that cover exactly the missing seeds. Refuse a tile that cannot fit."""
    grid, setups, family_of = experiment.grid, experiment.setups, _families(experiment)
    sizes: dict[CellSetup, RunSize] = {}
    jobs: dict[_Job, list[Cell]] = collections.defaultdict(list)
    fewest_runs = min(tile_size or 1, run_count(grid))  # in a tile
    for cell, its_spans in missing.items():
        if (setup := setups[cell]) not in sizes:
            sizes[setup] = run_size(setup, grid[cell].recipe, hardware)
            _refuse_if_too_large(cell, sizes[setup], fewest_runs, hardware)
        alone = _is_always_serial(hardware, sizes[setup])  # then a batch in common gains nothing
        family = _Family(first=id(setup.policy)) if alone else family_of[cell]
        for seeds in its_spans:
            jobs[_Job(family=family, env=cell.env, horizon=cell.horizon, seeds=seeds)].append(cell)

    # Shapes follow the seeds that are wanted, and not those missing, so a resumed sweep keeps them.
    wanted = {job: spans.count(grid[cells[0]].seeds) for job, cells in jobs.items()}
    widest: collections.Counter[_Family] = collections.Counter()
    costs = {}
    for job, cells in jobs.items():
        widest[job.family] = max(widest[job.family], len(cells) * wanted[job])
        costs[job] = len(cells) * len(job.seeds) * sizes[setups[cells[0]]].cost()
    workers = _workers_for_each(costs, hardware)

    tiles, sweep_id = [], uuid.uuid4().hex
    for job, cells in jobs.items():
        run, its_workers, its_widest = sizes[setups[cells[0]]], workers[job], widest[job.family]
        shape = batch_shape(
            hardware, run, len(cells), wanted[job], tile_size, its_workers, its_widest
        )
        runs_per_tile = tile_size or _runs_per_tile(run, len(cells) * len(job.seeds), hardware)
        tiles += [
            Tile(
                cells=some_cells,
                seeds=some_seeds,
                setups=tuple(setups[cell] for cell in some_cells),
                recipe=grid[some_cells[0]].recipe,
                trust=trust,
                varied=job.family.varied,
                measures=experiment.measures,
                settings=settings.current(),
                sweep_id=sweep_id,
                device=hardware.choice,
                shape=shape,
                state_bytes=shape.runs * run.state_bytes,
                cost=len(some_cells) * len(some_seeds) * run.cost(shape.serial),
            )
            for some_cells, some_seeds in _cut(cells, job.seeds, shape, runs_per_tile)
        ]
    # One tile of each family comes first, so that threads compile different programs at once. The
    # longest follow, so that no thread is left with a long one at the end.
    tiles.sort(key=lambda tile: tile.cost, reverse=True)
    leading = list({family_of[tile.cells[0]]: tile for tile in reversed(tiles)}.values())
    return leading + [tile for tile in tiles if tile not in leading]


def _refuse_if_too_large(cell: Cell, run: RunSize, runs: int, hardware: Hardware) -> None:
    if (needed := _STATE_COPIES * run.state_bytes * runs) > hardware.memory:
        raise ValueError(
            f"{cell.policy} at horizon {run.horizon:,} needs {needed / 1e9:,.1f} GB of state for a "
            f"tile of {runs:,}, and there are {hardware.memory / 1e9:,.1f} GB of memory"
        )


def _workers_for_each(costs: dict[_Job, int], hardware: Hardware) -> dict[_Job, int]:
    """Count the workers that each job is to keep busy. Spare accelerators help the longest jobs."""
    if not forms.accelerated_on(hardware.platform):
        return dict.fromkeys(costs, divide_up(hardware.workers, len(costs)))
    workers = dict.fromkeys(costs, 1)
    for _ in range(hardware.devices - len(costs)):
        workers[max(costs, key=lambda job: costs[job] / workers[job])] += 1
    return workers


def _runs_per_tile(run: RunSize, runs: int, hardware: Hardware) -> int:
    """Size tiles so that each worker gets several, and none is needlessly small."""
    per_worker = runs // hardware.workers
    worthwhile = min(per_worker, _TILE_COST // 16 // run.cost())
    return min(_TILE_COST // run.cost(), _TILE_RUNS, max(per_worker // 8, worthwhile))


def _cut(
    cells: list[Cell], seeds: range, shape: Shape, runs_per_tile: int
) -> Iterator[tuple[tuple[Cell, ...], range]]:
    """Cut a job into rectangles of cells by seeds, each of one or more whole batches."""
    runs_per_group = shape.lanes * max(1, runs_per_tile // shape.runs)
    cells_per_group = max(1, runs_per_group // len(seeds))
    height, width = shape.groups * cells_per_group, runs_per_group // cells_per_group
    for top in range(0, len(cells), height):
        for left in range(0, len(seeds), width):
            yield tuple(cells[top : top + height]), seeds[left : left + width]


def threads(tiles: list[Tile], hardware: Hardware) -> int:
    """Count the tiles that can run here at once. Threads on a CPU share its memory."""
    if hardware.platform != "cpu":
        return hardware.workers
    largest = max(tile.state_bytes for tile in tiles)
    return max(1, int(min(hardware.workers, machine.memory() / (_STATE_COPIES * largest))))


def _families(experiment: Experiment) -> dict[Cell, _Family]:
    """Find the family of each cell's policy."""
    alike: dict[Any, list[Cell]] = collections.defaultdict(list)
    leaves_of: dict[Cell, list[np.ndarray]] = {}
    for cells in grouped(experiment.grid, by=lambda x: id(experiment.setups[x].policy)).values():
        leaves, structure = jax.tree.flatten(with_array_leaves(experiment.setups[cells[0]].policy))
        kinds = tuple((x.shape, x.dtype, x.size > _LARGEST_VARIED and x.tobytes()) for x in leaves)
        alike[structure, kinds] += cells
        leaves_of |= dict.fromkeys(cells, leaves)

    family_of = {}
    for cells in alike.values():
        first = experiment.setups[cells[0]]
        family = _Family(first=id(first.policy), varied=_varied(cells, leaves_of))
        together = not family.varied or _can_vary(first, experiment.grid[cells[0]].recipe, family)
        for cell in cells:
            family_of[cell] = family if together else _Family(id(experiment.setups[cell].policy))
    return family_of


def _varied(cells: list[Cell], leaves_of: dict[Cell, list[np.ndarray]]) -> tuple[int, ...]:
    """Find the leaves that differ between cells of one batch: of one environment and horizon."""
    places = set()
    for together in grouped(cells, by=lambda cell: (cell.env, cell.horizon)).values():
        distinct = {id(leaves_of[cell]): leaves_of[cell] for cell in together}
        for place, values in enumerate(zip(*distinct.values(), strict=True)):
            if len({value.tobytes() for value in values}) > 1:
                places.add(place)
    return tuple(sorted(places))


def _can_vary(setup: CellSetup, recipe: Recipe, family: _Family) -> bool:
    """Tell whether `vmap` accepts the family's varied parameters, which a callback may not."""
    if not recipe.policy.stamp:
        return True
    policy, env = with_array_leaves(setup.policy), with_array_leaves(setup.env)
    horizon = setup.horizon
    two_by_two = np.zeros((2, 2), int)
    batch = Batch(
        policy=stack([policy], family.varied)(two_by_two),
        env=env,
        rho=two_by_two.astype(recipe.dtype),
        keys=jax.eval_shape(draws.as_key, np.zeros((2, 2), np.uint32)),
    )
    segment = Segment(horizon=np.int32(horizon), done=np.int32(0), stops=np.zeros(1, np.int32))
    try:
        with stamps.running(*recipe.stamps.values()):
            state = start_batch.eval_shape(batch, prepare_horizon(policy, horizon))
            advance_batch.eval_shape(batch, state, segment, serial=False)
    except Exception:  # if the fault is not `vmap`'s, the run itself will show it
        return False
    return True


def _is_always_serial(hardware: Hardware, run: RunSize) -> bool:
    """Tell whether runs go one by one, as a CPU is slow to index another slot for each run."""
    return run.slots > 1 and not forms.accelerated_on(hardware.platform)


def batch_shape(
    hardware: Hardware,
    run: RunSize,
    cells: int,
    seeds: int,
    tile_size: int | None = None,
    workers: int = 1,
    widest: int = 0,
) -> Shape:
    """Choose the shape for a job of `cells` × `seeds` runs, to keep so many `workers` busy.

    `widest` is the most runs that the job's family has at any horizon. All its horizons then get
    the same shape, and share its compilation.
    """
    if _is_always_serial(hardware, run):
        return _serial_shape(run, cells * seeds, tile_size)
    if tile_size is None and not forms.accelerated_on(hardware.platform):
        return _cpu_shape(run, cells, seeds, max(widest, cells * seeds), workers)
    return _wide_shape(_runs_that_fit(run, hardware), cells, seeds, workers, tile_size)


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    return divide_up(total, divide_up(total, most))


def _serial_shape(run: RunSize, runs: int, tile_size: int | None) -> Shape:
    # Short runs go several to a call, to spread its overhead, if there are enough to fill calls.
    many = run.horizon < _LONG_RUN and runs >= 8 * _SERIAL_RUNS
    most = min(_SERIAL_RUNS, tile_size or _SERIAL_RUNS, _CPU_BYTES // run.state_bytes)
    return Shape(groups=1, lanes=max(1, most) if many else 1, serial=True)


def _cpu_shape(run: RunSize, cells: int, seeds: int, widest: int, workers: int) -> Shape:
    if widest <= _FEW_RUNS * workers:
        return Shape(groups=1, lanes=1, serial=True)
    if run.state_bytes > _LARGE_STATE:
        runs_that_fit = max(1, _CPU_BYTES // run.state_bytes)
        return Shape(groups=1, lanes=min(runs_that_fit, NARROW_LANES, cells * seeds))

    # Groups share their noise, so take as many as leave a batch for every worker.
    cells_per_group = max(1, _CPU_LANES // seeds)
    groups_in_all = divide_up(cells, cells_per_group)
    per_worker = groups_in_all * divide_up(seeds, _CPU_LANES) // workers
    groups = _even_share(groups_in_all, min(max(1, per_worker), _CPU_GROUPS))
    # Two or three groups of few seeds would not repay the compilation of one more shape.
    if groups > (1 if cells_per_group == 1 else 3):
        return Shape(groups=groups, lanes=_CPU_LANES)
    if widest <= 3 * NARROW_LANES:  # four narrow batches are no faster than two of the usual width
        return Shape(groups=1, lanes=NARROW_LANES)
    return Shape(groups=1, lanes=_CPU_LANES * (4 if seeds >= 2048 else 2 if seeds >= 256 else 1))


def _runs_that_fit(run: RunSize, hardware: Hardware) -> int:
    """Count the runs that an accelerator has room for in one batch."""
    room = hardware.memory / _STATE_COPIES
    if hardware.is_shared or math.isinf(room):
        room = min(room, _SAFE_BYTES)
    return int(room // run.state_bytes)


def _wide_shape(fitting: int, cells: int, seeds: int, devices: int, tile_size: int | None) -> Shape:
    if seeds < _CPU_LANES:  # too few to split, so the devices share out the cells
        per_device = divide_up(cells, devices) * seeds
    else:
        per_device = cells * divide_up(seeds, devices)
    most = tile_size or max(1, min(_WIDE_RUNS, fitting, per_device))
    groups = _even_share(cells, max(1, most // min(seeds, _CPU_LANES)))
    lanes = most // groups
    return Shape(groups=groups, lanes=min(seeds, lanes) if tile_size else _even_share(seeds, lanes))
