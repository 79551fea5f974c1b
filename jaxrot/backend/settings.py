"""JAX's settings belong to a thread, and a sweep's tiles run in other threads and processes."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

# Those that have a context manager, and can change a run's numbers or its errors.
_CARRIED = (
    "enable_x64",
    "threefry_partitionable",
    "default_prng_impl",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
)

_marking = jax.make_user_context(False)
_count = itertools.count()


def current() -> dict[str, Any]:
    """This thread's settings, as they can be sent to another."""
    return {name: getattr(jax, name).value for name in _CARRIED}


@contextlib.contextmanager
def applied(settings: Mapping[str, Any]) -> Iterator[None]:
    """Work under these settings, in this thread."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def marks_nans() -> bool:
    """Whether a NaN anywhere in a step is to show in its outcome."""
    return bool(_marking.value)


@contextlib.contextmanager
def nans_marked() -> Iterator[None]:
    """In place of `jax_debug_nans`, which would object to every empty slot."""
    with jax.debug_nans(False), _marking(True):
        yield


@jax.jit
def _counted() -> jax.Array:
    return jnp.empty(next(_count))


def stamp() -> int:
    """A number that is the same only while JAX would reuse a trace, as a key for other caches.

    JAX has no public name for all that a trace depends on, so this counts a function's traces.
    """
    return _counted.eval_shape().size
