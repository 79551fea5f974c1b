"""Blackbox's table of indices, against a plain search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot.backend import forms
from jaxrot.backend.scored_table import scored_table


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("slots", [1, 2, 23])
def test_the_winner_is_the_first_best_entrant_as_epochs_grow_and_shrink(slots, accelerator):
    rng, steps = np.random.default_rng(0), []
    for entrants in rng.integers(1, slots + 1, 20):
        order = [*range(entrants), *rng.integers(0, entrants, 30)]
        # Small whole numbers tie often.
        steps += [(x, rng.integers(-2, 3), entrants, i + 1) for i, x in enumerate(order)]

    def step(table, now):
        slot, gain, entrants, _ = now
        table = table.change(slot, lambda old: old + gain, lambda x: x.astype(float), entrants)
        return table, table.winner

    with forms.using(accelerator):
        winners = jax.lax.scan(step, scored_table(slots, jnp.int32(0)), np.int32(steps))[1]
    scores = np.zeros(slots)
    for (slot, gain, entrants, changes), winner in zip(steps, winners.tolist(), strict=True):
        scores[slot] += gain
        assert changes < entrants or winner == np.argmax(scores[:entrants])
