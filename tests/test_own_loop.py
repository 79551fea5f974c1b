"""A user's loop over `env.step` is the run of `trace`."""

import dataclasses
import functools
import math
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contestants import POLICIES as CONTESTANTS
from helpers import ENVIRONMENTS, POLICIES, Restless, Stay, own_loop, policy_names

import jaxrot
from jaxrot import Action, Env, Problem
from jaxrot.inputs.checks import MAX_HORIZON

KEY, ENV = jax.random.key(5), Env(0.01)


def assert_is_the_trace(policy, env, horizon):
    steps, loop = jaxrot.trace(KEY, policy, env, horizon), own_loop(KEY, policy, env, horizon)
    arms, in_slot = [], {}
    for slot, fresh, drawn in zip(*np.array([*loop.actions, loop.arms_drawn]), strict=True):
        in_slot[slot] = drawn - 1 if fresh else in_slot[slot]
        arms.append(in_slot[slot])
    np.testing.assert_array_equal(arms, steps.arm)
    assert loop.outcomes.reward.dtype == steps.reward.dtype
    rounding = {"rtol": 1e-6, "atol": 1e-6}
    np.testing.assert_allclose(loop.outcomes.mean, steps.mean, **rounding)
    np.testing.assert_allclose(loop.outcomes.reward, steps.reward, **rounding)
    np.testing.assert_allclose(loop.outcomes.regret, env.reservoir.best() - steps.mean, **rounding)
    assert loop.bandit.steps == horizon


@pytest.mark.parametrize("name", policy_names("ucb_tp", "ssucb"))
def test_every_policy(name):
    assert_is_the_trace(POLICIES[name], ENV, 1001.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ucb_tp", "aucb_tp", "ssucb", "cusum", "index"])
@pytest.mark.parametrize("horizon", [1, 2, 64, 65, 100_003])
def test_any_horizon(name, horizon):
    assert_is_the_trace(CONTESTANTS[name], ENV, horizon)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n == "random" else pytest.mark.slow) for n in ENVIRONMENTS],
)
def test_every_environment_part(name):
    assert_is_the_trace(Restless(period=120), ENVIRONMENTS[name], 301)


def test_x64_mode_and_strict_promotion_in_the_accelerator_form(accelerator_form):
    strict = jax.numpy_dtype_promotion("strict")
    with jax.enable_x64(True), strict, jax.numpy_rank_promotion("raise"):
        assert_is_the_trace(jaxrot.SSGreedy(), ENVIRONMENTS["harmonic"], 99)


@pytest.mark.parametrize(
    "policy", [jaxrot.UCBTP(delta=0.1, confidence=3.3), jaxrot.UCBTP(confidence=0.7)]
)
def test_python_floats_give_the_thresholds_that_arrays_do(policy):
    in_arrays = jax.tree.map(jnp.float32, policy)
    for horizon in range(1000, 1020):
        chex.assert_trees_all_equal(
            policy.init(KEY, Problem(horizon, 0.003, 0.7)),
            in_arrays.init(KEY, Problem(horizon, jnp.float32(0.003), jnp.float32(0.7))),
        )


def test_a_plain_loop_compiles_once_and_its_state_can_be_pickled(compilations):
    state, rewards = ENV.init(jax.random.PRNGKey(5)), []
    for t in range(1, 8):
        state, outcome = ENV.step(pickle.loads(pickle.dumps(state)), Action(fresh=t % 3 == 1))
        rewards.append(outcome.reward)
        if t == 1:
            compilations.clear()
    assert not compilations
    assert (state.steps, state.arms_drawn, state.key) == (7, 3, KEY)
    np.testing.assert_allclose(rewards, jaxrot.trace(KEY, Restless(3), ENV, 7).reward, atol=1e-6)


def test_vmap_over_keys_parameters_and_actions_and_grad():
    keys, rho = jax.random.split(KEY, 3), jnp.array([0, 0.1, 0.2])
    envs = jax.vmap(lambda rho: Env(rho, noise=jaxrot.noise.Gaussian(rho)))(rho)
    states = jax.vmap(functools.partial(Env.init, slots=3))(envs, keys)
    step = functools.partial(jax.vmap(Env.step), envs)
    states, first = step(states, Action(jnp.arange(3), jnp.full(3, True)))
    stay = Action(jnp.arange(3), jnp.full(3, False))
    _, second = step(states, stay)
    np.testing.assert_allclose(first.mean - second.mean, rho, atol=1e-6)
    assert (first.reward == first.mean).tolist() == [True, False, False]
    assert len(set(first.mean.tolist())) == 3
    slopes = jax.grad(lambda envs: jax.vmap(Env.step)(envs, states, stay)[1].regret.sum())(envs)
    assert slopes.rho.tolist() == [1, 1, 1]


