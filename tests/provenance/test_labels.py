"""A default label is short, one line, the same in every process, and tells parameters apart."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, python

import jaxrot
from jaxrot.provenance.labels import label


class Holder(jaxrot.AlwaysFresh):
    value: Any = jaxrot.static(default=None)


@dataclasses.dataclass
class Config:
    weights: Any


class Plain:
    def __init__(self, period):
        self.period, self.itself = period, self

    def method(self, t):
        return t % self.period


def every(period):
    return lambda t: t % period == 1


def named(t, period=10):
    return t % period


def pair(make):
    return [make(0), make(1)]


def with_one_change(i):
    array = np.zeros((50, 100))
    array[25, 50] = i * 1e-12
    return array


VALUES = [
    *(named, jnp.tanh, np.tanh, jax.nn.relu, Plain, lambda t: t + 1, lambda t: t - 1),
    *pair(every),
    *pair(lambda i: jax.jit(every(i + 2))),
    *pair(lambda i: lambda t, i=i: t + i),
    *pair(lambda i: functools.partial(named, period=i)),
    *pair(Plain),
    *pair(lambda i: Plain(i + 2).method),
    *pair(with_one_change),
    *pair(lambda i: [*range(200), i]),
    *pair(lambda i: {"w": with_one_change(i), "b": np.ones(2)}),
    *pair(lambda i: {"w": jnp.array([1 + i * 2**-23])}),
    *pair(lambda i: Config(with_one_change(i))),
    *pair(lambda i: frozenset({"a", "b", "c", str(i)})),
    *pair(lambda i: {"a", "b", "d", str(i)}),
    *pair(lambda i: {"names": {"a", "b", "e", str(i)}}),
    *pair(lambda i: f"{'long ' * 50}{i}"),
    *pair(lambda i: f"{{array({i})}}\n"),
    *pair(lambda i: Holder(Holder(every(i)))),
    *pair(lambda i: jax.random.key(i)),
]


def labels():
    return [label(Holder(value)) for value in VALUES]


def test_they_are_short_lines_that_all_differ():
    assert len(set(labels())) == len(VALUES)
    for text in labels():
        assert len(text) <= 100
        assert text.isprintable()
        assert "0x" not in text


@pytest.mark.end_to_end
def test_they_are_the_same_in_another_process():
    script = "import test_labels; print(*test_labels.labels(), sep='\\n')"
    tests = ROOT / "tests"
    printed = python(
        "-c", script, cwd=tests / "provenance", PYTHONPATH=str(tests), PYTHONHASHSEED="1"
    )
    assert printed.splitlines() == labels()


def test_short_ones_are_written_out():
    assert (
        label(jaxrot.AUCBTP(confidence=2.0, rates=[0.5, 0.25]))
        == "aucb_tp(confidence=2, rates=[0.5, 0.25])"
    )
    assert label(Holder({"a": 1.0})) == "holder(value={'a': 1.0})"
    assert label(Holder(named)) == "holder(value=test_labels.named)"
    long = label(jaxrot.AUCBTP(confidence=2, rates=np.linspace(0, 1, 40)))
    assert long.startswith("aucb_tp(confidence=2, rates=#")


def test_many_parameters_become_one_hash():
    names = [f"a_rather_long_name_{i}" for i in range(9)]
    many = type(
        "Many", (Holder,), {"__annotations__": dict.fromkeys(names, int)} | dict.fromkeys(names, 0)
    )
    found = {label(many(**dict.fromkeys(names, i))) for i in (1, 2)}
    assert [len(text) for text in found] == [len("many(#0123456789)")] * 2
