"""The speed tricks of the subsampled policies, against a full scan."""

import jax
import numpy as np
import pytest

from jaxrot.backend import best_slot, forms
from jaxrot.backend.tournament import Line, capacity, rank

STEPS = 1500


def test_ranks_keep_the_order_of_floats():
    values = np.float32([-np.inf, -2, -1e-30, -0.0, 0.0, 1e-30, 1, np.inf])
    assert np.sign(np.diff(np.asarray(rank(values), float))).tolist() == [1, 1, 1, 0, 1, 1, 1]


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("kinetic", [False, True])
@pytest.mark.parametrize("entrants", [1, 65, 5000])
def test_the_winner_is_that_of_a_full_scan(entrants, kinetic, accelerator):
    rng, steps = np.random.default_rng(0), entrants + STEPS
    # Small whole numbers tie often, and clocks of odd 2048ths never fall on a crossing.
    bases, slopes = rng.integers(-20, 0, steps), rng.integers(0, 6, steps) * kinetic
    clocks = (2 * (np.arange(steps) * 8192 // steps) + 1) / 2048

    def step(tournament, now):
        slot = tournament.winner
        entry = (Line(*now[:2]), now[2]) if kinetic else (now[0],)
        return tournament.replace(slot, *entry), slot

    with forms.using(accelerator):
        start = best_slot.start(entrants, capacity(entrants), rising=kinetic)
        winners = jax.lax.scan(step, start, tuple(map(np.float32, (bases, slopes, clocks))))[1]
    lines, expected = np.array([[np.inf, 0]] * entrants), [0]
    for base, slope, clock in zip(bases, slopes, clocks, strict=True):
        lines[expected[-1]] = base, slope
        expected.append(np.argmax(lines[:, 0] + lines[:, 1] * clock))
    assert winners.tolist() == expected[:-1]
