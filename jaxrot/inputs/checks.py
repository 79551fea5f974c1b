"""Checks and warnings. Each error names the argument, its value and what is allowed."""

import math
import numbers
import sys
import unicodedata
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot.backend.draws import as_key, is_key
from jaxrot.backend.jax_releases import is_traced

# Steps are counted in int32, which ends a little above this.
MAX_HORIZON = 2 * 10**9
MAX_SLOTS = 10**8
FLOAT32_LIMIT = 3e38
_MAKE_ONE = 'make one with jax.random.key(seed, impl="threefry2x32")'

# Categories of Unicode.
_NOT_IN_A_LINE = {"Cc", "Cs", "Zl", "Zp"}  # controls, surrogates, and line and paragraph breaks
_INVISIBLE = {"Zs", "Cf"}  # spaces and joiners

# A call may pass through these on its way from the user's line to a warning.
_PASSED_OVER = "jaxrot", "jax", "contextlib", "functools"


def warn(*messages: str) -> None:
    """Issue a UserWarning for each distinct message, from the nearest caller outside jaxrot."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=level)


def unmasked(name: str, value: Any) -> None:
    """Refuse an array with masked entries, which NumPy's conversions would bring back."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked values, and jaxrot reads no mask: leave them out with "
            ".compressed(), or replace them with .filled(...)"
        )


def no_nan(name: str, value: Any) -> None:
    """Refuse a number that is NaN, or an array that holds one. A traced one cannot be seen."""
    if isinstance(value, float | np.generic | np.ndarray | jax.Array) and not is_traced(value):
        count = np.count_nonzero(np.asarray(value) != np.asarray(value))
        if count:
            found = f"{count:,} among its {np.size(value):,}" if np.ndim(value) else "one"
            raise ValueError(f"{name} must have no NaN, got {found}")


def _scalar(name: str, value: Any) -> float | None:
    unmasked(name, value)
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return None
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def _bounds(low: float, high: float, above: bool = False) -> str:
    ends = []
    if low > -math.inf:
        ends.append(f" above {low:g}" if above else f" of at least {low:g}")
    if high < math.inf:
        ends.append(f" at most {high:g}")
    return " and".join(ends)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> None:
    """Require a finite number from `low` (or, with `above`, beyond it) to `high`."""
    if is_traced(value) and value.ndim == 0:
        return
    x = _scalar(name, value)
    if x is None or not (abs(x) < FLOAT32_LIMIT and low <= x <= high) or (above and x == low):
        allowed = f"one finite number{_bounds(low, high, above)}"
        raise ValueError(f"{name} must be {allowed}, got {value!r}")


def whole(name: str, value: Any, low: int = 1, high: int = MAX_HORIZON) -> int:
    """Return a whole number from `low` to `high` as an int. A float such as 1e6 will do."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python number, got the traced {value}: make it static")
    x = _scalar(name, value)
    if x is None or not low <= x <= high or x != int(x):
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}")
    return int(x)


def flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}")


def one_line(name: str, text: Any) -> None:
    """Allow any line that shows something. Many languages need spaces and joiners of their own."""
    kinds = set(map(unicodedata.category, text)) if isinstance(text, str) else set()
    if kinds & _NOT_IN_A_LINE or kinds <= _INVISIBLE:
        raise ValueError(f"{name} must be one line of text, got {text!r}")


def array(name: str, value: Any) -> jax.Array:
    """Return the value as an array of JAX's."""
    try:
        if isinstance(value, np.integer | np.ndarray) and value.dtype.kind in "iu":
            # From NumPy's 64 bits JAX would keep the low 32, where it refuses a Python int.
            return jnp.asarray(value.tolist(), jax.dtypes.canonicalize_dtype(value.dtype))
        return jnp.asarray(value)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must be a number that JAX can hold, got {value!r}") from None


def vector(name: str, values: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """Return a copy of a non-empty, one-dimensional array of finite numbers."""
    allowed = f"{name} must be a flat list of one or more finite numbers{_bounds(low, high)}"
    unmasked(name, values)
    try:
        traced = any(map(is_traced, jax.tree.leaves(values)))
        array: Any = jnp.asarray(values) if traced else np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{allowed}, got {values!r}") from None
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{allowed}, got shape {array.shape}")
    if not traced:
        bad = np.flatnonzero(~((abs(array) < FLOAT32_LIMIT) & (low <= array) & (array <= high)))
        if bad.size:
            raise ValueError(f"{allowed}, got {array[bad[0]]} at index {bad[0]}")
    return array


def instance(name: str, value: Any, kind: type) -> None:
    """Require an instance of `kind`, and catch the class given in its place."""
    if isinstance(value, type) and issubclass(value, kind):
        given = value.__name__
        raise TypeError(f"{name} must be an instance, got the class {given}: write {given}()")
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance of {kind.__name__}, got {value!r}")


def single_key(key: Any) -> jax.Array:
    """Return one typed Threefry key, given a typed or a legacy one."""
    allowed = "key must be a single PRNG key, such as jax.random.key(0)"
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"{allowed}, got {key!r}")
    if not is_key(key):
        if key.dtype != np.uint32 or key.shape[-1:] != (2,):
            found = f"an array of {key.dtype} with shape {key.shape}"
            raise TypeError(f"{allowed}, got {found}: {_MAKE_ONE}")
        key = as_key(jnp.asarray(key))
    if key.shape != ():
        raise ValueError(f"{allowed}, got a batch of shape {key.shape}: use jax.vmap or sweep")
    if key.dtype.name != "key<fry>":
        kind = jax.random.key_impl(key)
        raise ValueError(
            f"key must be of JAX's default kind, threefry2x32, got {kind}: {_MAKE_ONE}"
        )
    return key


def key_words(key: Any) -> list[int]:
    """The two words of one key. For a NumPy array, this starts no back end."""
    if isinstance(key, np.ndarray) and (key.dtype, key.shape) == (np.uint32, (2,)):
        return key.tolist()
    return jax.random.key_data(single_key(key)).tolist()
