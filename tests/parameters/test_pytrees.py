"""What a class says is what runs."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Restless

import jaxrot

KEY, ENV = jax.random.key(0), jaxrot.Env(0.01)


@pytest.mark.end_to_end
def test_a_subclass_sets_a_default_without_an_annotation():
    class Narrow(jaxrot.UCBTP):
        confidence = 2
        floor_delta = False

    ours, right = Narrow(), jaxrot.UCBTP(confidence=2, floor_delta=False)
    assert jax.tree.leaves(ours) == [2]  # the static one stays static
    regrets = [jaxrot.simulate(KEY, policy, ENV, 500).regret for policy in (ours, right)]
    assert regrets[0] == regrets[1]
    assert (Narrow(confidence=3).confidence, jaxrot.UCBTP().confidence) == (3, 10)


def test_a_default_follows_pythons_order_of_bases():
    class Mixin:
        scale = 0.5

    class Mixed(Mixin, jaxrot.noise.Gaussian):
        pass

    class Plain(jaxrot.noise.Gaussian):
        pass

    class Diamond(Plain, Mixed):
        pass

    class Listed(jaxrot.AUCBTP):
        rates = [0.25, 0.5]  # noqa: RUF012

    class Below(Listed):
        pass

    assert (Mixed().scale, Diamond().scale, Plain().scale) == (0.5, 0.5, 1)
    assert Below().rates.tolist() == Listed().rates.tolist() == [0.25, 0.5]


def test_a_default_that_is_set_later_counts_and_arguments_still_win():
    class Later(jaxrot.AlwaysFresh):
        first: float
        second: float = 2.0
        table: tuple = (1,)

    class Made(Later):
        table: tuple = dataclasses.field(default_factory=tuple)

    Later.first, Later.second = 1.5, 2.5
    assert dataclasses.astuple(Made()) == (1.5, 2.5, ())
    assert dataclasses.astuple(Later(3, table=(4,))) == (3, 2.5, (4,))


def test_an_overriding_default_is_checked():
    class Negative(jaxrot.UCBTP):
        confidence = -1

    with pytest.raises(ValueError, match="confidence must be"):
        Negative()


class Derived(jaxrot.AlwaysFresh):
    rate: float = 0.01
    period = 500

    def __post_init__(self):
        object.__setattr__(self, "period", round(1 / self.rate))
        object.__setattr__(self, "steps", {"fresh": np.arange(10) * self.period + 1})
        object.__setattr__(self, "words", ["a", "list"])

    def init(self, key, problem):
        return jnp.zeros(self.period)

    def select(self, state, t):
        return jaxrot.Action(fresh=(t == self.steps["fresh"]).any())

    def update(self, state, t, action, reward):
        return state


@pytest.mark.end_to_end
def test_attributes_from_post_init_are_kept():
    policy = pickle.loads(pickle.dumps(Derived(rate=0.05)))
    jaxrot.testing.check_policy(policy)
    assert jaxrot.simulate(KEY, policy, ENV, 100).arms_drawn == 5
    results = jaxrot.sweep([policy, Derived(rate=0.1)], rho=0, horizon=100, seeds=1)
    assert results.runs["arms_drawn"].tolist() == [5, 10]
    assert dataclasses.replace(policy, rate=0.5).period == 2
    placeholders = jax.tree.map(lambda _: object(), policy)
    assert jax.tree.structure(placeholders) == jax.tree.structure(policy)


def test_an_attribute_derived_from_a_traced_parameter_is_traced():
    class Halved(jaxrot.reservoirs.Reservoir):
        whole: float
        half = 0.0

        def __post_init__(self):
            object.__setattr__(self, "half", self.whole / 2)

        def quantile(self, u):
            return self.half

    def mean(whole):
        return jaxrot.trace(KEY, Restless(), jaxrot.Env(reservoir=Halved(whole)), 1).mean[0]

    assert jax.vmap(mean)(jnp.array([0.5, 1])).tolist() == [0.25, 0.5]


def test_a_derived_key_is_refused_with_the_fix():
    class Keyed(Restless):
        def __post_init__(self):
            object.__setattr__(self, "key", KEY)

    with pytest.raises(TypeError, match=r"Keyed\.key.*key_data"):
        jaxrot.testing.check_policy(Keyed())


def test_a_cached_property_does_not_change_the_structure():
    class Lazy(Restless):
        @functools.cached_property
        def double(self):
            return 2 * self.period

    used = Lazy()
    assert used.double == 100
    assert used == Lazy()
