"""A list for x: parameters that move together, in a plot, a fit and the command line."""

import json
import re

import numpy as np
import pytest
from helpers import Restless, pretend
from matplotlib.figure import Figure

import jaxrot
from jaxrot import CBT, UCBTP, Env, cli, theory
from jaxrot.reservoirs import BetaRegular
from jaxrot.rotting import Abrupt, Budget, Ceiling, Constant

BOTH = ["rotting.changes", "rotting.rotting.level"]
CHANGES = [2, 8, 32]


def spoiler(changes, horizon=200):
    return Env(1, Budget(Ceiling(1 - (changes / horizon) ** 0.5), changes=changes))


def power_of_t(a):
    return lambda horizon: Env(0.3, Budget(Constant(), total=horizon**a))


def lines(results, x):
    ax = results.plot(Figure().subplots(), x=x)
    drawn = (line for line in ax.lines if not line.get_label().startswith("_"))
    return {line.get_label(): line.get_xdata().tolist() for line in drawn}


def test_the_manuals_adversary_is_one_line_with_a_plain_fit(tmp_path, capsys):
    envs = {f"S = {n + 1}": spoiler(n) for n in CHANGES[::-1]}
    policy = UCBTP(delta=0.1, confidence=0.1)
    results = jaxrot.sweep({"mine": policy}, env=envs, horizon=200, seeds=4, out=tmp_path)
    means = results.summary()["mean"][::-1]
    (ax,) = results.plot_panels(Figure(), x=BOTH).axes
    assert ax.get_title().split() == ["budget(rotting=ceiling,", "total=None)"]
    assert ax.get_xlabel() == "rotting.changes"
    assert ax.lines[0].get_xydata().tolist() == np.c_[CHANGES, means].tolist()
    expected = np.polyfit(np.log(CHANGES), np.log(means), 1)[0]
    fit = theory.slopes(results, BOTH)
    assert fit["slope"] == pytest.approx([expected])

    assert cli.main(["slopes", "-q", str(tmp_path), "--x", *BOTH]) == 0
    header, row = capsys.readouterr().out.splitlines()
    assert header.split() == list(fit)
    low, high = fit["low"].item(), fit["high"].item()
    assert row.split()[2:] == f"mine 200 1.0 3 {expected:.3f} {low:.3f} {high:.3f}".split()
    assert cli.main(["plot", "-q", str(tmp_path), "--x", *BOTH]) == 0
    assert cli.main(["slopes", str(tmp_path), "--x", BOTH[0]]) == 2
    assert f"--x {' '.join(BOTH)}" in capsys.readouterr().err


def tuned(horizon, env):
    return UCBTP(delta=1 - env.rotting.rotting.level)


CASES = {  # the sweep, the list that it needs, and how many lines that gives
    "a level": ({"env": list(map(spoiler, CHANGES))}, BOTH, 1),
    "beside other axes and a tuned policy": (
        {
            "policies": [tuned, UCBTP(confidence=1), UCBTP(confidence=2)],
            "env": {f"{n}": lambda T, n=n: spoiler(n, T) for n in CHANGES},
            "horizon": [200, 800],
            "rho": [0.5, 1],
        },
        BOTH,
        12,
    ),
    "the horizon": (
        {"env": {"V": power_of_t(0.5)}, "horizon": [100, 200], "rho": ["1/T", 0.1]},
        ["rotting.total", "horizon"],
        2,
    ),
    "an own rho": (
        {"env": [Env(v / 200, Budget(Constant(), total=v)) for v in (1, 2)]},
        ["rotting.total", "rho"],
        1,
    ),
    "the horizon with rho": ({"rho": "1/T", "horizon": [100, 200]}, ["rho", "horizon"], 1),
    "an array": (
        {"env": [Env(1, Budget(Abrupt(np.arange(1, n)), changes=n)) for n in CHANGES]},
        ["rotting.changes", "rotting.rotting.steps"],
        1,
    ),
    "two of a policy": (
        {"policies": [UCBTP(delta=c / 10, confidence=c) for c in (1, 2)], "rho": 0},
        ["confidence", "delta"],
        1,
    ),
    "the environment with a policy": (
        {
            "policies": {"cbt": lambda horizon, env: CBT(beta=env.reservoir.beta)},
            "env": [Env(reservoir=BetaRegular(beta)) for beta in (1, 2)],
        },
        ["beta", "reservoir.beta"],
        1,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_error_shows_the_list_that_works(case):
    options, names, count = CASES[case]
    results = pretend(**{"policies": UCBTP(), "horizon": 200, "seeds": 2} | options)
    message = f"one point.* differ in {names[1]}\\..*{re.escape(json.dumps(names))}"
    for ask in results.plot, results.plot_panels, lambda x: theory.slopes(results, x):
        with pytest.raises(ValueError, match=message):
            ask(x=names[0])
    found = lines(results, names)
    assert len(found) == len(theory.slopes(results, names)["slope"]) == count
    assert all(len(x) > 1 for x in found.values())


def test_where_no_parameter_splits_the_lines_the_error_shows_no_list():
    results = pretend([UCBTP(confidence=1), jaxrot.UCBTASW()], rho=0, horizon=9)
    with pytest.raises(ValueError, match=r"one point.* the class[^\[]*$"):
        results.plot(x="confidence")


def test_two_functions_stay_two_lines_and_one_without_the_parameter_is_level():
    envs = {"half": power_of_t(0.5), "whole": power_of_t(1), "none": Env(0.3)}
    results = pretend(UCBTP(), env=envs, horizon=[4, 16])
    assert lines(results, ["rotting.total", "horizon"]) == {
        "ucb_tp, half": [2, 4],
        "ucb_tp, whole": [4, 16],
        "ucb_tp, none, T = 4": [2, 16],
        "ucb_tp, none, T = 16": [2, 16],
    }


def test_sweeps_at_one_horizon_each_join_in_a_line():
    parts = [pretend(Restless(period=T // 2), env=power_of_t(1)(T), horizon=T) for T in (4, 16)]
    assert lines(jaxrot.join(parts), ["horizon", "rotting.total", "period"]) == {
        "restless": [4, 16]
    }


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (["confidence", "delta"], "do not move with its first: where that is 1,"),
        (["confidence", "rho"], "do not move with"),
        (["confidence", "delat"], r"'delat' is no parameter.*'delta'"),
        ([], "at least one"),
    ],
)
def test_bad_lists(x, message):
    policies = [UCBTP(delta=d, confidence=c) for d in (0.1, 0.2) for c in (1, 2)]
    with pytest.raises(ValueError, match=message):
        pretend(policies, rho=[0, 0.1], horizon=9).plot(x=x)
