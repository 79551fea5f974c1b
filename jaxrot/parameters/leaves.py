"""One traced parameter as the array that a run gets: in JAX's dtypes, and with the same value."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot.backend.draws import is_key
from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks


def is_numeric(dtype: Any) -> bool:
    """Tell whether a dtype holds bools or real numbers. NumPy alone does not know bfloat16."""
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def as_array(name: str, value: Any, as_float: bool) -> Any:
    """Raise an error with the parameter's `name` if it is no number, or would overflow."""
    if is_key(value):
        raise TypeError(f"{name} is a key: keep jax.random.key_data of it")
    checks.unmasked(name, value)
    checks.no_nan(name, value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool | np.generic):
        # NumPy would make a large one unsigned, or an object.
        dtype = jax.dtypes.canonicalize_dtype(float if as_float else int)
        _check_range(name, int(value), int(value), dtype)
        return np.asarray(value, np.float64 if as_float else np.int64).astype(dtype)
    array = value if is_traced(value) else np.asarray(value)
    if not is_numeric(array.dtype):
        raise TypeError(
            f"{name} must be numeric, or be declared with jaxrot.static(default=...), got "
            f"{value!r}. Split a network that holds both kinds in two, as eqx.partition does"
        )
    dtype = jax.dtypes.canonicalize_dtype(float if as_float else array.dtype)
    if not is_traced(array) and array.dtype.itemsize > dtype.itemsize:
        finite = array[np.isfinite(array)]  # an infinity is meant as one
        _check_range(name, finite.min(initial=0).item(), finite.max(initial=0).item(), dtype)
    return array.astype(dtype)


def _check_range(name: str, least: float, most: float, dtype: np.dtype) -> None:
    if dtype.kind == "f":
        high: float = float(np.finfo(dtype).max)
        low, span = -high, f"±{high:.4g}"
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        span = f"{low:,} to {high:,}"
    if least < low or most > high:
        beyond = least if least < low else most
        raise ValueError(f"{name} must fit in {dtype}, whose range is {span}, got {beyond}")
