"""The comparison with the reference, at horizons and parameters that Hypothesis draws."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_reference import compare

import jaxrot


def between(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


CONFIDENCE = between(0.05, 12)
MASTER = {
    "confidence": CONFIDENCE,
    "reward_bound": between(1e-3, 100),
    "exploration": st.floats(0.05, 1),
}
PARAMETERS = {
    jaxrot.UCBTP: {"delta": st.floats(0, 1), "rho": between(1e-5, 1), "confidence": CONFIDENCE},
    jaxrot.AUCBTP: MASTER
    | {"rates": st.lists(between(1e-5, 1), min_size=3, max_size=3), "block_length": st.just(37)},
    jaxrot.SSUCB: {"confidence": between(0.01, 50), "arms": st.just(131)},
    jaxrot.UCBTASW: {
        "total_rotting": between(0.01, 100),
        "beta": between(0.3, 3),
        "confidence": CONFIDENCE,
    },
    jaxrot.AUCBTASW: MASTER | {"block_length": st.just(150)},
    jaxrot.MarginalValue: {
        "allowance": st.floats(0, 2),
        "patience": st.floats(0, 2),
        "memory": between(0.1, 9),
    },
    jaxrot.Forager: {"weights": st.lists(st.floats(-0.5, 0.5), min_size=15, max_size=15)},
}


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "cls",
    [pytest.param(c, marks=[] if c is jaxrot.UCBTP else pytest.mark.slow) for c in PARAMETERS],
)
@settings(max_examples=2)
@given(horizon=st.integers(200, 900), data=st.data())
def test_random_horizons_and_parameters(cls, horizon, data):
    for _ in range(10):  # each horizon costs a compilation, and the rest costs none
        parameters = data.draw(st.fixed_dictionaries(PARAMETERS[cls]))
        rho = data.draw(st.just(0.0) | between(1e-6, 1))
        compare(cls, parameters, horizon, rho, data.draw(st.integers(0, 2**31)))
