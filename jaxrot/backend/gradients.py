"""A clear error for `jax.grad` of `simulate`.

Reverse mode cannot go through the engine's loop, and JAX's own error for that names no way on. To
speak first takes a primitive of our own, from interfaces that JAX may change. Without them, users
get JAX's error, and all else works.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
from jax import Array


def _refuse(*_: Any) -> NoReturn:
    raise ValueError(
        "jax.grad cannot go through simulate, which keeps no record of its steps: use jax.jvp or "
        "jax.jacfwd, or take the gradient through jaxrot.trace"
    )


def _identity_that_refuses_reverse_mode() -> Callable[[Array], Array]:
    """For a tangent. Reverse mode transposes it before it reaches the loop."""
    try:
        from jax.extend.core import Primitive
        from jax.interpreters import ad, batching, mlir

        primitive = Primitive("forward_only")
        primitive.def_impl(lambda x: x)
        primitive.def_abstract_eval(lambda x: x)
        mlir.register_lowering(primitive, lambda _, x: [x])
        batching.defvectorized(primitive)
        ad.deflinear2(primitive, _refuse)
    except (ImportError, AttributeError, TypeError):
        return lambda tangent: tangent
    return primitive.bind


_guard = _identity_that_refuses_reverse_mode()


@jax.custom_jvp
def forward_only(result: Array) -> Array:
    """The result itself, which only forward mode can differentiate."""
    return result


@forward_only.defjvp
def _forward_only_rule(results: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (result,), (tangent,) = results, tangents
    return result, _guard(tangent)
