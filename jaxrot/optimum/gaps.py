"""The gap between a fresh arm's mean and the best, and its law in a reservoir."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrot.backend.jax_releases import is_traced
from jaxrot.mean_checks import check_best
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.reservoirs import Empirical, Reservoir, Uniform

# Cells of (0, 1) that narrow towards its ends, as far as a run's draws go.
_LOWER_EDGES = np.append(0, np.geomspace(2**-23, 0.5, 2048))
_EDGES = np.append(_LOWER_EDGES, 1 - _LOWER_EDGES[-2::-1])
_MIDDLES, _WIDTHS = (_EDGES[:-1] + _EDGES[1:]) / 2, np.diff(_EDGES)
# Where merged gaps are cut apart, in rank and in size. Small gaps matter most.
_CUTS = np.geomspace(2**-24, 1, 256, endpoint=False)


class Sample(NamedTuple):
    """A reservoir's gaps, in any order and of any number."""

    gaps: Any
    weights: Any  # in proportion to their shares of all arms
    best: Any


def sample(reservoir: Reservoir) -> Sample | None:
    """None for the uniform reservoir, which has a closed form. Its parameters may be traced.

    It is small whatever the reservoir: with a large argument, JAX's callbacks can deadlock.
    """
    if type(reservoir) is Uniform:
        return None
    arrays = jax.tree.map(jnp.asarray, with_array_leaves(reservoir))
    best = arrays.best()

    def gap(u: jax.Array) -> jax.Array:
        return jnp.asarray(best - arrays.quantile(u), float)

    # A user's quantile may refuse `vmap`.
    gaps = lax.map(gap, jnp.asarray(_MIDDLES, float))
    return Sample(gaps=gaps, weights=_WIDTHS, best=best)


@dataclasses.dataclass(frozen=True)
class Gaps:
    """At most 513 gaps, in rising order, and the share of arms that has each."""

    values: tuple[float, ...]
    shares: tuple[float, ...]
    best: float = 1.0  # read only for Bernoulli rewards, so older saved gaps can do without it

    @classmethod
    def of(cls, reservoir: Reservoir) -> "Gaps":
        """The law in this reservoir."""
        if any(map(is_traced, jax.tree.leaves(reservoir))):
            raise TypeError(
                f"the optimum needs the parameters of {reservoir.name} as numbers, not traced"
            )
        check_best(reservoir)
        if type(reservoir) is Empirical:
            best = reservoir.best()
            return cls.merged(Sample(gaps=best - reservoir.means, weights=1, best=best))
        with jax.ensure_compile_time_eval():
            found = sample(reservoir)
        return UNIFORM if found is None else cls.merged(found)

    @classmethod
    def merged(cls, found: Sample) -> "Gaps":
        """Gaps within 7% of each other, in size and in rank, are replaced by their mean."""
        gaps, weights = np.broadcast_arrays(
            np.asarray(found.gaps, float), np.asarray(found.weights, float)
        )
        if not np.isfinite(gaps).all():
            raise ValueError("the reservoir has a mean or a best() that is not finite")
        order = np.argsort(gaps)
        gaps, weights = gaps[order], weights[order] / weights.sum()
        excess = gaps - gaps[0]
        groups = _CUTS.searchsorted(np.cumsum(weights)) + (_CUTS * excess[-1]).searchsorted(excess)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        shares = np.add.reduceat(weights, starts)
        values = gaps[0] + np.add.reduceat(weights * excess, starts) / shares
        return cls(
            values=tuple(values.tolist()), shares=tuple(shares.tolist()), best=float(found.best)
        )

    @property
    def excess(self) -> np.ndarray:
        """Each gap, less the least."""
        return np.array(self.values) - self.values[0]

    @property
    def mean(self) -> float:
        return float(np.dot(self.values, self.shares))

    @property
    def mean_excess(self) -> float:
        return float(self.excess @ self.shares)

    def kinds(self, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Group the gaps into kinds of arm, for a λ near `rate`. Return their excess and shares.

        Arms whose excess is under half of `rate` are clearly worth keeping, so they are merged into
        kinds `rate`/100 wide. Each larger gap is a kind of its own: near λ, a small difference
        decides whether an arm is kept.
        """
        width = rate / 100
        merged = np.where(self.excess < rate / 2, self.excess // width * width, self.excess)
        _, kind = np.unique(merged, return_inverse=True)
        shares = np.bincount(kind, self.shares)
        return np.bincount(kind, self.excess * self.shares) / shares, shares


UNIFORM = Gaps.merged(Sample(gaps=_MIDDLES, weights=_WIDTHS, best=1))
