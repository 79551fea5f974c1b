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
from harness.contestants import POLICIES as CONTESTANTS
from helpers import ENVIRONMENTS, POLICIES, Restless, Stay, own_loop, policy_names, pretend

import jaxrot
from jaxrot import Action, Env, Problem
from jaxrot.backend.draws import is_key
from jaxrot.rotting import Budget, Random, Uneven
from jaxrot.rules import is_in_range

MAX_HORIZON = 2 * 10**9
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


@pytest.mark.end_to_end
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
    assert (state.steps, state.arms_drawn, state.key.tolist()) == (7, 3, [0, 5])
    np.testing.assert_allclose(rewards, jaxrot.trace(KEY, Restless(3), ENV, 7).reward, atol=1e-6)


@pytest.mark.end_to_end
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


@pytest.mark.end_to_end
@pytest.mark.parametrize("env", [ENV, ENVIRONMENTS["random"]], ids=["gaussian", "bernoulli"])
def test_empty_slots_and_those_out_of_range_are_as_in_trace(env):
    for policy in Stay(fill=0), Stay(slot=1), Stay(slot=-1):
        steps, outcomes = jaxrot.trace(KEY, policy, env, 9), own_loop(KEY, policy, env, 9).outcomes
        assert np.isnan([*outcomes, steps.mean, steps.reward]).all()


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
    problem = Problem(1e4, rho=0.1, best=1)
    assert type(problem.horizon) is int
    assert pickle.loads(pickle.dumps(problem)) == problem == (10_000, 0.1, 1.0)
    assert jax.tree.map(lambda x: -x, problem)._asdict() == {
        "horizon": -10_000,
        "rho": -0.1,
        "best": -1,
    }
    for unknown in None, math.inf:
        assert jaxrot.MarginalValue().init(KEY, Problem(unknown, best=1)).leave
    for policy in POLICIES.values():
        assert policy.slots(1e4) == policy.slots(10_000)


