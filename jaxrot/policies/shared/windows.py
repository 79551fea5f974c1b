"""The sliding-window test of Kim, Vojnović and Yun (NeurIPS 2024), with exact windows."""

from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxrot.backend.draws import CHUNK
from jaxrot.backend.floats import KahanSum, unfused
from jaxrot.backend.folds import fold_over_doublings
from jaxrot.backend.forms import cpu_barrier
from jaxrot.backend.indexing import read_row, unsigned, write_row
from jaxrot.policies.shared.threshold import Rule

_CACHE_PADDING = 16  # histories a power of two apart would evict each other from the cache
_MOST_PLAIN_PULLS = 10**5  # past this, a deficit in float32 is too coarse for the short windows


def _windows(shortest: int, longest: int) -> list[int]:
    return [2**j for j in range(longest.bit_length()) if 2**j >= shortest]


def _limit(rule: Rule, w: Array | int, start: Array | float, pulls: Array) -> Array:
    """The most deficit that passes a window of `w` steps, if it was `start` before them."""
    margin = unfused(jnp.sqrt(rule.width) * jnp.sqrt(jnp.asarray(w, float)))
    return jnp.where(w <= pulls, start + margin, jnp.inf)


class WindowTest(NamedTuple):
    """`UCBTASW`'s test: for some w, mean of the last w rewards + sqrt(width/w) < threshold.

    Each reward r adds `threshold - r` to the arm's deficit. So the test is that the deficit has
    passed a limit: its value w steps ago, plus sqrt(width·w).

    A good arm's deficit falls without end, and only its differences matter. So where an arm may
    have many pulls, each chunk counts it from 0, and `origins` says what that 0 stands for.
    """

    n: Array
    deficit: Array
    history: Array  # a ring, indexed by t, of the deficit before each step
    long_limits: Array  # the lowest limit of the windows of a chunk or more, at each of its steps
    failed: Array
    origins: KahanSum | None = None  # one for each chunk of `history`
    last_step: Array | None = None  # if `history` is too short for the steps after it

    @staticmethod
    def room_for(most_pulls: int) -> int:
        """Round a number of pulls up to just below a power of two, where that changes no shape."""
        rounded = (1 << most_pulls.bit_length()) - 1
        return rounded if most_pulls > _MOST_PLAIN_PULLS else min(rounded, _MOST_PLAIN_PULLS)

    @classmethod
    def start(cls, most_pulls: int, last_step: int | None) -> Self:
        """A test that holds no arm yet, with room for every window up to `most_pulls`."""
        longest = max(CHUNK, *_windows(1, most_pulls))
        zeros = jnp.zeros(longest // CHUNK + _CACHE_PADDING)
        return cls(
            n=jnp.int32(0),
            deficit=jnp.zeros(()),
            history=jnp.zeros(longest + _CACHE_PADDING),
            long_limits=jnp.zeros(CHUNK),
            failed=jnp.bool_(True),
            origins=KahanSum(value=zeros, lost=zeros) if most_pulls > _MOST_PLAIN_PULLS else None,
            last_step=None if last_step is None else jnp.int32(last_step),
        )

    @property
    def longest(self) -> int:
        return len(self.history) - _CACHE_PADDING

    def _place(self, w: Array | int, t: Array) -> Array:
        """Where the window of `w` steps up to `t` starts. A chunk's long ones never wrap around."""
        return (t - 1 - w) & (self.longest - 1)

    def observe(self, rule: Rule, t: Array, reward: Array, restart: Array | bool) -> Self:
        n = jnp.where(restart, 0, self.n) + 1
        before = jnp.where(restart, 0, self.deficit)
        deficit = before + (rule.threshold - reward)
        history = write_row(self.history, self._place(1, t), before)

        failed = deficit > _limit(rule, 1, before, n)
        for w in _windows(2, CHUNK // 2):
            failed |= deficit > _limit(rule, w, read_row(history, self._place(w, t)), n)
        # An arm newer than `long_limits` has at most one long window: all of its pulls.
        in_chunk = (t - 1) & (CHUNK - 1)
        prepared, of_newer = read_row(self.long_limits, in_chunk), _limit(rule, CHUNK, 0.0, n)
        failed |= deficit > jnp.where(n > in_chunk + 1, prepared, of_newer)
        return self._replace(n=n, deficit=deficit, history=history, failed=failed)

    def _origin(self, w: Array | int, t: Array) -> KahanSum:
        """Return the origin of the chunk that began `w` steps before `t`."""
        return read_row(cast(KahanSum, self.origins), unsigned(self._place(w, t)) // CHUNK)

    def _counted_from_here(self, t: Array) -> Self:
        """Make the present deficit the 0 of the chunk that ends and of the one that starts."""
        place = self._place(CHUNK, t)
        last_chunk = lax.dynamic_slice_in_dim(self.history, place, CHUNK) - self.deficit
        origin = cpu_barrier(self._origin(2 * CHUNK, t).add(self.deficit))
        return self._replace(
            deficit=jnp.zeros_like(self.deficit),
            history=lax.dynamic_update_slice_in_dim(self.history, last_chunk, place, 0),
            origins=write_row(self.origins, unsigned(place) // CHUNK, origin),
        )

    def _starts(self, w: Array | int, t: Array) -> Array:
        """Return the deficit before a long window, at each step of the chunk from `t` on."""
        starts = lax.dynamic_slice_in_dim(self.history, self._place(w, t), CHUNK)
        if self.origins is None:
            return starts
        then, now = self._origin(w, t), self._origin(CHUNK, t)
        return starts + ((then.value - now.value) + (then.lost - now.lost))

    def look_ahead(self, rule: Rule, t: Array) -> Self:
        """Prepare the chunk that starts at step `t`. Its long windows have all begun by then."""
        pulls = self.n + 1 + jnp.arange(CHUNK, dtype=jnp.int32)
        test = self._replace(history=write_row(self.history, self._place(1, t), self.deficit))
        if test.origins is not None:
            test = test._counted_from_here(t)

        def lower(w: Array | int, limits: Array) -> Array:
            return jnp.minimum(limits, _limit(rule, w, test._starts(w, t), pulls))

        no_limits = jnp.full_like(self.long_limits, jnp.inf)
        limits = fold_over_doublings(
            lower, no_limits, first=CHUNK, last=test.longest, needed=pulls[-1], reads=test.history
        )
        return test._replace(long_limits=limits)


def prepare_windows(state: Any, t: Array) -> Any:
    """`WindowTest.look_ahead`, for a policy's state that has a `test` and a `rule`."""
    return state._replace(test=state.test.look_ahead(state.rule, t))
