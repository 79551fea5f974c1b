"""Short loops within a step, each written in the way that suits the form being traced.

A CPU runs a real loop well, and gains by leaving it early. On an accelerator each turn of a loop
starts kernels of its own, so there the turns are written out, and XLA fuses them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxrot.backend import forms
from jaxrot.backend.batching import any_in_batch, varying_with

T = TypeVar("T")

_UNROLL = 16


def fold_in_order(combine: Callable[[T, Array], T], start: T, values: Array) -> T:
    """`functools.reduce`. The order of `jnp.sum`, and so its last bit, depends on the batch."""

    def turn(so_far: T, value: Array) -> tuple[T, None]:
        return combine(so_far, value), None

    unroll = _UNROLL if forms.for_accelerator() else 1
    result, _ = lax.scan(turn, varying_with(start, values), values, unroll=unroll)
    return result


def fold_over_doublings(
    update: Callable[[Any, T], T], start: T, *, first: int, last: int, needed: Array, reads: Any
) -> T:
    """Apply `update(w, value)` for w = `first`, 2·`first`, … up to `last`.

    It must change nothing for a w above `needed`, so a CPU stops once all runs are past that.
    `reads` is an array that `update` reads: see `varying_with`.
    """
    if forms.for_accelerator():
        for doublings in range((last // first).bit_length()):
            start = update(first << doublings, start)
        return start

    def goes_on(carry: tuple[Array, T]) -> Array:
        w, _ = carry
        return any_in_batch(w <= needed) & (w > 0)  # a negative w has overflowed

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        w, value = carry
        return 2 * w, update(w, value)

    _, result = lax.while_loop(goes_on, turn, varying_with((jnp.int32(first), start), reads))
    return result
