"""In float32, a policy's running sums still count small terms at the longest horizon."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrot
from jaxrot import Problem
from jaxrot.backend import sums
from jaxrot.backend.floats import KahanSum

KEY = jax.random.key(0)


@jax.jit
def drive(policy, state, rewards, first=1):
    """Return the last state, and at which steps the policy took a fresh arm."""

    def step(state, now):
        t, reward = now
        action = policy.select(state, t)
        return policy.update(state, t, action, reward), action.fresh

    return jax.lax.scan(step, state, (first + jnp.arange(len(rewards)), rewards))


def at(total, value):
    """Put a sum where a long run would have brought it."""
    return sums.add(total, jnp.float32(value))


def test_ucb_tp_adds_a_small_shortfall_to_a_large_deficit():
    policy = jaxrot.UCBTP(delta=0)
    state = policy.init(KEY, Problem(2 * 10**9, best=1))
    test = state.test._replace(
        n=jnp.int32(10**9), deficit=at(state.test.deficit, 4e5), failed=jnp.bool_(False)
    )
    state, _ = drive(policy, state._replace(test=test), jnp.full(2**16, 1 - 2**-11))
    assert sums.value(state.test.deficit) == 4e5 + 32


@pytest.mark.parametrize("horizon", [2 * 10**9, None, math.inf])
def test_marginal_value_spends_a_large_credit(horizon):
    policy = jaxrot.MarginalValue(allowance=0, patience=0)
    state = policy.init(KEY, Problem(horizon, best=1))
    state = state._replace(credit=at(state.credit, 1e6), leave=jnp.bool_(False))
    state, _ = drive(policy, state, jnp.full(2**16, 1 - 2**-11), first=10**9)
    assert sums.value(state.credit) == 1e6 - 32


def test_forager_spends_a_large_credit():
    policy = jaxrot.Forager()
    state = policy.init(KEY, Problem(2 * 10**9, best=1))
    terms = state.terms._replace(cap=jnp.float32(2e4))
    state = state._replace(credit=at(state.credit, 1e4), terms=terms, leave=jnp.bool_(False))
    state, _ = drive(policy, state, jnp.full(32, 1 - 2**-13), first=2)  # the terms stay
    assert sums.value(state.credit) == 1e4 - 2**-8


def test_elimination_adds_a_small_loss_to_a_large_score():
    policy = jaxrot.Elimination()
    state = policy.init(KEY, Problem(2 * 10**9, best=1))
    chosen = state.chosen._replace(number=jnp.int32(1), score=at(state.chosen.score, 4e4))
    epoch = state.epoch._replace(m=jnp.int32(22), pulls=jnp.int32(10**6))
    state = state._replace(chosen=chosen, epoch=epoch, live=jnp.int32(1))
    state, _ = drive(policy, state, jnp.full(2**16, 1 - 2**-11))
    assert sums.value(state.chosen.score) == 4e4 + 32


def test_a_long_block_counts_all_its_rewards():
    policy = jaxrot.AUCBTP(block_length=10**9)
    state, _ = drive(policy, policy.init(KEY, Problem(2 * 10**9, best=1)), jnp.zeros(1))
    state = state._replace(block=state.block._replace(reward=at(state.block.reward, 2**26)))
    state, _ = drive(policy, state, jnp.ones(1024), first=2)
    assert sums.value(state.block.reward) == 2**26 + 1024


def fresh_by_the_formula(rewards, threshold, width):
    """UCBT-ASW's decisions, in float64."""
    fresh, deficits = [True], [0.0]
    for reward in rewards[:-1].tolist():
        deficits = [0.0] if fresh[-1] else deficits
        deficits.append(deficits[-1] + threshold - reward)
        windows = [2**j for j in range((len(deficits) - 1).bit_length())]
        fresh.append(any(deficits[-1] - deficits[-1 - w] > math.sqrt(width * w) for w in windows))
    return fresh


@pytest.mark.end_to_end
@pytest.mark.parametrize("earlier", [0, -2e9])
def test_ucbt_asw_has_exact_windows_whatever_the_arms_have_earned(earlier):
    """An arm that is far above the threshold collapses, and then others rot at many speeds."""
    horizon, generator = 150_000, np.random.default_rng(0)
    lengths = generator.integers(1, 2000, 50)
    later = np.repeat(generator.choice([-30, -3, -0.5, 0.25, 1], 50), lengths)[:40_000]
    means = np.concatenate(
        [np.full(70_000, 1000), np.full(horizon - 70_000 - len(later), 0), later]
    )
    rewards = (means + generator.standard_normal(horizon)).astype("float32")
    policy = jaxrot.UCBTASW(delta=0.7)
    state = policy.init(KEY, Problem(horizon, best=1))
    origins = KahanSum(state.test.origins.value + earlier, state.test.origins.lost)
    _, fresh = drive(policy, state._replace(test=state.test._replace(origins=origins)), rewards)
    right = fresh_by_the_formula(rewards, float(state.rule.threshold), float(state.rule.width))
    assert sum(right) > 100
    np.testing.assert_array_equal(fresh, right)


@pytest.mark.end_to_end
@pytest.mark.parametrize("horizon", [10**6, pytest.param(10**7, marks=pytest.mark.slow)])
def test_ucbt_asw_drops_a_collapsed_arm_as_in_x64(horizon):
    rule = jaxrot.rotting.Abrupt([0.4 * horizon])
    options = {"env": jaxrot.Env(0.8, rule, noise=jaxrot.noise.Bernoulli()), "horizon": horizon}
    single = jaxrot.sweep(jaxrot.UCBTASW(), seeds=8, **options).runs["regret"]
    with jax.enable_x64(True):
        double = jaxrot.sweep(jaxrot.UCBTASW(), seeds=8, **options).runs["regret"]
    np.testing.assert_allclose(single, double, rtol=1e-3)
