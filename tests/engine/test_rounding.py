"""The last bit of every number is the same in every layout.

A last bit seldom changes a decision, so comparing regrets would miss most differences.
"""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import POLICIES, Stay

import jaxrot
from jaxrot import Env
from jaxrot.backend import draws, floats
from jaxrot.engine import compilation, loops
from jaxrot.engine.batches import Batch, start_batch
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.policies.contract.shared_start import prepare_horizon

HORIZON = 4001
ELSEWHERE = Env(
    0, jaxrot.rotting.Random(), jaxrot.reservoirs.BetaRegular(1.5), jaxrot.noise.Gaussian(0.7)
)


class Wandering(jaxrot.rotting.Adaptive):
    def step(self, memory, pull):
        return memory, 2 * pull.chance - 1.25


# The arm rises to the best mean, stays near it, and is left there when the budget is spent.
ADAPTIVE = Env(0, jaxrot.rotting.Budget(Wandering(), total=1.8, changes=3900))


class Checksum(Stay):
    def init(self, key, problem):
        return jnp.int32(0)

    def update(self, state, t, action, reward):
        return 31 * state + jax.lax.bitcast_convert_type(reward, "int32")


def final_state(policy, env, groups, lanes, serial):
    keys = draws.as_key(draws.seed_words(np.zeros(2, "uint32"), np.arange(lanes, dtype="uint32")))
    batch = Batch(
        policy=with_array_leaves(policy),
        env=with_array_leaves(env),
        rho=np.full((groups, lanes), 1e-3, "float32"),
        keys=keys,
    )
    stops = loops.checkpoints(HORIZON).chunks
    segment = loops.Segment(horizon=np.int32(HORIZON), done=np.int32(0), stops=stops)
    args = batch, start_batch(batch, prepare_horizon(policy, HORIZON)), segment
    state, _ = compilation.compiled_advance(*args, serial=serial, device=jax.devices()[0])(*args)
    return jax.tree.map(lambda x: np.asarray(x)[0, 0], state)


def assert_same_bits(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.end_to_end
@pytest.mark.parametrize("env", [Env(), ELSEWHERE, ADAPTIVE])
def test_every_reward(env):
    key = jax.random.fold_in(jax.random.key(0), 0)
    padded = -(-HORIZON // loops.CHUNK) * loops.CHUNK
    rewards = jaxrot.trace(key, Stay(), dataclasses.replace(env, rho=1e-3), padded).reward
    expected = 0
    for bits in np.asarray(rewards).view("uint32").tolist():
        expected = (31 * expected + bits) % 2**32
    for layout in (1, 1, True), (1, 32, False), (3, 64, False):
        assert final_state(Checksum(), env, *layout).policy.view("uint32") == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_every_policys_state(name):
    def essentials(state):
        """Without what is prepared early or put away late, which other lanes may set off."""
        leaves = jax.tree_util.tree_leaves_with_path(state)
        named = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
        named["drawn"] = state.arms.drawn
        early_or_late = re.compile("spare|counted|records|ranks|leaders")
        return {path: leaf for path, leaf in named.items() if not early_or_late.search(path)}

    layouts = (1, 1, True), (1, 3, False), (1, 32, False), (1, 128, False), (8, 64, False)
    first, *others = (essentials(final_state(POLICIES[name], Env(), *x)) for x in layouts)
    for other in others:
        assert_same_bits(first, other)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_log(dtype):
    x = np.concatenate([np.logspace(-10, 13, 10**4), np.linspace(0.7, 1.5, 10**4), [1]]).astype(
        dtype
    )
    with jax.enable_x64(True):
        found = jax.jit(floats.log)(x)
    np.testing.assert_allclose(found, np.log(x.astype(float)), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_exp(dtype):
    x = np.concatenate([np.linspace(-40, 40, 10**4), [0, -1e9, np.inf]]).astype(dtype)
    with jax.enable_x64(True):
        found = jax.jit(floats.exp)(x)
    clipped = x.astype(float).clip(-40, 40)
    # To round x/log 2 costs as much as a last bit of x itself is worth.
    assert all(
        abs(np.asarray(found) / np.exp(clipped) - 1) < (2 + abs(clipped)) * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("last_bits", [-2, -1, 0, 1, 2])
def test_a_rough_quotient_is_refined_to_the_nearest_float(last_bits):
    rng, pulls = np.random.default_rng(0), np.arange(1, 2**18)
    clicks, normal_sums = rng.integers(1, pulls + 1), rng.normal(0, pulls)
    total = np.concatenate([pulls, clicks, normal_sums]).astype("float32")
    count = np.tile(pulls, 3).astype("float32")
    rough = ((total / count).view("int32") + last_bits).view("float32")
    np.testing.assert_array_equal(jax.jit(floats.refined)(rough, total, count), total / count)
    np.testing.assert_array_equal(jax.jit(floats.quotient)(total, count), total / count)
