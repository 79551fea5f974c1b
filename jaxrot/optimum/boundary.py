"""The optimal stopping boundary, as a table that a run can read at every step.

It has an entry for every n up to 32, and then 16 in each doubling of n: the leading bits of n as
a float32. The boundary b(n) rises by about λ with each pull, so a table of it would be a steep
staircase. This one holds b(n) - λn, which changes little within an entry.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.backend import forms, machine
from jaxrot.backend.draws import CHUNK
from jaxrot.backend.indexing import read_row
from jaxrot.backend.jax_releases import is_traced
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import UNIFORM, Gaps, Sample

_DROPPED_BITS = 19
_FIRST = int(np.float32(1).view(np.int32)) >> _DROPPED_BITS
_ENTRIES = 31 * 16


class Table(NamedTuple):
    """Leave an arm if d - `rate`·n is above the entry for its n pulls."""

    entries: Any
    rate: Any


def _entry(n: Any) -> Any:
    return (n.astype(np.float32).view(np.int32) >> _DROPPED_BITS) - _FIRST


def _laws(sample: Sample | None) -> np.ndarray:
    """An array of `Gaps`, with the batch's axes. Most runs of a batch have the same."""
    if sample is None:
        return np.array(UNIFORM, object)
    gaps, weights, best = np.broadcast_arrays(
        np.asarray(sample.gaps), np.asarray(sample.weights), np.asarray(sample.best)[..., None]
    )
    laws, known = np.empty(gaps.shape[:-1], object), {}
    for run in np.ndindex(laws.shape):
        its_own = Sample(gaps=gaps[run], weights=weights[run], best=best[run][0])
        if (key := (its_own.gaps.tobytes(), its_own.best)) not in known:
            known[key] = Gaps.merged(its_own)
        laws[run] = known[key]
    return laws


def _middles(horizon: float) -> np.ndarray:
    """The middle of each entry's range of n. A range ends at the horizon, if that lies within."""
    edges = ((_FIRST + np.arange(_ENTRIES + 1, dtype=np.int32)) << _DROPPED_BITS).view(np.float32)
    first, last = edges[:-1].astype(float), np.minimum(edges[1:].astype(float) - 1, horizon)
    return np.maximum(first, (first + last) / 2)


def _tabulate(rho: Any, horizon: Any, scale: Any, sample: Sample | None) -> Table:
    """The table of each run of a batch. `scale` is that of Gaussian noise, or None for clicks."""

    @functools.cache
    def table(rho: Any, horizon: Any, gaps: Gaps, scale: Any) -> Table:
        noise = Bernoulli() if scale is None else Gaussian(float(scale))
        solution = stopping.solve(float(rho), float(horizon), gaps, noise)
        n, rate = _middles(horizon), np.float32(solution.rate)
        return Table(entries=solution.at(n) - rate * n, rate=rate)

    runs: Any = np.broadcast(np.asarray(rho), np.asarray(horizon), _laws(sample), np.asarray(scale))
    tables = [table(rho, horizon, gaps, scale) for rho, horizon, gaps, scale in runs]
    return Table(
        entries=np.array([x.entries for x in tables], np.float32).reshape(*runs.shape, _ENTRIES),
        rate=np.array([x.rate for x in tables]).reshape(runs.shape),
    )


def solve(rho: Array, horizon: Any, noise: Gaussian | Bernoulli, sample: Sample | None) -> Table:
    """The table, worked out on the host once for each distinct problem. The horizon may be None."""
    if not machine.has_cpu_backend():
        raise ValueError(
            "optimal_stopping solves for its boundary through JAX's CPU back end: "
            "add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu"
        )
    horizon = math.inf if horizon is None else horizon
    if not (is_traced(rho) or is_traced(horizon)):  # an error within the callback is hard to read
        stopping.check_rho(float(rho), horizon)
    shapes = Table(
        entries=jax.ShapeDtypeStruct((_ENTRIES,), np.float32),
        rate=jax.ShapeDtypeStruct((), np.float32),
    )
    scale = noise.scale if isinstance(noise, Gaussian) else None
    # A boundary only steers decisions. The callback's thread may not be in x64 mode.
    problem = {"rho": rho, "horizon": horizon, "scale": scale, "sample": sample}
    problem = jax.tree.map(lambda x: lax.stop_gradient(jnp.asarray(x, np.float32)), problem)
    return jax.pure_callback(_tabulate, shapes, vmap_method="expand_dims", **problem)


def look_ahead(table: Array, n: Array) -> Array | None:
    """The boundary at each step of a chunk that begins with an arm of `n` pulls. None on a CPU.

    A GPU cannot fuse steps that each gather from the table, so there it is read ahead.
    """
    if not forms.for_accelerator():
        return None
    return jnp.take(table, _entry(n + 1 + jnp.arange(CHUNK, dtype=jnp.int32)), mode="clip")


def at(table: Array, upcoming: Array | None, n: Array, t: Array) -> Array:
    """For an arm whose `n`-th pull was at step `t`. `upcoming` is the chunk's `look_ahead`."""
    if upcoming is None:
        return read_row(table, forms.cpu_barrier(_entry(n)))
    # An arm drawn within the chunk can have reached only a few entries: select among them.
    young, entries = table[0], _entry(np.arange(1, CHUNK + 1))
    for entry, fewer_pulls in zip(*np.unique(entries, return_index=True), strict=True):
        young = lax.select(n > int(fewer_pulls), table[int(entry)], young)
    place = (t - 1) & (CHUNK - 1)
    return jnp.where(n > place + 1, read_row(upcoming, place), young)
