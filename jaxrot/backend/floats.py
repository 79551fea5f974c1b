"""Float arithmetic that stays right in float32, and the same however runs are batched.

One last bit can change a policy's decision, and from there the whole run. Left alone, XLA rounds
some things differently from one shape of batch, or one release, to the next. And in float32, a long
sum stops counting its small terms.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend import forms
from jaxrot.backend.jax_releases import is_traced


def unfused(product: ArrayLike) -> Array:
    """The product itself, kept from being fused with a later add into one FMA instruction.

    An FMA rounds once and not twice, and whether XLA makes one depends on the batch's shape. It
    cannot fuse through this `where`, unless it can prove that the product is never NaN: one factor
    must be a float that is known only at run time.
    """
    if not is_traced(product):  # nothing to fuse with, and no NaN to debug
        return jnp.asarray(product)
    return jnp.where(product == product, product, jnp.nan)


def quotient(total: Array, count: Array) -> Array:
    """`total / count`, so rounded that equal fractions tie, such as 1/2 and 3/6.

    A GPU's own division in float32 may be off by two last bits.
    """
    rough = total / count
    if rough.dtype != jnp.float32:
        return rough
    return lax.platform_dependent(cpu=lambda: rough, default=lambda: refined(rough, total, count))


def refined(rough: Array, total: Array, count: Array) -> Array:
    """Correct a float32 quotient by its remainder. For a count below 2¹⁸, no bit stays wrong."""

    def halves(x: Array) -> tuple[Array, Array]:
        """Two parts of 12 bits each, so that a product of parts is exact (Dekker, 1971)."""
        high = lax.reduce_precision(x, exponent_bits=8, mantissa_bits=11)
        return high, x - high

    remainder = total
    for of_rough, of_count in itertools.product(halves(rough), halves(count)):
        remainder -= of_rough * of_count
    return rough + remainder / count


def has_nan(tree: Any) -> Array:
    """Whether any array of a pytree holds a NaN."""
    floats = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)]
    return jnp.array([jnp.isnan(x).any() for x in floats], bool).any()


def polynomial(coefficients: list[float], x: Array) -> Array:
    """By Horner's rule. The constant term comes first."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def has_plain_bits(x: Array) -> bool:
    """Tell whether a float's bits may be read as an integer. A TPU cannot do that with 64."""
    return x.dtype.itemsize < 8 or not forms.for_accelerator()


def log(x: Array) -> Array:
    """For positive, finite numbers. The last bits of XLA's logarithm change between releases."""
    if not has_plain_bits(x):
        return jnp.log(x)
    digits, integer = jnp.finfo(x.dtype).nmant, np.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(integer)) >> digits
    mantissa = lax.bitcast_convert_type(bits - (exponent << digits), x.dtype)  # from √½ to √2
    # log m = 2 artanh((m - 1)/(m + 1)), and each term of that series gains five bits.
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / (2 * k + 1) / math.log(2) for k in range(digits // 5 + 1)], s * s)
    return (exponent.astype(x.dtype) + s * series) * math.log(2)


def exp(x: Array) -> Array:
    """Written out for the same reason as `log`. `x` is clipped to ±40, so as not to overflow."""
    x = jnp.clip(x, -40, 40)
    if not has_plain_bits(x):
        return jnp.exp(x)
    digits, integer = jnp.finfo(x.dtype).nmant, np.dtype(f"int{8 * x.dtype.itemsize}")
    in_twos = unfused(x / math.log(2))
    whole = jnp.floor(in_twos + 0.5)
    # eˣ = 2^whole · 2^rest. The first is put together from its bits, and the second is a series.
    taylor = [math.log(2) ** k / math.factorial(k) for k in range(digits // 4 + 3)]
    power = (whole.astype(integer) + jnp.finfo(x.dtype).maxexp - 1) << digits
    return polynomial(taylor, in_twos - whole) * lax.bitcast_convert_type(power, x.dtype)


class KahanSum(NamedTuple):
    """A running sum with Kahan's compensation: small terms still count once it is large."""

    value: Array
    lost: Array

    @classmethod
    def zero(cls) -> "KahanSum":
        """An empty sum."""
        return cls(value=jnp.zeros(()), lost=jnp.zeros(()))

    def add(self, term: ArrayLike) -> "KahanSum":
        """The sum with one more term."""
        corrected = term + self.lost
        value = self.value + corrected
        return KahanSum(value=value, lost=corrected - (value - self.value))

    def at_most(self, bound: Array) -> "KahanSum":
        """The sum, or exactly `bound` if that is less."""
        is_past = self.value - bound + self.lost > 0
        return KahanSum(jnp.where(is_past, bound, self.value), jnp.where(is_past, 0, self.lost))

    def at_least(self, bound: Array) -> "KahanSum":
        """The sum, or exactly `bound` if that is more."""
        is_past = self.value - bound + self.lost < 0
        return KahanSum(jnp.where(is_past, bound, self.value), jnp.where(is_past, 0, self.lost))
