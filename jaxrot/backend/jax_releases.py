"""What depends on JAX's release, or on parts of it that may change."""

from typing import Any

import jax


def is_traced(value: Any) -> bool:
    """Whether the value is known only inside a `jit` or `vmap`, and so cannot be checked."""
    return isinstance(value, jax.core.Tracer)
