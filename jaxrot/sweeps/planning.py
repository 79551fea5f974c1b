"""Cut the missing runs of a sweep into tiles that suit the policy's state and the back end."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from jaxrot.backend import forms, machine
from jaxrot.engine import compilation, loops, on_host
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.results.grid import Cell, Experiment
from jaxrot.sweeps import families
from jaxrot.sweeps.devices import Choice, Hardware
from jaxrot.sweeps.tiles import Shape, Tile

_CPU_LANES = 64  # LLVM vectorises a loop this long, and unrolls a shorter one into scalar code
_CPU_GROUPS = 8  # so that the batch's state stays in the fastest cache
_CPU_BYTES = 2**28
_FEW_RUNS = 4 if compilation.ONE_KERNEL else 1  # one by one, so many still beat a narrow batch
_WIDE_RUNS, _WIDE_BYTES = 2**17, 2**30
_SERIAL_RUNS, _LONG_RUN = 16, 2**19
_TILE_COST = 2 * 10**8  # about a second of work, which a crash may lose
_TILE_RUNS = 2**16
_SERIAL_COST = 25  # one pull of a serial run takes about as long as this many vectorised ones
_STATE_COPIES = 3  # a call holds the old state, the new one, and at worst a working copy


@dataclasses.dataclass(frozen=True)
class RunSize:
    """How long and how large one run is."""

    horizon: int
    slots: int
    state_bytes: int


def run_size(
    experiment: Experiment, label: str, horizon: int, hardware: Hardware, tile_size: int | None
) -> RunSize:
    """Size one run's state without making it, and refuse one that cannot fit."""
    policy = experiment.policies[label]
    parts = with_array_leaves(policy), with_array_leaves(experiment.env)
    program = experiment.program(label, horizon)
    with forms.using(forms.accelerated_on(hardware.platform)), program.starting():
        size = on_host.state_bytes(on_host.trace_start(*parts, horizon))
    runs = min(tile_size or 1, sum(entry.seeds for entry in experiment.grid.values()))
    if (needed := _STATE_COPIES * size * runs) > hardware.memory:
        raise ValueError(
            f"{label} at horizon {horizon:,} needs {needed / 1e9:,.1f} GB of state for a tile of "
            f"{runs:,}, and there are {hardware.memory / 1e9:,.1f} GB of memory"
        )
    return RunSize(horizon, policy._padded_slots(horizon), size)


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    return -(-total // -(-total // most))


def _serial_shape(run: RunSize, runs: int, tile_size: int | None) -> Shape:
    # Short runs go several to a call, to spread its overhead, if there are enough to fill calls.
    many = run.horizon < _LONG_RUN and runs >= 8 * _SERIAL_RUNS
    most = min(_SERIAL_RUNS, tile_size or _SERIAL_RUNS, _CPU_BYTES // run.state_bytes)
    return Shape(1, max(1, most) if many else 1, serial=True)


def _cpu_shape(run: RunSize, cells: int, seeds: int, widest: int, workers: int) -> Shape:
    if widest <= _FEW_RUNS * workers:
        return Shape(1, 1, serial=True)
    most = max(1, _CPU_BYTES // run.state_bytes)
    if most < _CPU_LANES * _CPU_GROUPS:
        return Shape(1, min(most, _CPU_LANES, cells * seeds))
    # Groups share their noise, so take as many as leave a batch for every worker.
    cells_per_group = max(1, _CPU_LANES // seeds)
    in_all = -(-cells // cells_per_group)
    per_worker = in_all * -(-seeds // _CPU_LANES) // workers
    groups = _even_share(in_all, min(max(1, per_worker), _CPU_GROUPS))
    # Each new shape must be compiled, which two or three groups of few seeds would not repay.
    if groups > (1 if cells_per_group == 1 else 3):
        return Shape(groups, _CPU_LANES)
    if widest <= 3 * compilation.NARROW:  # four are no faster than two of the usual width
        return Shape(1, compilation.NARROW)
    return Shape(1, _CPU_LANES * (4 if seeds >= 2048 else 2 if seeds >= 256 else 1))


def _wide_shape(run: RunSize, cells: int, seeds: int, devices: int, tile_size: int | None) -> Shape:
    share = -(-cells // devices) * seeds if seeds < _CPU_LANES else cells * -(-seeds // devices)
    most = tile_size or max(1, min(_WIDE_RUNS, _WIDE_BYTES // run.state_bytes, share))
    groups = _even_share(cells, max(1, most // min(seeds, _CPU_LANES)))
    lanes = most // groups
    return Shape(groups, min(seeds, lanes) if tile_size else _even_share(seeds, lanes))


def _always_serial(hardware: Hardware, run: RunSize) -> bool:
    """Gathers and scatters are slow on CPUs."""
    return run.slots > 1 and not forms.accelerated_on(hardware.platform)


def batch_shape(
    hardware: Hardware,
    run: RunSize,
    cells: int,
    seeds: int,
    tile_size: int | None,
    jobs: int = 1,
    widest: int = 0,
) -> Shape:
    """The shape to compile for one of a sweep's `jobs`. Few distinct ones arise.

    `widest` is the most runs that its family has at any horizon, so that all share a small shape.
    """
    if _always_serial(hardware, run):
        return _serial_shape(run, cells * seeds, tile_size)
    if tile_size is None and not forms.accelerated_on(hardware.platform):
        workers = -(-hardware.workers // jobs)
        return _cpu_shape(run, cells, seeds, max(widest, cells * seeds), workers)
    return _wide_shape(run, cells, seeds, hardware.devices, tile_size)


def cost(tile: Tile) -> int:
    """A rough measure of a tile's time, for ordering tiles and for the time left."""
    run_cost = _run_cost(tile.horizon, tile.policy._padded_slots(tile.horizon))
    return len(tile.cells) * len(tile.seeds) * run_cost


def threads(tiles: list[Tile], sizes: Mapping[tuple[str, int], RunSize], hardware: Hardware) -> int:
    """How many of these tiles can run here at once. Threads on a CPU share its memory."""
    if hardware.platform != "cpu":
        return hardware.workers
    largest = max(t.shape.runs * sizes[t.cells[0][:2]].state_bytes for t in tiles)
    return max(1, int(min(hardware.workers, machine.memory() / (_STATE_COPIES * largest))))


def _run_cost(horizon: int, slots: int) -> int:
    return max(horizon, loops.CHUNK) * (_SERIAL_COST if slots > 1 else 1)


def _cut_into_tiles(
    run: RunSize, shape: Shape, cells: list[Cell], seeds: range, workers: int, tile_size: int | None
) -> Iterator[tuple[tuple[Cell, ...], range]]:
    # Several tiles for each worker, so that all end together, but none too small to be worth it.
    share, run_cost = len(cells) * len(seeds) // workers, _run_cost(run.horizon, run.slots)
    worthwhile = min(share, _TILE_COST // 16 // run_cost)
    runs = min(_TILE_COST // run_cost, _TILE_RUNS, max(share // 8, worthwhile))
    per_group = shape.lanes * max(1, (tile_size or runs) // shape.runs)
    cells_per_group = max(1, per_group // len(seeds))
    rows, width = shape.groups * cells_per_group, per_group // cells_per_group
    for i in range(0, len(cells), rows):
        for j in range(0, len(seeds), width):
            yield tuple(cells[i : i + rows]), seeds[j : j + width]


def plan(
    experiment: Experiment,
    sizes: Mapping[tuple[str, int], RunSize],
    missing: Mapping[Cell, list[range]],
    device: Choice,
    hardware: Hardware,
    tile_size: int | None,
) -> list[Tile]:
    """Tiles that cover exactly the missing seeds, in a good order to run them."""
    family_of = families.by_label(experiment)
    jobs = collections.defaultdict(list)
    for cell, gaps in missing.items():
        # Serial runs gain nothing from a batch in common.
        serial = _always_serial(hardware, sizes[cell[:2]])
        family = families.Family(cell.policy) if serial else family_of[cell.policy]
        for seeds in gaps:
            jobs[family, cell.horizon, seeds].append(cell)

    widest: collections.Counter[families.Family] = collections.Counter()
    for (family, _, _), cells in jobs.items():
        widest[family] = max(widest[family], len(cells) * experiment.grid[cells[0]].seeds)

    tiles, key = [], np.array(experiment.key, np.uint32)
    for (family, _, seeds), cells in jobs.items():
        run, wanted = sizes[cells[0][:2]], experiment.grid[cells[0]].seeds
        shape = batch_shape(hardware, run, len(cells), wanted, tile_size, len(jobs), widest[family])
        fixed = family.varied, experiment.env, key, experiment.dtype, experiment.settings
        pieces = _cut_into_tiles(run, shape, cells, seeds, hardware.workers, tile_size)
        for some_cells, some_seeds in pieces:
            policies = {cell.policy: experiment.policies[cell.policy] for cell in some_cells}
            tiles.append(Tile(policies, *fixed, some_cells, some_seeds, shape, device))

    # One tile of each family leads, so that threads compile different programs at the same time.
    # The longest follow, so that no thread is left with one at the end.
    tiles.sort(key=cost, reverse=True)
    leading = list({family_of[tile.cells[0].policy]: tile for tile in reversed(tiles)}.values())
    return leading + [tile for tile in tiles if tile not in leading]
