"""JAX's settings, such as x64 mode, and how they reach a sweep's workers.

A setting belongs to a thread, and a sweep's tiles run in other threads and processes. So each tile
carries its caller's settings, and the worker applies them.
"""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxrot.backend.jax_releases import setting, with_setting

# Those that have a context manager, and can change a run's numbers or its errors.
_CARRIED = (
    "enable_x64",
    "threefry_partitionable",
    "default_prng_impl",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_key_reuse",
)

_marking = jax.make_user_context(False)
_count = itertools.count()


def current() -> dict[str, Any]:
    """This thread's settings, as they can be sent to another."""
    return {name: setting(name) for name in _CARRIED}


@contextlib.contextmanager
def applied(settings: Mapping[str, Any]) -> Iterator[None]:
    """Work under these settings, in this thread."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(with_setting(name, value))
        yield


def jit_is_disabled() -> bool:
    """Whether the user runs JAX one operation at a time, to debug."""
    return bool(setting("disable_jit"))


def platforms() -> list[str]:
    """The back ends that JAX is limited to, if it is. Asking starts none."""
    return [name for name in (setting("platforms") or "").split(",") if name]


def debugs_nans() -> bool:
    """Whether the user wants an error at the first NaN."""
    return bool(setting("debug_nans"))


def marks_nans() -> bool:
    """Whether a NaN anywhere in a step is to show in its outcome."""
    return bool(_marking.value)


@contextlib.contextmanager
def nans_marked() -> Iterator[None]:
    """In place of `jax_debug_nans`, which would object to every empty slot."""
    with jax.debug_nans(False), _marking(True):
        yield


@jax.jit
def _one_longer_whenever_traced() -> jax.Array:
    return jnp.empty(next(_count))


def settings_version() -> int:
    """Changes whenever a JAX setting, such as x64 mode, would make `jit` trace again.

    Our own caches of programs must be dropped at the same moments, so this is part of their keys.
    JAX has no public list of those settings, so this asks `jit` itself, with a function whose
    result has a new length each time that it is traced.
    """
    return _one_longer_whenever_traced.eval_shape().size
