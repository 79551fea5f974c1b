"""Cut the missing runs of a sweep into tiles that suit the policy's state and the back end."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxrot import engine, machine
from jaxrot.grid import Cell, Experiment
from jaxrot.part import with_arrays
from jaxrot.tiles import Shape, Tile, takes_turns

_CPU_LANES = 64  # LLVM vectorises a loop this long, and unrolls a shorter one into scalar code
_CPU_GROUPS = 8  # so that the batch's state stays in the fastest cache
_CPU_BYTES = 2**28
_WIDE_RUNS, _WIDE_BYTES = 2**17, 2**30
_TURNS, _LONG_RUN = 16, 2**19
_TILE_COST = 2 * 10**8  # about a second of work, which a crash may lose
_TILE_RUNS = 2**16
_TURN_COST = 25  # a pull that takes turns costs about this many pulls side by side
_STATE_COPIES = 3  # a call holds the old state, the new one, and at worst a working copy


@dataclasses.dataclass(frozen=True)
class Needs:
    """What one run takes."""

    horizon: int
    slots: int
    state_bytes: int


def needs(experiment: Experiment, label: str, horizon: int, tile_size: int | None) -> Needs:
    """Size one run's state without making it, and refuse one that cannot fit."""
    policy = experiment.policies[label]
    key = jax.eval_shape(functools.partial(jax.random.key, 0, impl="threefry2x32"))
    state = engine.start.eval_shape(with_arrays(policy), with_arrays(experiment.env), key, horizon)
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    runs = min(tile_size or 1, sum(entry.seeds for entry in experiment.grid.values()))
    if (needed := _STATE_COPIES * size * runs) > machine.device_memory():
        raise ValueError(
            f"{label} at horizon {horizon:,} needs {needed / 1e9:,.1f} GB of state for a tile of "
            f"{runs:,}, and there are {machine.device_memory() / 1e9:,.1f} GB of memory"
        )
    return Needs(horizon, policy.slots(horizon), size)


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    return -(-total // -(-total // most))


def batch_shape(backend: str, run: Needs, rhos: int, seeds: int, tile_size: int | None) -> Shape:
    """The shape to compile. Few distinct ones arise, since each costs a compilation."""
    if takes_turns(backend, run.slots):
        # A few runs in each call hide its cost, if there are enough to fill the calls.
        many = run.horizon < _LONG_RUN and rhos * seeds >= 8 * _TURNS
        most = min(_TURNS, tile_size or _TURNS, _CPU_BYTES // run.state_bytes)
        return Shape(1, max(1, most) if many else 1)
    if tile_size is None and backend == "cpu":
        most = max(1, _CPU_BYTES // run.state_bytes)
        if most < _CPU_LANES * _CPU_GROUPS:
            return Shape(1, min(most, _CPU_LANES, rhos * seeds))
        if rhos > 1 and seeds > _CPU_LANES // 2:
            return Shape(_even_share(rhos, _CPU_GROUPS), _CPU_LANES)
        return Shape(1, _CPU_LANES * (4 if seeds >= 2048 else 2 if seeds >= 256 else 1))
    share = -(-rhos * seeds // jax.local_device_count())
    most = tile_size or max(1, min(_WIDE_RUNS, _WIDE_BYTES // run.state_bytes, share))
    groups = _even_share(rhos, max(1, min(most // _CPU_LANES, 64)))
    lanes = most // groups
    return Shape(groups, min(seeds, lanes) if tile_size else _even_share(seeds, lanes))


def cost(tile: Tile) -> int:
    """A rough measure of a tile's time, for ordering tiles and for the time left."""
    return (
        len(tile.rhos) * len(tile.seeds) * _run_cost(tile.horizon, tile.policy.slots(tile.horizon))
    )


def threads(tiles: list[Tile], sizes: Mapping[tuple[str, int], Needs]) -> int:
    """How many of these tiles can run here at once. Threads on a CPU share its memory."""
    if jax.default_backend() != "cpu":
        return machine.workers()
    largest = max(math.prod(t.shape) * sizes[t.label, t.horizon].state_bytes for t in tiles)
    return max(1, int(min(machine.workers(), machine.memory() / (_STATE_COPIES * largest))))


def _run_cost(horizon: int, slots: int) -> int:
    return max(horizon, engine.CHUNK) * (_TURN_COST if slots > 1 else 1)


def _cut(
    run: Needs, shape: Shape, rhos: list[float], seeds: range, tile_size: int | None
) -> Iterator[tuple[tuple[float, ...], range]]:
    batch = shape.groups * shape.lanes
    # Several tiles for each worker, so that all end together, but none too small to be worth it.
    share, run_cost = len(rhos) * len(seeds) // machine.workers(), _run_cost(run.horizon, run.slots)
    worthwhile = min(share, _TILE_COST // 16 // run_cost)
    runs = min(_TILE_COST // run_cost, _TILE_RUNS, max(share // 8, worthwhile))
    runs = batch * max(1, (tile_size or runs) // batch)
    rows = shape.groups if shape.groups > 1 else max(1, runs // len(seeds))
    width = runs // rows
    for i in range(0, len(rhos), rows):
        for j in range(0, len(seeds), width):
            yield tuple(rhos[i : i + rows]), seeds[j : j + width]


def plan(
    experiment: Experiment,
    sizes: Mapping[tuple[str, int], Needs],
    missing: Mapping[Cell, list[range]],
    tile_size: int | None,
) -> list[Tile]:
    """Tiles that cover exactly the missing seeds, in a good order to run them."""
    alike = collections.defaultdict(list)
    for cell, gaps in missing.items():
        for seeds in gaps:
            alike[cell.policy, cell.horizon, seeds].append(cell.rho)

    tiles, key = [], np.array(experiment.key, np.uint32)
    for (label, horizon, seeds), rhos in alike.items():
        run, policy = sizes[label, horizon], experiment.policies[label]
        wanted = experiment.grid[Cell(label, horizon, rhos[0])].seeds
        shape = batch_shape(jax.default_backend(), run, len(rhos), wanted, tile_size)
        fixed = label, policy, experiment.env, key, experiment.dtype, horizon
        tiles += [Tile(*fixed, *part, shape) for part in _cut(run, shape, rhos, seeds, tile_size)]

    # One tile of each policy leads, so that threads compile different programs at the same time.
    # The longest follow, so that no thread is left with one at the end.
    tiles.sort(key=cost, reverse=True)
    leading = list({tile.label: tile for tile in reversed(tiles)}.values())
    return leading + [tile for tile in tiles if tile not in leading]
