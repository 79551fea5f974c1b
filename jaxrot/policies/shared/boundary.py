"""The optimal stopping boundary, as a table that a run can read at every step.

It has an entry for every n up to 32, and then 16 in each doubling of n: the leading bits of n as
a float32.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.core import forms, machine
from jaxrot.core.draws import CHUNK
from jaxrot.core.indexing import read_row
from jaxrot.policies.shared import stopping

_DROPPED_BITS = 19
_FIRST = int(np.float32(1).view(np.int32)) >> _DROPPED_BITS
_ENTRIES = 17 * 16


def _entry(n: Any) -> Any:
    return (n.astype(np.float32).view(np.int32) >> _DROPPED_BITS) - _FIRST


def _tabulate(rho: Any) -> np.ndarray:
    """The boundary at the middle of each entry's pulls, for an array of ϱ."""
    edges = ((_FIRST + np.arange(_ENTRIES + 1, dtype=np.int32)) << _DROPPED_BITS).view(np.float32)
    middles = np.maximum(edges[:-1], (edges[:-1] + edges[1:] - 1) / 2)
    values, where = np.unique(np.ravel(rho), return_inverse=True)
    solutions = [stopping.solve(value) for value in values.tolist()]
    tables = [np.interp(middles, s.pulls, s.boundary, right=-np.inf) for s in solutions]
    return np.array(tables, np.float32)[where].reshape(*np.shape(rho), _ENTRIES)


def solve(rho: Array) -> Array:
    """The table, worked out on the host once for each distinct ϱ."""
    if not machine.has_cpu_backend():
        raise ValueError(
            "optimal_stopping solves for its boundary through JAX's CPU back end: "
            "add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu"
        )
    shape = jax.ShapeDtypeStruct((_ENTRIES,), np.float32)
    rho = lax.stop_gradient(rho).astype(np.float32)  # a boundary only steers decisions
    return jax.pure_callback(_tabulate, shape, rho, vmap_method="expand_dims")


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
        return read_row(table, _entry(n))
    # An arm drawn within the chunk can have reached only a few entries: select among them.
    young, entries = table[0], _entry(np.arange(1, CHUNK + 1))
    for entry, fewer_pulls in zip(*np.unique(entries, return_index=True), strict=True):
        young = lax.select(n > int(fewer_pulls), table[int(entry)], young)
    place = (t - 1) & (CHUNK - 1)
    return jnp.where(n > place + 1, read_row(upcoming, place), young)
