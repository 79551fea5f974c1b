import pytest

import jaxrot
from jaxrot.cli import specs


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("UCB-TP", jaxrot.UCBTP()),
        ("ucb_tp()", jaxrot.UCBTP()),
        (" ucb_tp (confidence = 2, delta=1/4,) ", jaxrot.UCBTP(confidence=2, delta=0.25)),
        (
            "aucb_tp(rates=[0.5, 2^-3], block-length=1,000)",
            jaxrot.AUCBTP(rates=[0.5, 0.125], block_length=1000),
        ),
        ("ssucb(stale_index=true)", jaxrot.SSUCB.released()),
        ("AUCB-TP.released()", jaxrot.AUCBTP.released()),
        ("jaxrot:UCBTASW(delta=0.1)", jaxrot.UCBTASW(delta=0.1)),
    ],
)
def test_policies(text, expected):
    assert specs.parse(text, jaxrot.Policy) == expected
    assert specs.parse(jaxrot.part.label(expected), jaxrot.Policy) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ucbtq", "unknown policy 'ucbtq': did you mean ucb_tp"),
        ("zzz", "choose from .*ssucb"),
        ("ucb_tp(confidense=2)", "did you mean confidence"),
        ("ucb_tp(2)", "name=value"),
        ("ucb_tp(delta=0,1)", "comma"),
        ("aucb_tp(rates=[0,001])", "comma"),
        ("ucb_tp(delta=1, delta=2)", "twice"),
        ("ucb_tp(delta=1", "must look like"),
        ("ucb_tp(delta=print(1))", "must be a number"),
        ("ss_greedy.released()", "no released variant"),
        ("no_such_module:Mine", "cannot import 'no_such_module'"),
        ("math:pi", "must be a Policy"),
    ],
)
def test_bad_policies(text, message):
    with pytest.raises(ValueError, match=message):
        specs.parse(text, jaxrot.Policy)
