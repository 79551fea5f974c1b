"""The sliding-window test of Kim, Vojnović and Yun (NeurIPS 2024), with exact windows."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrot.floats import rounded
from jaxrot.lanes import any_lane
from jaxrot.policies.threshold import Rule
from jaxrot.rows import read, write

_LONG = 64  # windows from this length on are prepared this many steps ahead
_SKEW = 16  # unused entries after the history, so that runs do not all share the same cache sets


class WindowTest(NamedTuple):
    """Drop the arm if, for some w = 1, 2, 4, … up to its n pulls,

        mean of its last w rewards + sqrt(width/w) < threshold.

    Each reward r adds `threshold - r` to the arm's deficit. So the test is that the deficit has
    passed a limit: its value w steps ago, plus sqrt(width·w).
    """

    n: Array
    deficit: Array
    history: Array  # a ring, indexed by t, of the deficit before each step
    long_limits: Array  # the lowest limit from any long window, for each step of this stretch
    failed: Array

    @classmethod
    def start(cls, most_pulls: int) -> Self:
        """A test that holds no arm yet, with room for every window up to `most_pulls`."""
        longest = max(_LONG, 1 << (most_pulls.bit_length() - 1))
        history = jnp.zeros(longest + _SKEW)
        return cls(jnp.int32(0), jnp.zeros(()), history, jnp.zeros(_LONG), jnp.bool_(True))

    def observe(self, rule: Rule, t: Array, reward: Array, restart: Array | bool) -> Self:
        longest = len(self.history) - _SKEW
        n = jnp.where(restart, 0, self.n) + 1
        before = jnp.where(restart, 0, self.deficit)
        deficit = before + (rule.threshold - reward)

        def place(w: Array | int) -> Array:
            """Where the window of w steps up to t starts. A stretch's never wraps around."""
            return (t - 1 - w) & (longest - 1)

        def limit(w: Array | int, start: Array, pulls: Array) -> Array:
            margin = rounded(jnp.sqrt(rule.width) * jnp.sqrt(jnp.asarray(w, float)))
            return jnp.where(w <= pulls, start + margin, jnp.inf)

        history = write(self.history, place(1), before)

        # Long windows start in the past for a whole stretch, and one slice is cheaper than many
        # reads. If the arm changes meanwhile, the new one has too few pulls to need them.
        def needed(window: tuple[Array, Array]) -> Array:
            return any_lane(window[0] < n + _LONG) & (window[0] > 0)  # 2³¹ wraps around

        def lower(window: tuple[Array, Array]) -> tuple[Array, Array]:
            w, limits = window
            starts = lax.dynamic_slice_in_dim(history, place(w), _LONG)
            return 2 * w, jnp.minimum(limits, limit(w, starts, n + jnp.arange(_LONG)))

        def look_ahead() -> Array:
            return lax.while_loop(
                needed, lower, (jnp.int32(_LONG), jnp.full_like(self.long_limits, jnp.inf))
            )[1]

        phase = (t - 1) & (_LONG - 1)
        long_limits = lax.cond(phase == 0, look_ahead, lambda: self.long_limits)
        failed = (n >= _LONG) & (deficit > read(long_limits, phase))
        failed |= deficit > limit(1, before, n)
        for w in (2, 4, 8, 16, 32):
            failed |= deficit > limit(w, read(history, place(w)), n)
        return type(self)(n, deficit, history, long_limits, failed)
