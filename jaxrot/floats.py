"""Float arithmetic that stays right in float32, and the same however runs are batched."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def rounded(product: ArrayLike) -> Array:
    """Round a product before it is added to anything.

    Whether the compiler fuses a multiply with an add depends on the shapes around them, and the
    last bit depends on that. It cannot fuse through this selection.
    """
    return jnp.where(product == product, product, jnp.nan)


class Sum(NamedTuple):
    """A running sum with Kahan's compensation: small terms still count once it is large."""

    value: Array
    lost: Array

    @classmethod
    def zero(cls) -> "Sum":
        """An empty sum."""
        return cls(jnp.zeros(()), jnp.zeros(()))

    def add(self, term: ArrayLike) -> "Sum":
        """The sum with one more term."""
        corrected = term + self.lost
        value = self.value + corrected
        return Sum(value, corrected - (value - self.value))
