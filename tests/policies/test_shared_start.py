"""Sizes are rounded up so that horizons share a start. That must change no state's shape."""

import jax
import pytest

from jaxrot.backend import sums
from jaxrot.policies.shared.windows import WindowTest

LIMITS = [n + more for n in (2, 64, 2**16, 10**5, 2**17, 10**6, 2**30) for more in (-1, 0, 1)]


@pytest.mark.parametrize(
    ("start", "room_for"),
    [(sums.empty, sums.room_for), (lambda n: WindowTest.start(n, None), WindowTest.room_for)],
)
def test_rounding_up_changes_no_shape(start, room_for):
    def shapes(pulls):
        return jax.eval_shape(lambda: start(pulls))

    for pulls in LIMITS:
        assert room_for(pulls) >= pulls
        assert shapes(room_for(pulls)) == shapes(pulls), pulls
