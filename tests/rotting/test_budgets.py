"""In float32, no budget is exceeded, and none is wasted on rounding."""

import functools

import jax
import numpy as np
import pytest
from helpers import Restless
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxrot
from jaxrot import Env, noise
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.rotting import Adaptive, Budget, Ceiling

EPSILON = float(np.finfo("float32").eps)


def between(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


class Drifting(Adaptive):
    """Asks for `drift` on average, give or take `spread`."""

    drift: float
    spread: float

    def step(self, memory, pull):
        return memory, self.drift + self.spread * (2 * pull.chance - 1)


LIFE = 1000  # of each arm, in pulls


@functools.partial(jax.jit, static_argnames="horizon")
def shares_so_far(env, key, horizon):
    def step(state, fresh):
        state, _ = env.step(state, jaxrot.Action(fresh=fresh))
        return state, state.hidden_arms.selected.shares

    def one_arm(state, _):
        return jax.lax.scan(step, state, np.arange(LIFE) == 0)

    return jax.lax.scan(one_arm, env.init(key), length=horizon // LIFE)[1]


def spending(env, horizon, seed):
    """Read each change from the arm's own record, as a float32 mean is too coarse to show it."""
    shares = shares_so_far(with_array_leaves(env), jax.random.key(seed), horizon)
    so_far = np.asarray(shares.value, float) + np.asarray(shares.lost, float)
    return abs(np.diff(so_far, prepend=0)).ravel() * float(np.float32(env.rho))


LIMITS = {
    "seed": st.integers(0, 2**31),
    "rho": between(1e-9, 1),
    "drift": st.floats(-1, 1),
    "spread": st.sampled_from([0, 0.1, 2]),
    "of_total": between(1e-4, 1),  # as a share of the most that the run could spend
    "of_changes": between(1e-4, 1),
}


def check_limits(horizon, seed, rho, drift, spread, of_total, of_changes):
    total, changes = of_total * rho * horizon, round(of_changes * horizon)
    rule = Drifting(float(drift), float(spread))
    sizes = spending(Env(rho, Budget(rule, total, changes)), horizon, seed)
    assert np.count_nonzero(sizes) <= changes
    assert sizes.sum() <= total * (1 + 2 * EPSILON)  # float32 rounds the total itself
    assert sizes.max() <= rho * (1 + 2 * EPSILON)
    if drift > 0.1 and not sizes[-100:].any():  # it could always fall, so a limit has stopped it
        assert np.count_nonzero(sizes) == changes or sizes.sum() >= total * (1 - 2 * EPSILON)


@settings(max_examples=100)
@given(**LIMITS)
@example(seed=0, rho=0.3, drift=1.2e-38, spread=0, of_total=1, of_changes=0.5)  # underflows
@example(seed=294, rho=0.2865048, drift=0.5, spread=2, of_total=1.2341e-4, of_changes=1)  # tops out
def test_no_budget_is_exceeded(**limits):
    check_limits(10**4, **limits)


@pytest.mark.end_to_end
@settings(max_examples=5)
@given(**LIMITS)
@example(seed=0, rho=1e-9, drift=1, spread=0, of_total=0.9, of_changes=1)
@example(seed=0, rho=0.3, drift=0.2, spread=2, of_total=0.5, of_changes=1)
def test_no_budget_is_exceeded_in_a_long_run(**limits):
    check_limits(10**7, **limits)


def changes_of_arms(env, period=10):
    """Each arm's means, and how many times they change."""
    steps = jaxrot.trace(jax.random.key(0), Restless(period), env, 10**4)
    means = np.reshape(steps.mean, (-1, period))
    return means, np.count_nonzero(np.diff(means), axis=1)


@pytest.mark.end_to_end
@settings(max_examples=30)
@given(level=st.floats(-0.5, 0.8), rho=st.floats(0.2, 1))
def test_a_ceiling_spends_no_change_on_a_last_bit(level, rho):
    means, counts = changes_of_arms(Env(rho, Budget(Ceiling(level), changes=100)))
    needed = np.ceil(np.maximum(means[:, 0].astype(float) - level, 0) / rho)
    served = np.cumsum(needed) <= 100
    np.testing.assert_array_equal(counts[served], needed[served])
    np.testing.assert_allclose(means[served, -1], np.minimum(means[served, 0], level), atol=1e-6)
    assert counts.sum() == 100


@pytest.mark.end_to_end
@pytest.mark.parametrize(("drift", "end"), [(-1.0, 1), (1.0, 0)])
def test_pushing_a_mean_past_the_end_of_its_range_costs_nothing(drift, end):
    rule = Budget(Drifting(drift, 0.0), changes=900)
    means, counts = changes_of_arms(Env(0.37, rule, noise=noise.Bernoulli()))
    assert counts.sum() == 900
    assert (means[:300, -1] == end).all()  # an arm needs up to three changes
