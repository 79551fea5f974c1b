"""What would spoil a policy's state unnoticed is refused, or makes the regret NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import POLICIES, Stay, pretend

import jaxrot
from jaxrot import Action, Env, Problem

KEY = jax.random.key(0)


def test_a_problem_needs_its_best_mean():
    with pytest.raises(TypeError, match=r"needs best.*best=1"):
        Problem(100, 0.01)
    with pytest.raises(ValueError, match=r"best .*NaN"):
        Problem(100, best=np.nan)


@pytest.mark.parametrize("name", POLICIES)
def test_a_reward_that_is_not_finite_is_refused(name):
    policy = POLICIES[name]
    state = jax.jit(lambda key: policy.init(key, Problem(100, 0.01, best=1)))(KEY)
    for reward in np.nan, jnp.float32(np.nan), np.inf:
        with pytest.raises(ValueError, match=r"reward .*finite"):
            policy.update(state, 1, Action(fresh=True), reward)


@pytest.mark.parametrize("policy", [jaxrot.UCBTASW(), jaxrot.AUCBTASW(block_length=500)])
def test_a_step_that_the_windows_have_no_room_for_is_refused(policy):
    state = policy.init(KEY, Problem(100, best=1))
    assert policy.update(state, 100, Action(fresh=True), 0.5).test.n == 1
    with pytest.raises(ValueError, match=r"101 .*horizon.* 100"):
        policy.update(state, 101, Action(fresh=True), 0.5)


@pytest.mark.parametrize("name", ["ucb_tp", "aucbt_asw", "marginal_value"])
def test_other_policies_go_on_past_the_horizon(name):
    policy = POLICIES[name]
    state = policy.update(policy.init(KEY, Problem(100, best=1)), 101, Action(fresh=True), -99.0)
    assert policy.select(state, 102).fresh


@pytest.mark.end_to_end
def test_with_jit_disabled_a_run_still_fills_its_last_chunk():
    class Logged(jaxrot.UCBTASW):
        def update(self, state, t, action, reward):
            return super().update(state, t, action, reward)

    with jax.disable_jit():
        assert jaxrot.simulate(KEY, Logged(), Env(0.1), 1).arms_drawn == 1


class Spoilt(jaxrot.noise.Noise):
    value: float = jaxrot.static(default=0.0)

    def reward(self, mean, normal, uniform):
        return jnp.where(uniform < 0.01, self.value * jnp.inf, mean)


@pytest.mark.end_to_end
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_one_such_reward_in_a_run_makes_its_regret_nan(value):
    env = Env(0.01, noise=Spoilt(value))
    rewards = jaxrot.trace(KEY, jaxrot.UCBTP(), env, 1000).reward
    run = jaxrot.simulate(KEY, jaxrot.UCBTP(), env, 1000)
    first = np.argmin(np.isfinite(rewards)) + 1
    np.testing.assert_array_equal(np.isnan(run.curve), run.times >= first)
    assert np.isnan(run.regret)


class Network(Stay):
    weights: dict | None = None
    setting: float = jaxrot.static(default=0.0)


@pytest.mark.parametrize(
    "policy",
    [
        Network(fill=np.nan),
        Network(setting=np.nan),
        Network(weights={"first": jnp.array([1, np.nan], jnp.bfloat16)}),
    ],
)
def test_a_nan_in_the_users_parameter_is_refused(policy):
    with pytest.raises(ValueError, match=r"Network\.\w+ .*NaN"):
        jaxrot.simulate(KEY, policy, Env(), 9)
    with pytest.raises(ValueError, match=r"Network\.\w+ .*NaN"):
        pretend(policy, rho=0, horizon=9)


def test_a_traced_nan_makes_the_regret_nan():
    def regret(scale):
        env = Env(noise=jaxrot.noise.Gaussian(scale))
        return jaxrot.simulate(KEY, jaxrot.UCBTP(), env, 9).regret

    assert np.isnan(jax.vmap(regret)(jnp.array([1, np.nan]))).tolist() == [False, True]
