"""Work out the first states of a tile in NumPy, where that gives the very bits that XLA would.

Each horizon has a start of its own, and compiling one takes longer than a short sweep runs. Most
only fill arrays. Here every value has two more axes at its end, for groups and for lanes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxrot.backend.machine import JAXLIB
from jaxrot.engine import loops
from jaxrot.engine.compilation import PerRun
from jaxrot.env import Env
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy

_ARITHMETIC = "add", "sub", "mul"
_DTYPES = {
    np.dtype(x) for x in ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64")
}
_MAX_BYTES = 2**23  # more are worth a compilation
_CBRT_SIZE = 512  # one compilation serves arrays of any size, in pieces


class _NeedsCompiler(Exception):
    """The program has something that NumPy might round in another way, or cannot do."""


def _bitcast(x: Any, new_dtype: Any, **_: Any) -> Any:
    if x.itemsize != new_dtype.itemsize:
        raise _NeedsCompiler
    return x.view(new_dtype)


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), (*shape, *x.shape[-2:]))


@functools.cache
def _compiled_cbrt(dtype: np.dtype, device: Any) -> Callable[[np.ndarray], Any]:
    return jax.jit(lax.cbrt).lower(np.zeros(_CBRT_SIZE, dtype)).compile()


def _cbrt(x: Any, **_: Any) -> Any:
    """NumPy's last bit may differ, so XLA takes these roots."""
    cbrt = _compiled_cbrt(x.dtype, jax.config.values["jax_default_device"])
    pieces = np.resize(x, (-(-x.size // _CBRT_SIZE), _CBRT_SIZE))
    return np.resize(np.array([cbrt(piece) for piece in pieces]), x.shape)


def _convert(x: Any, new_dtype: Any, **_: Any) -> Any:
    if x.dtype.kind == "f" and new_dtype.kind != "f":  # XLA saturates
        raise _NeedsCompiler
    return x.astype(new_dtype)


def _pad(x: Any, value: Any, padding_config: Any, **_: Any) -> Any:
    if value.size > 1 or any(between or min(ends) < 0 for *ends, between in padding_config):
        raise _NeedsCompiler
    widths = [ends for *ends, _ in padding_config]
    return np.pad(x, [*widths, (0, 0), (0, 0)], constant_values=value.item())


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


_RULES: dict[str, Callable[..., Any]] = {
    "add": _elementwise(np.add),
    "sub": _elementwise(np.subtract),
    "mul": _elementwise(np.multiply),
    "neg": _elementwise(np.negative),
    "max": _elementwise(np.maximum),
    "eq": _elementwise(np.equal),
    "lt": _elementwise(np.less),
    "select_n": lambda which, *cases, **_: np.choose(which, cases, mode="clip"),
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "broadcast_in_dim": _broadcast,
    "iota": lambda shape, dimension, dtype, **_: np.indices((*shape, 1, 1), dtype)[dimension],
    "pad": _pad,
    "slice": _slice,
    "squeeze": lambda x, dimensions, **_: x.squeeze(dimensions),
    "random_unwrap": lambda words, **_: words,
}
if JAXLIB >= (0, 10):  # before, XLA had another root for constants
    _RULES["cbrt"] = _cbrt


def _shared(value: Any, dtype: Any = None) -> np.ndarray:
    """A value that is the same in every run."""
    return np.asarray(value, dtype)[..., None, None]


@functools.cache
def _abstract_key() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(functools.partial(jax.random.key, 0, impl="threefry2x32"))


def trace_start(policy: Policy, env: Env, horizon: int) -> jax.stages.Traced:
    """`loops.start` for one run. This starts no back end."""
    return loops.start.trace(policy, env, _abstract_key(), horizon)


def state_bytes(start: jax.stages.Traced) -> int:
    """The size of one run's state."""
    return sum(x.size * x.dtype.itemsize for x in start.jaxpr.out_avals)


def start_runs(policy: Policy, env: Env, rho: np.ndarray, words: np.ndarray, horizon: int) -> Any:
    """As `compilation.start_batch`, from the keys' words. None if that must be compiled."""
    parts = policy, replace_unchecked(env, rho=PerRun(rho))
    leaves, structure = jax.tree.flatten(parts, is_leaf=lambda x: isinstance(x, PerRun))
    values = [
        np.moveaxis(x.values, (0, 1), (-2, -1)) if isinstance(x, PerRun) else _shared(x)
        for x in leaves
    ]
    policy, env = jax.tree.unflatten(structure, [x[..., 0, 0] for x in values])
    traced = trace_start(policy, env, horizon)
    if state_bytes(traced) * rho.size > _MAX_BYTES:
        return None
    try:
        with np.errstate(all="ignore"):
            results = _evaluate(traced.jaxpr, [(x, False) for x in (*values, words.T[:, None])])
    except _NeedsCompiler:
        return None
    whole = [np.broadcast_to(x, (*x.shape[:-2], *rho.shape)) for x, _ in results]
    batched = [np.moveaxis(x, (-2, -1), (0, 1)) for x in whole]
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), batched)


def _evaluate(program: Any, arguments: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    """Each value comes with whether it is the result of float arithmetic."""
    jaxpr = program.jaxpr
    names = [*jaxpr.constvars, *jaxpr.outvars, *(name for op in jaxpr.eqns for name in op.outvars)]
    if any(getattr(name.aval, "dtype", None) not in _DTYPES for name in names):
        raise _NeedsCompiler
    constants = [(_shared(x), False) for x in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + arguments, strict=True))

    def read(name: Any) -> tuple[Any, bool]:
        return (_shared(name.val, name.aval.dtype), False) if hasattr(name, "val") else known[name]

    for operation in jaxpr.eqns:
        operands = list(map(read, operation.invars))
        if operation.primitive.name == "jit":
            results = _evaluate(operation.params["jaxpr"], operands)
        else:
            results = [_apply(operation, operands)]
        known.update(zip(operation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(operation: Any, operands: list[tuple[Any, bool]]) -> tuple[Any, bool]:
    name, computed = operation.primitive.name, any(flag for _, flag in operands)
    if name not in _RULES or (name in _ARITHMETIC and computed):  # XLA may fuse or regroup the two
        raise _NeedsCompiler
    value = _RULES[name](*(x for x, _ in operands), **operation.params)
    computed = name in _ARITHMETIC or (computed and name not in ("select_n", "max", "cbrt"))
    computed &= value.dtype.kind == "f"
    if value.dtype != operation.outvars[0].aval.dtype or (computed and _has_subnormal(value)):
        raise _NeedsCompiler
    return value, computed


def _has_subnormal(x: Any) -> bool:
    """XLA flushes those to zero."""
    return bool(((x != 0) & (abs(x) < np.finfo(x.dtype).tiny)).any())
