"""An overridden `slots` is honoured, or refused."""

import jax
import pytest
from helpers import assert_same_runs

import jaxrot

KEY, ENV = jax.random.key(0), jaxrot.Env(1e-3)


def overriding(cls, slots):
    return type("Own", (cls,), {"slots": slots})()


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "cls", [jaxrot.SSGreedy, pytest.param(jaxrot.SSUCB, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("arms", "slots"),
    [
        (100, lambda self, horizon: round(horizon ** (2 / 3))),
        (32, lambda self, horizon: super(type(self), self).slots(horizon)),
        (1, lambda self, horizon: 1),
    ],
)
def test_a_subsample_has_that_many_arms(cls, arms, slots):
    own, right = (
        jaxrot.sweep({"a": policy}, env=ENV, horizon=1000, seeds=2)
        for policy in (overriding(cls, slots), cls(arms=arms))
    )
    assert_same_runs(own, right)
    assert own.runs["arms_drawn"].tolist() == [arms] * 2


@pytest.mark.parametrize(
    ("cls", "slots", "message"),
    [
        (jaxrot.SSUCB, 99.9, r"Own\.slots\(\), its number of arms, must be a whole number"),
        (jaxrot.Blackbox, 3, "is 3, but its last epoch has 12 arms: .* beta or last_epoch"),
        (jaxrot.Elimination, 100, "is 100, but its last epoch has 16 arms"),
    ],
)
def test_a_number_that_cannot_be_honoured_is_refused(cls, slots, message):
    with pytest.raises(ValueError, match=message):
        jaxrot.simulate(KEY, overriding(cls, lambda self, horizon: slots), ENV, 1000)
