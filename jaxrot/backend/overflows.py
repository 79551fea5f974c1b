"""Run a function with integers that stop at the ends of their range, where JAX's wrap around.

JAX has no check for an overflow. If the two kinds of integer give different results, there was one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrot.backend.jax_releases import call_through

_ARITHMETIC = {"add", "sub", "mul", "square", "integer_pow", "reduce_sum", "cumsum"}
_INT32 = jnp.iinfo(jnp.int32)


def saturating(function: Callable[..., Any], is_on: Array) -> Callable[..., Any]:
    """`is_on` is traced, so that both ways are one program, and round their floats alike.

    Unsigned integers, as in a hash, still wrap around.
    """

    def apply(name: str, operation: Callable[..., Any], operands: list[Any]) -> Any:
        result = operation(*operands)
        if name not in _ARITHMETIC or result.dtype != jnp.int32:
            return result
        in_floats = operation(*(jnp.asarray(x, jnp.float32) for x in operands))
        has_wrapped = abs(in_floats - result.astype(jnp.float32)) > 2.0**30
        end = jnp.where(in_floats > 0, jnp.int32(_INT32.max), jnp.int32(_INT32.min))
        return jnp.where(is_on & has_wrapped, end, result)

    return functools.partial(call_through, apply, function)
