"""Reverse mode cannot go through the engine's loop. JAX's error for that names no way on."""

from typing import Any, NoReturn

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _refuse(*_: Any) -> NoReturn:
    raise ValueError(
        "jax.grad cannot go through simulate, which keeps no record of its steps: use jax.jvp or "
        "jax.jacfwd, or take the gradient through jaxrot.trace"
    )


# The identity, for a tangent. Reverse mode transposes it before it reaches the loop.
_tangent = Primitive("forward_only")
_tangent.def_impl(lambda x: x)
_tangent.def_abstract_eval(lambda x: x)
mlir.register_lowering(_tangent, lambda _, x: [x])
batching.defvectorized(_tangent)
ad.deflinear2(_tangent, _refuse)


@jax.custom_jvp
def forward_only(result: Array) -> Array:
    """The result itself, which only forward mode can differentiate."""
    return result


forward_only.defjvp(lambda results, tangents: (results[0], _tangent.bind(tangents[0])))
