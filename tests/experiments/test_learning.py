import jax
import learning
import pytest

import jaxrot


@pytest.mark.end_to_end
def test_a_short_training_beats_ucb_tp_and_fresh_arms():
    policies = {
        "network": learning.train(jax.random.key(0), generations=40),
        "ucb_tp": jaxrot.UCBTP(),
        "fresh": jaxrot.AlwaysFresh(),
    }
    results = jaxrot.sweep(policies, rho=learning.RHO, horizon=1e4, seeds=32)
    for other in "ucb_tp", "fresh":
        assert results.compare("network", other)["high"] < 0
