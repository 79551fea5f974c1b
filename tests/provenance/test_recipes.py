"""The differences between two descriptions."""

import json

import pytest

from jaxrot.provenance.recipes import Ingredient, Recipe, differences


def recipe(parameters, defaults=None):
    policy = {"name": "mine", "parameters": parameters, "code": "user"}
    policy |= {} if defaults is None else {"defaults": defaults}
    return Recipe(key=(0, 0), dtype="float32", policy=Ingredient(json.dumps(policy)))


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
    found = differences(recipe(there), recipe(here, defaults))
    assert [(x.path, x.there, x.here) for x in found] == expected