def batch_of_states():
    return jax.vmap(ENV.init)(jax.random.split(KEY, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ENV.init(0), "key .*single"),
        (lambda: ENV.init(jax.random.split(KEY)), "key must be .* use jax.vmap"),
        (lambda: ENV.init(KEY, slots=0), "slots must be a whole number"),
        (lambda: jax.jit(ENV.init)(KEY, 2), "slots must be a Python number.* static"),
        (lambda: ENV.step(Action(), ENV.init(KEY)), "state .*BanditState"),
        (lambda: ENV.step(ENV.init(KEY), 0), "action .*Action, got 0"),
        (lambda: ENV.step(ENV.init(KEY), Action(True)), "Action.slot must be an integer"),
        (lambda: ENV.step(ENV.init(KEY), Action(None)), "Action.slot must be a number"),
        (lambda: ENV.step(ENV.init(KEY), Action(fresh=1)), "Action.fresh must be a bool"),
        (lambda: ENV.step(ENV.init(KEY), Action(jnp.arange(2))), "An action has one slot"),
        (lambda: ENV.step(batch_of_states(), Action()), "state is a batch: use jax.vmap"),
        (lambda: jax.vmap(Env)(jnp.zeros(2)).step(ENV.init(KEY), Action()), "Env is a batch"),
        (
            lambda: dataclasses.replace(ENV, rotting=Random()).step(ENV.init(KEY), Action()),
            "constant.*random",
        ),
        (
            lambda: Env(0.1, Uneven()).step(Env(0.1, Random()).init(KEY), Action()),
            "another kind.*uneven",
        ),
        (
            lambda: Env(0.1, Budget(Random(), 1)).step(Env(0.1, Uneven()).init(KEY), Action()),
            "another kind.*budget",
        ),
        (lambda: Problem(2.5, best=1), "horizon .*whole.* 2.5"),
        (lambda: Problem("100", best=1), "horizon must be a whole number"),
        (lambda: jaxrot.UCBTP().view(ENV.init(KEY), Problem(9, best=1)), "state must be"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises((ValueError, TypeError, AssertionError), match=message):
        call()


@pytest.mark.parametrize(
    ("slots", "form"), [(1, ""), (3, ""), (3, "accelerator"), (257, "accelerator")]
)
def test_a_slot_out_of_range_pays_nothing_and_changes_no_arm(slots, form, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)
    env, ends = Env(0.1, noise=jaxrot.noise.Gaussian(0)), sorted({0, slots - 1})
    state = env.init(KEY, slots)
    for slot in ends:
        state, _ = env.step(state, Action(slot, fresh=True))
    means = [env.step(state, Action(slot))[1].mean for slot in ends]
    for slot, fresh in (slots, True), (slots, False), (-1, True), (-1, False):
        state, outcome = env.step(state, Action(slot, fresh))
        assert np.isnan(outcome).all()
    assert state.arms_drawn == len(ends)
    assert [env.step(state, Action(slot))[1].mean for slot in ends] == means


def test_a_trace_goes_on_with_the_same_arm_after_a_slot_out_of_range():
    class Slips(Stay):
        def select(self, state, t):
            return Action(slot=jnp.int8(t == 2), fresh=t <= 2)

    steps = jaxrot.trace(KEY, Slips(), Env(0.1), 3)
    assert steps.arm.tolist() == [0, -1, 0]
    assert np.isnan(steps.reward).tolist() == [False, True, False]
    assert steps.mean[0] - steps.mean[2] == pytest.approx(0.1)
    jaxrot.testing.check_policy(Slips(), horizon=1)


@pytest.mark.end_to_end
def test_a_legal_slot_is_legal_in_any_dtype_and_no_other_becomes_one():
    state = ENV.init(KEY, slots=256)
    right = ENV.step(state, Action(100, fresh=True))[1]
    for dtype in np.int8, np.uint8, np.uint32, np.int64:
        assert ENV.step(state, Action(dtype(100), fresh=True))[1] == right
    with pytest.raises(TypeError, match=r"Action\.slot.*hold"):
        ENV.step(state, Action(np.int64(2**32)))
    with jax.enable_x64(True):
        slots = jnp.array([1, 2**32 + 1, 2**63 + 1], jnp.uint64)
        assert is_in_range(slots, 2).tolist() == [True, False, False]


def buffers(tree):
    arrays = (jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(tree))
    return [x.unsafe_buffer_pointer() for x in arrays if isinstance(x, jax.Array)]


@pytest.mark.parametrize("name", policy_names("forager", "ss_greedy", "ss_thompson"))
def test_first_states_share_no_buffer_with_each_other_or_their_arguments(name):
    policy, problem = POLICIES[name], jaxrot.Problem(9, jnp.float32(0.01), jnp.float32(1))
    states = policy.init(KEY, problem), ENV.init(KEY, policy.slots(9))
    found = buffers((KEY, problem, states))
    assert len(set(found)) == len(found)


def test_a_donated_state_leaves_the_users_key_alive():
    key = jax.random.key(5)
    _, outcome = jax.jit(ENV.step, donate_argnums=0)(ENV.init(key), Action(fresh=True))
    assert outcome == ENV.step(ENV.init(key), Action(fresh=True))[1]


def test_a_state_with_a_legacy_key_can_be_saved_by_numpy(tmp_path):
    state, _ = ENV.step(ENV.init(jax.random.PRNGKey(5)), Action(fresh=True))
    leaves, structure = jax.tree.flatten(state)
    np.savez(tmp_path / "state.npz", *leaves)
    with np.load(tmp_path / "state.npz") as saved:
        restored = jax.tree.unflatten(structure, list(saved.values()))
    assert ENV.step(restored, Action())[1] == ENV.step(state, Action())[1]


@pytest.mark.parametrize("method", ["init", "step"])
def test_an_override_that_only_your_own_loop_calls_is_refused(method):
    env = type("Mine", (Env,), {method: lambda *args: None})(0.01)
    told = f"Mine overrides {method}.*never call"
    with pytest.raises(TypeError, match=told):
        pretend(Stay(), env={"plain": ENV, "mine": env}, horizon=3)
    for play in jaxrot.simulate, jaxrot.trace:
        with pytest.raises(TypeError, match=told):
            jax.eval_shape(lambda play=play: play(KEY, Stay(), env, 3))
