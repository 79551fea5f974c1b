"""The optimal stopping boundary, as a table that a run can read at every step.

It has an entry for every n up to 32, and then 16 in each doubling of n: the leading bits of n as
a float32.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.backend import forms, machine
from jaxrot.backend.draws import CHUNK
from jaxrot.backend.indexing import read_row
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import UNIFORM, Gaps, Sample

_DROPPED_BITS = 19
_FIRST = int(np.float32(1).view(np.int32)) >> _DROPPED_BITS
_ENTRIES = 31 * 16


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


def _tabulate(rho: Any, scale: Any, sample: Sample | None) -> np.ndarray:
    """For each run of a batch, the boundary at the middle of each entry's pulls.

    `scale` is that of Gaussian noise, or None for Bernoulli rewards.
    """
    edges = ((_FIRST + np.arange(_ENTRIES + 1, dtype=np.int32)) << _DROPPED_BITS).view(np.float32)
    middles = np.maximum(edges[:-1], (edges[:-1] + edges[1:] - 1) / 2)

    @functools.cache
    def table(rho: np.floating, gaps: Gaps, scale: np.floating | None) -> np.ndarray:
        noise = Bernoulli() if scale is None else Gaussian(float(scale))
        solution = stopping.solve(float(rho), gaps, noise)
        return np.interp(middles, solution.pulls, solution.boundary, right=-np.inf)

    runs: Any = np.broadcast(np.asarray(rho), _laws(sample), np.asarray(scale))
    return np.array([table(*run) for run in runs], np.float32).reshape(*runs.shape, _ENTRIES)


def solve(rho: Array, noise: Gaussian | Bernoulli, sample: Sample | None) -> Array:
    """The table, worked out on the host once for each distinct problem."""
    if not machine.has_cpu_backend():
        raise ValueError(
            "optimal_stopping solves for its boundary through JAX's CPU back end: "
            "add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu"
        )
    shape = jax.ShapeDtypeStruct((_ENTRIES,), np.float32)
    scale = noise.scale if isinstance(noise, Gaussian) else None
    # A boundary only steers decisions. The callback's thread may not be in x64 mode.
    problem = jax.tree.map(
        lambda x: lax.stop_gradient(jnp.asarray(x, np.float32)), (rho, scale, sample)
    )
    return jax.pure_callback(_tabulate, shape, *problem, vmap_method="expand_dims")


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
