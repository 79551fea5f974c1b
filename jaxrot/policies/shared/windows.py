"""The sliding-window test of Kim, Vojnović and Yun (NeurIPS 2024), with exact windows."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrot.backend.draws import CHUNK
from jaxrot.backend.floats import unfused
from jaxrot.backend.folds import fold_over_doublings
from jaxrot.backend.indexing import read_row, write_row
from jaxrot.policies.shared.threshold import Rule

_CACHE_PADDING = 16  # histories a power of two apart would evict each other from the cache


def _windows(shortest: int, longest: int) -> list[int]:
    return [2**j for j in range(longest.bit_length()) if 2**j >= shortest]


def _limit(rule: Rule, w: Array | int, start: Array, pulls: Array) -> Array:
    """The most deficit that passes a window of `w` steps, if it was `start` before them."""
    margin = unfused(jnp.sqrt(rule.width) * jnp.sqrt(jnp.asarray(w, float)))
    return jnp.where(w <= pulls, start + margin, jnp.inf)


class WindowTest(NamedTuple):
    """`UCBTASW`'s test: for some w, mean of the last w rewards + sqrt(width/w) < threshold.

    Each reward r adds `threshold - r` to the arm's deficit. So the test is that the deficit has
    passed a limit: its value w steps ago, plus sqrt(width·w).
    """

    n: Array
    deficit: Array
    history: Array  # a ring, indexed by t, of the deficit before each step
    long_limits: Array  # the lowest limit of the windows of a chunk or more, at each of its steps
    failed: Array

    @classmethod
    def start(cls, most_pulls: int) -> Self:
        """A test that holds no arm yet, with room for every window up to `most_pulls`."""
        history = jnp.zeros(max(CHUNK, *_windows(1, most_pulls)) + _CACHE_PADDING)
        return cls(
            n=jnp.int32(0),
            deficit=jnp.zeros(()),
            history=history,
            long_limits=jnp.zeros(CHUNK),
            failed=jnp.bool_(True),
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
        prepared = read_row(self.long_limits, (t - 1) & (CHUNK - 1))
        failed |= deficit > jnp.where(n > CHUNK, prepared, _limit(rule, CHUNK, jnp.zeros(()), n))
        return type(self)(
            n=n, deficit=deficit, history=history, long_limits=self.long_limits, failed=failed
        )

    def look_ahead(self, rule: Rule, t: Array) -> Self:
        """Prepare the chunk that starts at step `t`. Its long windows have all begun by then."""
        pulls = self.n + 1 + jnp.arange(CHUNK, dtype=jnp.int32)
        history = write_row(self.history, self._place(1, t), self.deficit)

        def lower(w: Array | int, limits: Array) -> Array:
            starts = lax.dynamic_slice_in_dim(history, self._place(w, t), CHUNK)
            return jnp.minimum(limits, _limit(rule, w, starts, pulls))

        no_limits = jnp.full_like(self.long_limits, jnp.inf)
        limits = fold_over_doublings(
            lower, no_limits, first=CHUNK, last=self.longest, needed=pulls[-1], reads=history
        )
        return self._replace(history=history, long_limits=limits)


def prepare_windows(state: Any, t: Array) -> Any:
    """`WindowTest.look_ahead`, for a policy's state that has a `test` and a `rule`."""
    return state._replace(test=state.test.look_ahead(state.rule, t))
