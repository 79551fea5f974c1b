"""What a user wrote is played as it was written, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Stay, pretend

import jaxrot
from jaxrot import Action, Env, rotting

KEY = jax.random.key(0)


def with_method(base, name):
    return type("Mine", (base,), {name: lambda *args: 0})()


@pytest.mark.parametrize(
    ("base", "name", "cure"),
    [
        (jaxrot.SSUCB, "index", "subclass jaxrot.IndexPolicy"),
        (jaxrot.SSGreedy, "arms_at", "subclass jaxrot.IndexPolicy"),
        (jaxrot.Blackbox, "index", "subclass jaxrot.IndexPolicy"),
        (jaxrot.SSThompson, "update_stats", "add a parameter named stats"),
    ],
)
def test_a_policys_method_that_nothing_calls_is_refused(base, name, cure):
    policy, told = with_method(base, name), f"Mine.{name} would never be called: {cure}"
    with pytest.raises(TypeError, match=told):
        pretend(policy, rho=0, horizon=9)
    with pytest.raises(TypeError, match=told):
        policy.init(KEY, jaxrot.Problem(9, best=1))


@pytest.mark.parametrize(("base", "name"), [(rotting.Constant, "step"), (rotting.Uneven, "share")])
def test_so_is_a_rotting_rules(base, name):
    rule = with_method(base, name)
    for whole in rule, rotting.Budget(rule, 1):
        with pytest.raises(TypeError, match=f"Mine.{name} .*never"):
            Env(0.1, whole).init(KEY)


def test_a_helper_of_that_name_is_the_users_own_affair():
    class Helped(jaxrot.AlwaysFresh):
        def index(self, t):
            return t % 2 == 1

        def select(self, state, t):
            return Action(fresh=self.index(t))

    assert jaxrot.simulate(KEY, Helped(), Env(), 10).arms_drawn == 5


@pytest.mark.parametrize(
    "call",
    [
        lambda env: jaxrot.simulate(KEY, Stay(), env, 9),
        lambda env: jax.jit(lambda env: jaxrot.trace(KEY, Stay(), env, 9))(env),
        lambda env: pretend(Stay(), env=[Env(0.1), env], horizon=9),
        lambda env: env.init(KEY),
    ],
)
def test_a_rotting_rule_with_no_rho_is_refused(call):
    with pytest.raises(ValueError, match=r"harmonic .*rho"):
        call(Env(rotting=rotting.Harmonic()))


def test_its_rho_may_be_0_or_come_from_the_sweep():
    assert Env() == Env(0.0)
    assert Env(0, rotting.Harmonic()).init(KEY).steps == 0
    results = pretend(Stay(), env=Env(rotting=rotting.Harmonic()), rho=0.5, horizon=9, seeds=1)
    assert results.runs["rho"].tolist() == [0.5]


def test_a_state_is_stepped_only_with_its_own_rho():
    state, first = Env(0.25).step(Env(0.25).init(KEY), Action(fresh=True))
    with pytest.raises(ValueError, match=r"0\.25.* 0\.5"):
        Env(0.5).step(state, Action())
    means = jax.vmap(lambda rho: Env(rho).step(state, Action())[1].mean)(jnp.array([0.25, 0.5]))
    np.testing.assert_array_equal(means, [first.mean - 0.25, np.nan])


class Linear(jaxrot.AlwaysFresh):
    weights: jax.Array

    def select(self, state, t):
        return Action(fresh=self.weights @ jnp.array([1.0, t]) > 0)


@pytest.mark.parametrize(
    ("policy", "env"),
    [
        (jax.vmap(jaxrot.UCBTP)(jnp.array([0.1, 0.2])), Env()),
        (jax.vmap(jaxrot.Forager)(jnp.ones((2, 15))), Env()),
        (jax.vmap(Linear)(jnp.ones((2, 2))), Env()),
        (Stay(), jax.vmap(Env)(jnp.array([0.1, 0.2]))),
        (Stay(), Env(noise=jax.vmap(jaxrot.noise.Gaussian)(jnp.ones(2)))),
        (Stay(), Env(reservoir=jax.vmap(jaxrot.reservoirs.Empirical)(jnp.eye(2)))),
    ],
)
def test_a_sweep_asks_for_a_list_in_place_of_a_batch(policy, env):
    with pytest.raises(ValueError, match=r"batch.*list"):
        pretend(policy, env=env, horizon=9)


def test_a_policy_whose_parameter_is_an_array_is_no_batch():
    assert pretend(Linear(jnp.ones(2)), rho=0, horizon=9).missing == 0


@pytest.mark.parametrize(
    ("rho", "horizon", "runs"),
    [
        (np.linspace(0, 1, 10**4), range(1, 10**4 + 1), "1,000,000,000"),
        (0, range(1, 10**9 + 1), "10,000,000,000"),
        (np.broadcast_to(0.1, 10**9), 5, "10,000,000,000"),
        ((x / 10**4 for x in range(10**4)), iter(range(1, 10**4 + 1)), "1,000,000,000"),
    ],
)
def test_a_grid_past_the_limit_is_refused_before_it_is_built(rho, horizon, runs, monkeypatch):
    monkeypatch.delattr(jaxrot.sweeps.experiment, "_checked_rhos")
    with pytest.raises(ValueError, match=f"has {runs} runs.*limit"):
        jaxrot.sweep(Stay(), rho=rho, horizon=horizon)
