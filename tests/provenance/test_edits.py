"""`simulate` and `sweep` follow a class that is edited in place."""

import functools
import os
from typing import Any

import jax
import pytest
from helpers import ENVIRONMENTS, POLICIES, Stay

import jaxrot
from jaxrot.parameters.user_code import has_user_code

KEY, ENV = jax.random.key(0), jaxrot.Env(0.01)

CLASSES = """
import functools, jaxrot
def helper(): return {helper}
class Mixin:
    def inherited(self): return {inherited}
class Mine(Mixin, jaxrot.AlwaysFresh):
    constant = {constant}
    @property
    def computed(self): return {computed}
    @staticmethod
    def plain(factor={plain}): return factor
    def select(self, state, t):
        period = 10 * helper() * self.inherited() * self.constant * self.computed * self.plain()
        return jaxrot.Action(fresh=t % (period * {select}) == 1)
"""
PLACES = dict.fromkeys(["helper", "inherited", "constant", "computed", "plain", "select"], 1)


def arms(policy, env=ENV):
    return int(jaxrot.simulate(KEY, policy, env, 60).arms_drawn)


def test_each_kind_of_member_is_followed():
    old, new = {"__name__": "__main__"}, {"__name__": "__main__"}
    exec(CLASSES.format(**PLACES), old)
    exec(CLASSES.format(**dict.fromkeys(PLACES, 2)), new)
    mine, edited = old["Mine"], new["Mine"]
    assert arms(mine()) == 6
    for target, source, name in [
        (old["helper"], new["helper"], "__code__"),
        (mine.inherited, edited.inherited, "__code__"),
        (mine, edited, "constant"),
        (mine.computed.fget, edited.computed.fget, "__code__"),
        (mine.plain, edited.plain, "__defaults__"),
        (mine.select, edited.select, "__code__"),
    ]:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(target, name, getattr(source, name))
            assert arms(mine()) == 3, (target, name)
    assert arms(mine()) == 6


def test_a_function_parameter_and_a_part_inside_another_are_followed():
    class Inner(jaxrot.AlwaysFresh):
        when: Any = jaxrot.static(default=None)

    class Outer(jaxrot.AlwaysFresh):
        inner: Any

        def select(self, state, t):
            return jaxrot.Action(fresh=self.inner[0].when(t))

    policy = Outer([Inner(lambda t: t % 10 == 1)])
    assert arms(policy) == 6
    policy.inner[0].when.__code__ = (lambda t: t % 20 == 1).__code__
    assert arms(policy) == 3


@pytest.mark.end_to_end
def test_an_environment_part_is_followed():
    class Level(jaxrot.reservoirs.Reservoir):
        def quantile(self, u):
            return 0.5

    env = jaxrot.Env(reservoir=Level())
    assert jaxrot.trace(KEY, jaxrot.AlwaysFresh(), env, 9).mean[0] == 0.5
    Level.quantile = lambda self, u: 0.25
    assert jaxrot.trace(KEY, jaxrot.AlwaysFresh(), env, 9).mean[0] == 0.25


MODULE = """
import jaxrot

def helper():
    return {helper}

class Mine(jaxrot.UCBTP):
    confidence = {default}
    {field}

    def select(self, state, t):  # {comment}
        return jaxrot.Action(fresh=t % ({period} * helper() * self.confidence) == 1)
"""
CELL = """
options = dict(rho=0.01, horizon=120, seeds=2)
print(jaxrot.simulate(jax.random.key(0), Mine(), jaxrot.Env(0.01), 120).arms_drawn)
print(jaxrot.sweep(Mine(), **options).runs["arms_drawn"][0])
try:
    print(jaxrot.sweep(Mine(), out="out", **options).runs["arms_drawn"][0])
except ValueError as error:
    print("refused" if "policy mine" in str(error) else error)
"""


@pytest.mark.end_to_end
def test_autoreload_in_a_real_kernel(tmp_path, notebook):
    text = {"helper": 1, "default": 1, "field": "", "comment": "", "period": 10}
    edits = [
        ({}, "12 12 12"),
        ({"comment": "why"}, "12 12 12"),
        ({"period": 20}, "6 6 refused"),
        ({"helper": 2}, "3 3 refused"),
        ({"default": 3}, "1 1 refused"),
        (
            {"helper": 1, "default": 1, "period": "self.period", "field": "period: int = 10"},
            "12 " * 3,
        ),
        ({"field": "period: int = 20"}, "6 6 refused"),
        ({"field": "period: int = jaxrot.static(default=30)"}, "4 4 refused"),
        ({"field": "period: int = jaxrot.static(default=40)"}, "3 3 refused"),
    ]
    notebook("%load_ext autoreload\n%autoreload 2")
    for number, (edit, expected) in enumerate(edits):
        text |= edit
        (tmp_path / "mine.py").write_text(MODULE.format(**text))
        os.utime(tmp_path / "mine.py", (number + 1e9,) * 2)  # however coarse the clock is
        notebook("import jax, jaxrot" + "; from mine import Mine" * (number == 0))
        assert notebook(CELL)["stdout"].split() == expected.split(), edit


def test_built_in_code_is_trusted_until_it_is_edited(monkeypatch):
    assert not any(map(has_user_code, [*POLICIES.values(), *ENVIRONMENTS.values()]))
    assert has_user_code(Stay())
    other = jaxrot.AlwaysFresh.select.__code__  # as a reload of an edited jaxrot would put there
    monkeypatch.setattr(jaxrot.MarginalValue.select, "__code__", other)
    assert has_user_code(jaxrot.MarginalValue())


def test_a_patch_that_looks_like_the_built_in_method_is_followed(monkeypatch):
    @functools.wraps(jaxrot.AlwaysFresh.select)
    def select(self, state, t):
        return jaxrot.Action(fresh=t % period == 1)

    assert arms(jaxrot.AlwaysFresh()) == 60
    with monkeypatch.context() as patch:
        patch.setattr(jaxrot.AlwaysFresh, "select", select)
        for period in 10, 20:
            assert arms(jaxrot.AlwaysFresh()) == 60 // period
    assert not has_user_code(jaxrot.AlwaysFresh())


@pytest.mark.end_to_end
def test_a_patched_constant_of_a_built_in_part_is_followed(monkeypatch):
    def last_mean():
        return jaxrot.trace(KEY, Stay(), jaxrot.Env(1.0), 9).mean[2]

    assert last_mean() < -1
    monkeypatch.setattr(jaxrot.noise.Gaussian, "mean_range", (0.0, 1.0))
    assert last_mean() == 0
