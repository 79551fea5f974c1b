"""Refuse a reservoir whose means a run would get wrong."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.backend import draws
from jaxrot.backend.jax_releases import is_traced
from jaxrot.noise import Bernoulli, Noise
from jaxrot.parameters.pytrees import is_built_in, with_array_leaves
from jaxrot.reservoirs import ROUNDING, Empirical, Reservoir

_PROBES = np.linspace(draws.LEAST_UNIFORM, 1 - draws.LEAST_UNIFORM, 4097)
_FEWEST_FLOATS = 1000  # between the lowest mean and the highest
_RAREST_CLICKS = 1e-5  # a uniform's 23 bits give this rate to within 1%


class _Means(NamedTuple):
    lowest: float
    highest: float
    best: float


def runs_users_code(reservoir: Reservoir) -> bool:
    """Tell whether checking a reservoir takes a back end. A built-in one's means are known."""
    return not (is_built_in(reservoir.quantile) and is_built_in(reservoir.best))


def check_best(reservoir: Reservoir) -> None:
    """Require a best mean that is finite, and that no mean passes."""
    if means := _means_of(reservoir):
        _check_best(reservoir, means)


def check_means(reservoir: Reservoir, noise: Noise) -> None:
    """Require that too, and means that suit this noise and the present dtype."""
    if means := _means_of(reservoir):
        _check_best(reservoir, means)
        _check_range(reservoir, means, noise)
        _check_spacing(reservoir, means)
        if isinstance(noise, Bernoulli) and 0 < means.best < _RAREST_CLICKS * (1 - ROUNDING):
            raise ValueError(
                f"with bernoulli noise, the best mean must be 0 or at least {_RAREST_CLICKS:g}, "
                f"got {means.best:.6g}: random numbers have 23 bits, in x64 mode too, so rarer "
                "clicks would not come at their rate"
            )


def check_known_range(reservoir: Reservoir, noise: Noise) -> None:
    """Do as much of `check_means` as needs no back end and holds in any dtype."""
    if noise.mean_range and not runs_users_code(reservoir) and (means := _means_of(reservoir)):
        _check_range(reservoir, means, noise)


def _means_of(reservoir: Reservoir) -> _Means | None:
    """None if they are traced."""
    if any(map(is_traced, jax.tree.leaves(reservoir))):
        return None
    if runs_users_code(reservoir):
        means = _probed(reservoir)
        if means and means.lowest == means.highest:  # perhaps only by rounding
            with jax.enable_x64(True):
                return _probed(reservoir)
        return means
    lowest = np.min(reservoir.means) if isinstance(reservoir, Empirical) else 0
    best = np.asarray(reservoir.best()).item()
    return _Means(lowest=float(lowest), highest=best, best=best)


def _probed(reservoir: Reservoir) -> _Means | None:
    def quantile(u: Array) -> Array:
        return jnp.asarray(arrays.quantile(u), float)

    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        arrays = jax.tree.map(jnp.asarray, with_array_leaves(reservoir))
        probes = jnp.asarray(_PROBES, float)
        try:
            means = jax.vmap(quantile)(probes)
        except (NotImplementedError, jax.errors.JAXTypeError):  # such as a callback's refusal
            means = lax.map(quantile, probes)
        best = jnp.asarray(arrays.best(), float)
    if is_traced(means) or is_traced(best):
        return None
    found = np.asarray(means)
    return _Means(lowest=float(found.min()), highest=float(found.max()), best=float(best))


def _check_best(reservoir: Reservoir, means: _Means) -> None:
    name = type(reservoir).__name__
    if not np.isfinite([means.lowest, means.highest]).all():
        raise ValueError(f"{name} has a mean that is not finite, for some u in (0, 1)")
    if not np.isfinite(means.best):
        raise ValueError(
            f"{name} has a best() of {means.best}, and regret is measured from it: bound its "
            "quantile function, or define best() as a number that no draw passes"
        )
    if means.highest > means.best + _rounding(means):
        raise ValueError(
            f"{name} has means up to {means.highest:.6g}, above its best() of {means.best:.6g}, "
            "and regret is measured from that: define best() as the highest mean"
        )


def _check_range(reservoir: Reservoir, means: _Means, noise: Noise) -> None:
    low, high = noise.mean_range or (-np.inf, np.inf)
    slack = _rounding(means) if runs_users_code(reservoir) else 0
    if means.lowest < low - slack or means.best > high + slack:
        raise ValueError(
            f"with {noise.name} noise, means must be at least {low:g} and at most {high:g}, and "
            f"{type(reservoir).__name__} has them from {means.lowest:.7g} to {means.best:.7g}"
        )


def _check_spacing(reservoir: Reservoir, means: _Means) -> None:
    dtype = jax.dtypes.canonicalize_dtype(float)
    size, spread = max(abs(means.lowest), abs(means.highest)), means.highest - means.lowest
    spacing = np.spacing(np.array(size, dtype))
    means_differ = spread > 4 * np.spacing(size)  # 0.3 and 0.1 + 0.2 do not
    if means_differ and spacing > spread / _FEWEST_FLOATS:
        raise ValueError(
            f"the means of {type(reservoir).__name__} lie within {spread:.3g} of each other, and "
            f"near {size:.6g} a {dtype} moves in steps of {spacing:.3g}: subtract a constant from "
            "them, which changes no regret" + ("" if dtype == "float64" else ", or use x64 mode")
        )


def _rounding(means: _Means) -> float:
    """Return how far the user's arithmetic may have put a mean past its bound."""
    return ROUNDING * max(abs(means.best), min(1, means.highest - means.lowest))
