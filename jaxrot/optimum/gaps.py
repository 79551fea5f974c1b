"""The gap between a fresh arm's mean and the best: its law in a reservoir, and its posterior."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrot.backend.jax_releases import is_traced
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.reservoirs import Empirical, Reservoir, Uniform

# Cells of (0, 1) that narrow towards its ends, as far as a run's draws go.
_LOWER_EDGES = np.append(0, np.geomspace(2**-23, 0.5, 2048))
_EDGES = np.append(_LOWER_EDGES, 1 - _LOWER_EDGES[-2::-1])
_MIDDLES, _WIDTHS = (_EDGES[:-1] + _EDGES[1:]) / 2, np.diff(_EDGES)
# Where merged gaps are cut apart, in rank and in size. Small gaps matter most.
_CUTS = np.geomspace(2**-24, 1, 256, endpoint=False)

Sample = tuple[Any, Any]  # gaps, and weights in proportion to their shares of all arms


def sample(reservoir: Reservoir) -> Sample | None:
    """None for the uniform reservoir, which has a closed form. Its parameters may be traced.

    It is small whatever the reservoir: with a large argument, JAX's callbacks can deadlock.
    """
    if type(reservoir) is Uniform:
        return None
    arrays = jax.tree.map(jnp.asarray, with_array_leaves(reservoir))

    def gap(u: jax.Array) -> jax.Array:
        return jnp.asarray(arrays.best() - arrays.quantile(u), float)

    # A user's quantile may refuse `vmap`.
    return lax.map(gap, jnp.asarray(_MIDDLES, float)), _WIDTHS


@dataclasses.dataclass(frozen=True)
class Gaps:
    """At most 513 gaps, in rising order, and the share of arms that has each."""

    values: tuple[float, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, reservoir: Reservoir) -> "Gaps":
        """The law in this reservoir."""
        if any(map(is_traced, jax.tree.leaves(reservoir))):
            raise TypeError(f"λ* needs the parameters of {reservoir.name} as numbers, not traced")
        if type(reservoir) is Empirical:
            return cls.merged((reservoir.best() - reservoir.means, 1))
        with jax.ensure_compile_time_eval():
            found = sample(reservoir)
        return UNIFORM if found is None else cls.merged(found)

    @classmethod
    def merged(cls, found: Sample) -> "Gaps":
        """Gaps within 7% of each other, in size and in rank, are replaced by their mean."""
        gaps, weights = np.broadcast_arrays(*(np.asarray(x, float) for x in found))
        if not np.isfinite(gaps).all():
            raise ValueError("the reservoir has a mean or a best() that is not finite")
        order = np.argsort(gaps)
        gaps, weights = gaps[order], weights[order] / weights.sum()
        excess = gaps - gaps[0]
        groups = _CUTS.searchsorted(np.cumsum(weights)) + (_CUTS * excess[-1]).searchsorted(excess)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        shares = np.add.reduceat(weights, starts)
        values = gaps[0] + np.add.reduceat(weights * excess, starts) / shares
        return cls(values=tuple(values.tolist()), shares=tuple(shares.tolist()))

    @property
    def excess(self) -> np.ndarray:
        """Each gap, less the least."""
        return np.array(self.values) - self.values[0]

    @property
    def mean(self) -> float:
        return float(np.dot(self.values, self.shares))


UNIFORM = Gaps.merged((_MIDDLES, _WIDTHS))


class Prior(NamedTuple):
    """The gap above the least one, in units of the noise. Without `values`, uniform on [0, 1]."""

    mean: float = 0.5
    top: float = 1.0
    values: np.ndarray | None = None
    log_shares: np.ndarray | None = None

    @classmethod
    def of(cls, gaps: Gaps, scale: float, hopeless: float) -> Self:
        """An arm past `hopeless` is left after one pull, so how far past counts only in `mean`."""
        values = gaps.excess / scale
        near = np.minimum(values, hopeless)
        return cls(
            mean=float(values @ gaps.shares),
            top=near.max(),
            values=near,
            log_shares=np.log(gaps.shares),
        )

    def posterior(self, n: int, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E[g | n, d], and the logarithm of E exp(gd - ng²/2), up to a constant."""
        if self.values is None:
            return _truncated_normal(n, d)
        exponents = d[:, None] * self.values + (self.log_shares - n * self.values**2 / 2)
        largest = exponents.max(axis=1)
        # Underflow is slow.
        weights = np.exp(np.maximum(exponents - largest[:, None], -100))
        total = weights.sum(axis=1)
        return np.einsum("ij,j->i", weights, self.values) / total, largest + np.log(total)


def _truncated_normal(n: int, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The uniform prior's posterior is normal with mean d/n and variance 1/n, cut to [0, 1]."""
    from scipy.special import ndtr  # slow to load

    a, b = -d / math.sqrt(n), (n - d) / math.sqrt(n)
    mass = np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))
    shift = (np.exp(-a * a / 2) - np.exp(-b * b / 2)) / (math.sqrt(2 * math.pi * n) * mass)
    return d / n + shift, a * a / 2 + np.log(mass)
