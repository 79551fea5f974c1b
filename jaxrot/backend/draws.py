"""Every random number of a run, as a pure function of its key, a stream and a counter.

On a CPU, `jax.random` compiles its Threefry hash to a loop that is several times slower than it
need be. Written out here, the same hash is vectorised, and fused with what follows it. Draws are
made in float32, so x64 mode sees the very same numbers.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrot.backend import forms
from jaxrot.backend.floats import log, polynomial, unfused
from jaxrot.backend.indexing import divide_up, read_row

# The first word of the counter. `split` and `fold_in` count up from zero and never meet these.
ARMS, NORMAL_NOISE, UNIFORM_NOISE, ROTTING, MASTER, INDICES, TRAITS = range(0xF0000000, 0xF0000007)

CHUNK = 64  # steps whose noise is drawn together, and whose regret is summed together
LEAST_UNIFORM = 2.0**-24  # uniforms are its odd multiples

Words = tuple[Array, Array]
C = TypeVar("C")
T = TypeVar("T")
Y = TypeVar("Y")

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]


class Draws(NamedTuple):
    """The independent random numbers of one step. Those that no part reads are never made."""

    normal: Array
    uniform: Array
    chance: Array


def key_words(key: Array) -> Words:
    """A typed key as two separate words, which batch into contiguous arrays."""
    data = jax.random.key_data(key)
    return data[0], data[1]


def as_key(words: Any) -> Array:
    """Typed keys from their data."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def is_key(value: Any) -> bool:
    """Tell whether a value is an array of typed keys."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def barrier(values: T) -> T:
    """Apply `lax.optimization_barrier`, but to a key's data: JAX would count the key as used."""

    def as_before(old: Any, new: Array) -> Array:
        return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old)) if is_key(old) else new

    data = jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, values)
    return jax.tree.map(as_before, values, lax.optimization_barrier(data))


@functools.cache
def abstract_key() -> jax.ShapeDtypeStruct:
    """What stands for one key in tracing. Making a real one would start a back end."""
    return jax.eval_shape(as_key, np.zeros(2, np.uint32))


def threefry(key: Any, counter: Any) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC 2011), in JAX or NumPy."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << np.uint32(bits)) | (y >> np.uint32(32 - bits))) ^ x
        x = x + schedule[group % 3]
        y = y + (schedule[(group + 1) % 3] + np.uint32(group))
    return x, y


_traced_threefry = jax.jit(threefry)


