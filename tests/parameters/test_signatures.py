"""A documented name in another's place is refused wherever jaxrot would call the method."""

import re

import jax
import jax.numpy as jnp
import pytest
from helpers import Stay

import jaxrot
from jaxrot import Env, IndexPolicy
from jaxrot.noise import Noise
from jaxrot.testing import check_policy

KEY = jax.random.key(0)
SLIPS = [  # the base, the method, its parameters as written, and as they must be
    (IndexPolicy, "index", "n, total, normal", "n, total, t, normal"),
    (IndexPolicy, "index", "pulls, sums, key", "n, total, t, key"),
    (IndexPolicy, "index", "pulls, key, step", "n, total, t, key"),
    (IndexPolicy, "index", "n, stats, t", "n, total, t, stats"),
    (IndexPolicy, "index", "total, n, t", "n, total, t"),
    (IndexPolicy, "update_stats", "stats, arm, t, reward", "stats, t, arm, reward"),
    (jaxrot.SSThompson, "index", "n, total, uniform", "n, total, t, uniform"),
    (Stay, "init", "problem, key", "key, problem"),
    (Stay, "select", "t, s", "state, t"),
    (Stay, "update", "state, t, reward, action", "state, t, action, reward"),
    (jaxrot.UCBTP, "update", "state, action, reward", "state, t, action, reward"),
]
CALLERS = {
    "simulate": lambda policy, env: jaxrot.simulate(KEY, policy, env, 9),
    "trace": lambda policy, env: jaxrot.trace(KEY, policy, env, 9),
    "sweep": lambda policy, env: jaxrot.sweep(policy, env=env, horizon=5),
}


def with_method(base, name, parameters):
    """The method is a mixin's, which no hook of the base sees."""
    mixin = type("Mixin", (), {name: eval(f"lambda self, {parameters}: 0.0")})
    return type("Slip", (mixin, base), {})()


@pytest.mark.parametrize(("base", "name", "written", "right"), SLIPS)
def test_a_policys_method(base, name, written, right):
    policy = with_method(base, name, written)
    for call in *CALLERS.values(), check_policy:
        with pytest.raises(TypeError, match=rf"Slip\.{name} has .* must be \({right}\)"):
            call(policy, Env())


def test_an_index_that_is_driven_by_hand():
    with pytest.raises(TypeError, match=r"normal .*given t"):
        with_method(IndexPolicy, "index", "n, total, normal").init(KEY, jaxrot.Problem(9, best=1))


def test_a_noise():
    env = Env(noise=with_method(Noise, "reward", "mean, uniform, normal"))
    for call in *CALLERS.values(), lambda _, env: env.init(KEY):
        with pytest.raises(TypeError, match=re.escape("must be (mean, normal, uniform)")):
            call(Stay(), env)


def test_a_function_that_returns_a_policy():
    with pytest.raises(TypeError, match=re.escape("must be (horizon, env)")):
        jaxrot.sweep({"mine": lambda env, horizon: Stay()}, rho=0, horizon=5)


def test_other_names_are_free_and_extras_come_in_any_order():
    class Free(IndexPolicy):
        @staticmethod
        def index(pulls, reward, _, uniform, normal):
            return jnp.arange(len(pulls)) == 1

    policy = Free(arms=3)
    assert policy.select(policy.init(KEY, jaxrot.Problem(9, best=1)), 4).slot == 1