@pytest.mark.parametrize("env", [ENV, ENVIRONMENTS["random"]], ids=["gaussian", "bernoulli"])
def test_empty_slots_and_those_out_of_range_are_as_in_trace(env):
    for policy in Stay(fill=0), Stay(slot=1), Stay(slot=-1):
        steps, outcomes = jaxrot.trace(KEY, policy, env, 3), own_loop(KEY, policy, env, 3).outcomes
        assert np.isnan([outcomes.mean, outcomes.regret, steps.mean]).all()
        np.testing.assert_allclose(outcomes.reward, steps.reward, atol=1e-6)


def test_debug_nans_objects_only_once_an_empty_slot_is_pulled():
    with jax.debug_nans(True):
        state, _ = ENV.step(ENV.init(KEY, slots=3), Action(slot=2, fresh=True))
        with pytest.raises(FloatingPointError):
            ENV.step(state, Action(slot=1))


def test_the_count_of_steps_never_wraps_round():
    state, regrets = ENV.init(KEY)._replace(steps=jnp.int32(MAX_HORIZON - 1)), []
    for _ in range(3):
        state, outcome = ENV.step(state, Action(fresh=True))
        regrets.append(outcome.regret)
    assert np.isnan(regrets).tolist() == [False, True, True]
    assert state.steps == MAX_HORIZON + 1


def test_an_edited_part_is_stepped_as_it_now_stands():
    class Shifted(jaxrot.noise.Noise):
        def reward(self, mean, normal, uniform):
            return mean + 1

    def shift():
        _, outcome = env.step(env.init(KEY), Action(fresh=True))
        return round(float(outcome.reward - outcome.mean))

    env = Env(noise=Shifted())
    assert shift() == 1
    Shifted.reward = lambda self, mean, normal, uniform: mean + 2
    assert shift() == 2


def test_a_step_has_no_branch_for_an_accelerator_to_wait_on():
    traced = jax.jit(ENV.step).trace(ENV.init(KEY), Action(fresh=True))
    branches = [
        traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.case")
        for platform in ("cuda", "cpu")
    ]
    assert branches[0] < branches[1]


def test_problem_takes_a_whole_float_and_stays_a_named_tuple():
    problem = Problem(1e4, rho=0.1)
    assert type(problem.horizon) is int
    assert pickle.loads(pickle.dumps(problem)) == problem == (10_000, 0.1, 1.0)
    assert jax.tree.map(lambda x: -x, problem)._asdict() == {
        "horizon": -10_000,
        "rho": -0.1,
        "best": -1,
    }
    for unknown in None, math.inf:
        assert jaxrot.MarginalValue().init(KEY, Problem(unknown)).leave
    for policy in POLICIES.values():
        assert policy.slots(1e4) == policy.slots(10_000)


def batch_of_states():
    return jax.vmap(ENV.init)(jax.random.split(KEY, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ENV.init(0), "key must be a single PRNG key"),
        (lambda: ENV.init(jax.random.split(KEY)), "key must be .* use jax.vmap"),
        (lambda: ENV.init(KEY, slots=0), "slots must be a whole number"),
        (lambda: jax.jit(ENV.init)(KEY, 2), "slots must be a Python number.* static"),
        (lambda: ENV.step(Action(), ENV.init(KEY)), "state must be an instance of BanditState"),
        (lambda: ENV.step(ENV.init(KEY), 0), "action must be an instance of Action, got 0"),
        (lambda: ENV.step(ENV.init(KEY), Action(True)), "Action.slot must be an integer"),
        (lambda: ENV.step(ENV.init(KEY), Action(None)), "Action.slot must be a number"),
        (lambda: ENV.step(ENV.init(KEY), Action(fresh=1)), "Action.fresh must be a bool"),
        (lambda: ENV.step(ENV.init(KEY), Action(jnp.arange(2))), "An action has one slot"),
        (lambda: ENV.step(batch_of_states(), Action()), "state is a batch: use jax.vmap"),
        (lambda: jax.vmap(Env)(jnp.zeros(2)).step(ENV.init(KEY), Action()), "Env is a batch"),
        (
            lambda: dataclasses.replace(ENV, rotting=jaxrot.rotting.Random()).step(
                ENV.init(KEY), Action()
            ),
            "state is from an Env with constant rotting, and this one has random",
        ),
        (lambda: Problem(2.5), "horizon must be a whole number .* got 2.5"),
        (lambda: Problem("100"), "horizon must be a whole number"),
        (lambda: jaxrot.UCBTP().view(ENV.init(KEY), Problem(9)), "state must be"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError, AssertionError), match=message):
        call()
