"""A parameter reaches a run with the value that it was given, or is refused by name."""

import math
import sys
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Restless, Stay

import jaxrot
from jaxrot.parameters.pytrees import float_parameters, with_array_leaves

KEY = jax.random.key(0)
CALLS = {
    "simulate": lambda policy, env: jaxrot.simulate(KEY, policy, env, 9),
    "trace": lambda policy, env: jaxrot.trace(KEY, policy, env, 9),
    "sweep": lambda policy, env: jaxrot.sweep(policy, env=env, horizon=9),
}
INT32, FLOAT32 = "int32, whose range is -2,147,483,648 to 2,147,483,647", r"float32, .* ±3.403e\+38"


class Holder(Stay):
    value: Any = None


class Rot(jaxrot.rotting.Constant):
    value: Any = None


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (sys.maxsize, f"{INT32}, got {sys.maxsize}"),
        (2**31, INT32),
        (-(2**31) - 1, INT32),
        (2**63, INT32),
        (10**30, INT32),
        (np.array([[1, 2**32]]), f"{INT32}, got 4294967296"),
        ({"a": [1, np.int64(-(2**40))]}, INT32),
        (np.uint64(2**32), "uint32, whose range is 0 to 4,294,967,295"),
        (sys.float_info.max, FLOAT32),
        (np.array([np.inf, -np.inf, -1e39]), rf"{FLOAT32}, got -1e\+39"),
    ],
)
def test_a_value_that_would_overflow_is_refused(value, message, call):
    with pytest.raises(ValueError, match=rf"Holder\.value .*{message}"):
        CALLS[call](Holder(value=value), jaxrot.Env())
    with pytest.raises(ValueError, match=rf"Rot\.value .*{message}"):
        CALLS[call](Stay(), jaxrot.Env(0.1, Rot(value)))


def test_values_that_fit_are_kept():
    for value in 2**31 - 1, -(2**31), True, math.inf, np.uint32(2**32 - 1), np.zeros(0, int):
        np.testing.assert_array_equal(with_array_leaves(Holder(value=value)).value, value)
    assert with_array_leaves(Stay(fill=10**30)).fill == np.float32(1e30)
    with pytest.raises(ValueError, match=FLOAT32):
        with_array_leaves(Stay(fill=10**400))
    with jax.enable_x64(True):
        assert jaxrot.simulate(KEY, Restless(sys.maxsize), jaxrot.Env(), 9).arms_drawn == 1


@pytest.mark.end_to_end
def test_bfloat16_is_numeric(tmp_path):
    class Halves(Holder):
        def select(self, state, t):
            assert self.value.dtype == jnp.bfloat16
            return jaxrot.Action(fresh=t <= self.value[0])

    policies = [Halves(value=jnp.full(size, size % 10, jnp.bfloat16)) for size in (2, 1003)]
    for _ in range(2):
        results = jaxrot.sweep(policies, rho=0, horizon=9, seeds=1, out=tmp_path)
        assert results.runs["arms_drawn"].tolist() == [2, 3]


class Networked(jaxrot.Policy):
    net: Any

    def init(self, key, problem):
        return jnp.bool_(True)

    def select(self, state, t):
        return jaxrot.Action(fresh=state)

    def update(self, state, t, action, reward):
        return self.net(reward[None])[0] < self.net(jnp.zeros(1))[0]


def network(seed):
    return eqx.nn.MLP(1, 1, 8, 1, key=jax.random.key(seed))


@pytest.mark.end_to_end
def test_equinox_networks_are_parameters_with_labels_of_their_own(tmp_path):
    policies = [Networked(network(seed)) for seed in range(2)]
    for _ in range(2):
        results = jaxrot.sweep(policies, rho=0.01, horizon=50, seeds=1, out=tmp_path)
    assert len(set(results.runs["policy"])) == 2
    for policy, arms in zip(policies, results.runs["arms_drawn"], strict=True):
        rewards = jaxrot.trace(jax.random.fold_in(KEY, 0), policy, jaxrot.Env(0.01), 50).reward
        leaves = jax.vmap(policy.net)(rewards[:-1, None]) < policy.net(jnp.zeros(1))
        assert 1 < arms == 1 + leaves.sum() < 50
    label = results.runs["policy"][0]
    with pytest.raises(ValueError, match="holds another experiment"):
        jaxrot.sweep({label: policies[1]}, rho=0.01, horizon=50, seeds=1, out=tmp_path)


@pytest.mark.end_to_end
def test_a_network_in_a_part_may_be_made_after_its_parameters():
    class Learned(jaxrot.reservoirs.Reservoir):
        def __post_init__(self):
            object.__setattr__(self, "net", network(0))

        def quantile(self, u):
            return jax.nn.sigmoid(self.net(jnp.ones(1))[0])

    steps = jaxrot.trace(KEY, Stay(), jaxrot.Env(reservoir=Learned()), 1)
    assert steps.mean[0] == pytest.approx(Learned().quantile(0.5))


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are deferred from 3.14 on")
def test_an_annotation_may_name_what_is_not_imported():
    class afloat(jaxrot.AlwaysFresh):
        count: Missing = 2  # noqa: F821
        scale: float | Missing = 2  # noqa: F821

    class Below(afloat):
        other: Missing = 3  # noqa: F821

    policy = with_array_leaves(Below())
    assert (policy.count.dtype, policy.scale.dtype, policy.other) == ("int32", "float32", 3)


@pytest.mark.parametrize("annotation", [jax.typing.ArrayLike, chex.Numeric, int | float])
def test_an_integer_stays_one_where_its_annotation_allows_both(annotation):
    cls = type("Salted", (jaxrot.AlwaysFresh,), {"__annotations__": {"salt": annotation}})
    for salt in 2**24 + 1, np.int64(2**24 + 1), np.array([2**24 + 1]):
        assert with_array_leaves(cls(salt)).salt.item() == 2**24 + 1
        assert not float_parameters(cls(salt))
    assert with_array_leaves(cls(np.float16(2))).salt.dtype == np.float32


@pytest.mark.parametrize("annotation", [float, float | None, "list[float]", np.floating])
def test_an_integer_becomes_a_float_where_its_annotation_allows_only_that(annotation):
    cls = type("Scaled", (jaxrot.AlwaysFresh,), {"__annotations__": {"scale": annotation}})
    assert with_array_leaves(cls(2)).scale.dtype == np.float32


MASKED = np.ma.masked_equal([0.25, 1.0], 1.0)


@pytest.mark.parametrize(
    "use",
    [
        lambda: jaxrot.reservoirs.Empirical(MASKED),
        lambda: jaxrot.rotting.Abrupt(4 * MASKED),
        lambda: jaxrot.AUCBTP(rates=MASKED),
        lambda: jaxrot.Env(MASKED[1]),
        lambda: jaxrot.sweep(jaxrot.UCBTP(), rho=MASKED, horizon=5),
        lambda: jaxrot.theory.ucb_tp_order(MASKED, 10),
        lambda: jaxrot.simulate(jax.random.key(0), Stay(fill={"a": MASKED}), jaxrot.Env(), 5),
    ],
)
def test_a_masked_value_is_refused(use):
    with pytest.raises(ValueError, match=r"has masked values.*\.compressed\(\)"):
        use()


def test_an_array_with_nothing_masked_is_taken():
    for means in MASKED.compressed(), MASKED[:1]:
        assert jaxrot.reservoirs.Empirical(means).best() == 0.25
