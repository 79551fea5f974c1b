import pandas as pd
import pytest

import jaxrot
from jaxrot.cli import choices, specs
from jaxrot.provenance.descriptions import describe
from jaxrot.provenance.labels import label, of_description


def parse(text, kind):
    return specs.Spec.read(text, kind).make()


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
        ("forager.for_clicks()", jaxrot.Forager.for_clicks()),
        ("jaxrot:UCBTASW(delta=0.1)", jaxrot.UCBTASW(delta=0.1)),
    ],
)
def test_policies(text, expected):
    assert parse(text, jaxrot.Policy) == expected
    assert parse(label(expected), jaxrot.Policy) == expected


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
        ("ucb_tp.for_clicks()", "no for_clicks variant"),
        ("no_such_module:Mine", "cannot import 'no_such_module'"),
        ("math:pi", "must be a Policy"),
    ],
)
def test_bad_policies(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text, jaxrot.Policy)


@pytest.mark.parametrize(
    ("text", "label", "expected"),
    [
        ("SS-Greedy(arms = T ^ (2/3))", "ss_greedy(arms=T^(2/3))", jaxrot.SSGreedy(arms=464)),
        ("cbt(beta=env.reservoir.beta)", "cbt(beta=env.reservoir.beta)", jaxrot.CBT(beta=0.3)),
        (
            "ucb_tp.released(delta=sqrt(rho), confidence=2)",
            "ucb_tp.released(delta=sqrt(rho), confidence=2)",
            jaxrot.UCBTP(delta=0.1, confidence=2, floor_delta=False),
        ),
        ("aucb_tp(rates=[1/T, 1])", "aucb_tp(rates=[1/T,1])", jaxrot.AUCBTP(rates=[1e-4, 1])),
    ],
)
def test_rules(text, label, expected):
    function = choices.policy(text)
    env = jaxrot.Env(0.01, reservoir=jaxrot.reservoirs.BetaRegular(0.3))
    assert (function.__name__, function(10**4, env)) == (label, expected)


def tuned(horizon, env):
    return jaxrot.SSGreedy(arms=horizon)


def test_a_function_of_the_users():
    assert choices.policy(f"{__name__}:tuned") is tuned
    assert choices.policy("jaxrot:UCBTP") == jaxrot.UCBTP()
    assert choices.policy("jaxrot:UCBTP.released") == jaxrot.UCBTP.released()
    assert choices.policy("jaxrot:Forager.for_clicks") == jaxrot.Forager.for_clicks()


def test_means_from_a_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "arms.xlsx") as book:
        for name, score in ("May", 0.5), ("June 2", 0.25):
            pd.DataFrame({"score": [score]}).to_excel(book, sheet_name=name)
    text = f"empirical(file={path}, column=score, sheet=June 2)"
    assert parse(text, jaxrot.reservoirs.Reservoir).means.tolist() == [0.25]


def test_a_part_within_a_policy():
    text = "optimal_stopping(reservoir=empirical(means=[0.2, 0.9]), noise=gaussian(scale=2))"
    arms, noise = jaxrot.reservoirs.Empirical([0.2, 0.9]), jaxrot.noise.Gaussian(2)
    assert parse(text, jaxrot.Policy) == jaxrot.OptimalStopping(reservoir=arms, noise=noise)


def test_rules_of_rotting_within_each_other():
    rotting = jaxrot.rotting
    rule = rotting.Budget(rotting.Budget(rotting.Ceiling(0.9), total=2.5), changes=1000)
    text = "budget(rotting=budget(rotting=ceiling(level=0.9), total=2.5), changes=1e3)"
    for written in text, label(rule), of_description(describe(rule)):
        assert parse(written, rotting.Rotting) == rule
    with pytest.raises(ValueError, match=r"as in budget\(rotting=\.\.\.\)"):
        parse("budget(total=1)", rotting.Rotting)
    with pytest.raises(ValueError, match="unknown rotting 'adaptive'"):
        parse("adaptive", rotting.Rotting)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("arms.csv", "empirical(file=arms.csv, column=2024)"),
        ("Bob's arms (1), new.csv", "Empirical(column = '2024', file = Bob's arms (1), new.csv)"),
        ("a,b=c.csv", 'empirical(file="a,b=c.csv", column=2024)'),
    ],
)
def test_means_from_a_file(name, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text("2023,2024\n1,0.5\n2,0.25\n")
    assert parse(text, jaxrot.reservoirs.Reservoir).means.tolist() == [0.25, 0.5]