def seed_words(key_data: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The key data of `fold_in(key, i)` for each seed i, with nothing to compile."""
    return np.stack(threefry(key_data[:, None], (np.zeros_like(seeds), seeds)), axis=-1)


def _hash(key: Words, stream: int, counter: ArrayLike) -> Words:
    return _traced_threefry(key, (np.uint32(stream), jnp.asarray(counter).astype(jnp.uint32)))


def _midpoint(word: Array, bits: int) -> Array:
    """The middle of one of 2^bits equal cells of (0, 1)."""
    cell = (word >> (32 - bits)).astype(jnp.int32).astype(jnp.float32)
    return (cell + 0.5) * 2.0**-bits


def box_muller(words: Words) -> tuple[Array, Array]:
    """Two independent standard normals, exact to float32 rounding and out to 6.66."""
    radius = jnp.sqrt(-2 * log(_midpoint(words[0], 31)))
    radius = jnp.where(words[1] & 1, radius, -radius)
    # XLA's sine does not vectorise. On [-π/2, π/2] a short Taylor series is as exact.
    angle = (_midpoint(words[1], 23) - 0.5) * math.pi
    if not angle.ndim:  # XLA may square a lone angle's factors apart, which moves a last bit
        angle = unfused(angle)
    square = angle * angle
    return radius * polynomial(_COSINE, square), radius * angle * polynomial(_SINE, square)


def uniform(key: Words, stream: int, counter: ArrayLike) -> Array:
    """The stream's draws at `counter`, uniform on (0, 1)."""
    return _midpoint(_hash(key, stream, counter)[0], 23).astype(float)


def uniform_index(key: Words, stream: int, counter: ArrayLike, count: int) -> Array:
    """⌊`uniform` · `count`⌋, but from all 32 bits of the draw, and with no rounding."""
    word = _hash(key, stream, counter)[0]
    # The high word of a product, by halves: without x64 mode there are no 64-bit integers.
    (word_high, word_low), (high, low) = (word >> 16, word & 0xFFFF), divmod(count, 2**16)
    first = word_high * low + (word_low * low >> 16)
    second = word_low * high + (first & 0xFFFF)
    return (word_high * high + (first >> 16) + (second >> 16)).astype(jnp.int32)


def _normal_pairs(key: Words, numbers: Array) -> tuple[Array, Array]:
    """Pair k has the normals of steps 2k + 1 and 2k + 2."""
    return box_muller(_hash(key, NORMAL_NOISE, numbers))


def _normal_at(key: Words, place: Array) -> Array:
    """The normal at each place, counted from 0. The other one of its pair is thrown away."""
    first, second = _normal_pairs(key, place >> 1)
    return jnp.where(place & 1, second, first).astype(float)


def _uniforms(key: Words, done: Array) -> tuple[Array, Array]:
    """The `uniform` and the `chance` of the step after `done` others."""
    return uniform(key, UNIFORM_NOISE, done), uniform(key, ROTTING, done)


def of_next_step(key: Words, done: Array) -> Draws:
    """The draws of step `done` + 1 alone."""
    normal = _normal_at(key, done)
    for_noise, for_rotting = _uniforms(key, done)
    return Draws(normal=normal, uniform=for_noise, chance=for_rotting)


def step_key(key: Words, t: ArrayLike) -> Words:
    """The key of the numbers that an index policy draws at step `t`."""
    return _hash(key, INDICES, t)


def normals(key: Words, count: int) -> Array:
    """The first `count` standard normals of a key. The k-th is the same whatever `count` is."""
    if forms.for_accelerator():
        # Each pair is worked out twice. To interleave the pairs would take a kernel of its own,
        # and a trip through memory.
        return _normal_at(key, jnp.arange(count, dtype=jnp.uint32))

    paired = _normal_pairs(key, jnp.arange(divide_up(count, 2), dtype=jnp.uint32))
    # As in `scan_steps`. Without the barrier, a CPU would hash for one number at a time.
    pairs = lax.optimization_barrier(lax.complex(*paired))
    return jnp.stack([pairs.real, pairs.imag], axis=1).ravel()[:count].astype(float)


def uniforms(key: Words, count: int) -> Array:
    """The same, uniform on (0, 1), and independent of the normals."""
    return uniform(key, UNIFORM_NOISE, jnp.arange(count, dtype=jnp.uint32))


def scan_steps(
    step: Callable[[C, Draws], tuple[C, Y]],
    carry: C,
    key: Words,
    done: Array | int,
    count: int,
    unroll: int = 1,
) -> tuple[C, Y]:
    """`lax.scan` over the draws of steps `done` + 1 to `done` + `count`. Both numbers are even.

    Only the accelerator form is unrolled.
    """
    steps = done + jnp.arange(count, dtype=jnp.int32)
    pair_numbers = done // 2 + jnp.arange(count // 2, dtype=jnp.int32)
    paired, (for_noise, for_rotting) = _normal_pairs(key, pair_numbers), _uniforms(key, steps)

    if forms.for_accelerator():
        normal = jnp.stack(paired, axis=1).ravel().astype(float)
        drawn = Draws(normal=normal, uniform=for_noise, chance=for_rotting)
        # Barriers keep the hashing out of the steps' kernels. Each array has its own, so that XLA
        # can still drop the draws that no step reads.
        return lax.scan(step, carry, jax.tree.map(lax.optimization_barrier, drawn), unroll=unroll)

    # XLA would repeat the hash for each output array, so both normals go in one complex array.
    pairs = lax.complex(*paired)

    def step_and_read_ahead(carry: Any, uniforms: tuple[Array, Array]) -> tuple[Any, Y]:
        carry, i, normal = carry
        uniform, chance = uniforms
        drawn = Draws(normal=normal.astype(float), uniform=uniform, chance=chance)
        carry, output = step(carry, drawn)
        pair = read_row(pairs, (i + 1) >> 1)
        return (carry, i + 1, jnp.where(i & 1, pair.real, pair.imag)), output

    first = carry, jnp.uint32(0), pairs[0].real
    (carry, _, _), outputs = lax.scan(step_and_read_ahead, first, (for_noise, for_rotting))
    return carry, outputs
