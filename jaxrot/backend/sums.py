"""A running sum that pays for Kahan's compensation only where it may have many terms."""

import sys
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend.floats import KahanSum
from jaxrot.backend.jax_releases import is_traced

Sum = Array | KahanSum

_MOST_PLAIN_TERMS = 10**6  # saved runs are extended, so a new value would change their numbers


def empty(most_terms: Any) -> Sum:
    """Make a sum of nothing. `most_terms` may be unknown: None, infinite or traced."""
    is_known = most_terms is not None and not is_traced(most_terms)
    return jnp.zeros(()) if is_known and most_terms <= _MOST_PLAIN_TERMS else KahanSum.zero()


def room_for(most_terms: int) -> int:
    """Return the largest number of terms that gets the same `empty` sum as `most_terms`."""
    return _MOST_PLAIN_TERMS if most_terms <= _MOST_PLAIN_TERMS else sys.maxsize


def value(total: Sum) -> Array:
    """Return the sum as one number."""
    return total.value if isinstance(total, KahanSum) else total


def add(total: Sum, term: ArrayLike) -> Sum:
    """Return the sum with one more term."""
    return total.add(term) if isinstance(total, KahanSum) else total + term


def at_most(total: Sum, cap: Array) -> Sum:
    """Return the sum, or `cap` if that is less."""
    return total.at_most(cap) if isinstance(total, KahanSum) else jnp.minimum(total, cap)
