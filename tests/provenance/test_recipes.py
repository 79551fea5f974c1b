"""The one comparison of recipes, answer by answer."""

import json

import pytest

from jaxrot.provenance.recipes import Code, Recipe, compare


def recipe(*definitions, parameters=None, defaults=None, **fields):
    policy = {"name": "mine", "parameters": parameters or {}, "code": "user"}
    policy |= {} if defaults is None else {"defaults": defaults}
    code = tuple(map(Code.parse, definitions))
    usual = {"key": (0, 0), "dtype": "float32", "environment": "{}", "backend": "cpu"}
    return Recipe(policy=json.dumps(policy), code=code, **usual | fields)


@pytest.mark.parametrize(
    ("there", "here", "answer", "cause"),
    [
        (recipe("r-e-p"), recipe("r-e-p"), "same", None),
        (recipe("r-e-p"), recipe("s-e-p", backend="gpu"), "same", None),
        (recipe("r-e-p", "r-e-q"), recipe("r-e-p"), "same", None),
        (recipe("r-e-p"), recipe(), "same", None),
        (recipe("r-e-p"), recipe("r-e-q").only("environment"), "same", None),
        (recipe("r-e-p"), recipe("r-e-q"), "differs", None),
        (recipe("r-e-p", "r-f-q"), recipe("r-e-q"), "differs", None),
        (recipe("", "r-e-p"), recipe("", "r-e-q"), "differs", None),
        (recipe("r-e-p"), recipe("r-e-p", key=(0, 1)), "differs", None),
        (recipe("r-e-p"), recipe("s-e-q"), "cannot tell", "another release"),
        (recipe(""), recipe("r-e-p"), "cannot tell", "another release"),
        (recipe(""), recipe(""), "cannot tell", "no hashes"),
        (recipe("r-e-p"), recipe("r-e-q", backend="gpu"), "cannot tell", "another back end"),
        (recipe("r-e-p"), recipe("r-e-p", blind_spot="unreadable"), "cannot tell", "unreadable"),
        (recipe("r-e-p"), recipe("r-e-p", blind_spot="callback"), "cannot tell", "callback"),
    ],
)
def test_the_answer(there, here, answer, cause):
    verdict = compare(there, here)
    assert (verdict.answer, verdict.cause) == (answer, cause)


@pytest.mark.parametrize(
    ("there", "here", "defaults", "expected"),
    [
        ({"a": 1}, {"a": True}, None, [(".a", "1", "true")]),
        ({"a": {"b": [1], "c": 2}}, {"a": {"b": [3], "c": 2}}, None, [(".a.b", "[1]", "[3]")]),
        ({"a": "<f at 0x1f>"}, {"a": "<f>"}, None, []),
        ({}, {"a": 1}, None, [(".a", "null", "1")]),
        ({}, {"a": 1}, [], [(".a", "null", "1")]),
        ({}, {"a": 1}, ["a"], []),
        ({"a": 2}, {"a": 1}, ["a"], [(".a", "2", "1")]),
        ({"a": 1}, {}, [], []),
    ],
)
def test_the_reasons(there, here, defaults, expected):
    verdict = compare(recipe(parameters=there), recipe(parameters=here, defaults=defaults))
    assert [(x.path, x.there, x.here) for x in verdict.differences] == expected
