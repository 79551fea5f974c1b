"""A start that NumPy works out has the bits of the compiled one, or else is left to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ENVIRONMENTS, POLICIES, Stay, policy_names

import jaxrot
from jaxrot.backend import draws
from jaxrot.engine import compilation, on_host
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.sweeps import families

RHO = np.random.default_rng(0).random((3, 200)) ** 9  # more than one piece of cube roots
RHO[0, :2] = 0, 1
WORDS = draws.seed_words(np.uint32([3, 4]), np.arange(200, dtype="uint32"))
COMPILED = "ucbt_asw", "optimal_stopping", "cbt"
HAS_CBRT = jax.__version_info__ >= (0, 10)


def on_the_host(policy, env=None, horizon=1000, lanes=200):
    """Whether it starts there. If so, this checks its bits."""
    env, rho = with_array_leaves(env or jaxrot.Env()), np.asarray(jnp.asarray(RHO[:, :lanes]))
    found = on_host.start_runs(policy, env, rho, WORDS[:lanes], horizon)
    if found is not None:
        expected = compilation.start_batch(policy, env, rho, draws.as_key(WORDS[:lanes]), horizon)
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            assert ours.tobytes() == np.asarray(theirs).tobytes()
    return found is not None


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", policy_names("ucb_tp", "aucb_tp", "ssucb.released"))
def test_every_policy(name, x64):
    compiled = name in COMPILED or ("ucb_tp" in name and not HAS_CBRT)
    with jax.enable_x64(x64):
        policy, lanes = with_array_leaves(POLICIES[name]), 200 if "ucb_tp" in name else 2
        for horizon in 1, 10**6:
            assert on_the_host(policy, horizon=horizon, lanes=lanes) != compiled


def test_parameters_that_differ_between_runs_in_another_environment():
    policies = [with_array_leaves(jaxrot.AUCBTASW(deltas=[x, 0.3])) for x in (0.1, 0.2, 0.7)]
    policy = families.stack(policies, varied=(2,))(np.arange(600).reshape(3, 200) % 3)
    assert on_the_host(policy, ENVIRONMENTS["random"])


class Starting(Stay):
    state: object = jaxrot.static(default=None)

    def init(self, key, problem):
        return self.state(key, problem.rho)


def test_a_users_start():
    def state(key, rho):
        table = jnp.pad(jax.lax.slice(jnp.arange(6.0), [1], [6], [2]), (1, 2), constant_values=7)
        return jnp.where(table < 3, rho * table, -rho), jnp.full((2, 3), rho), True

    assert on_the_host(with_array_leaves(Starting(state=state)))


@pytest.mark.parametrize(
    "state",
    [
        lambda key, rho: rho * 0.3 + 0.7,
        lambda key, rho: -(rho * 0.3) + 0.7,
        lambda key, rho: rho + 0.3 + 0.7,
        lambda key, rho: rho / 3,
        lambda key, rho: rho * 1e-30,
        lambda key, rho: (rho * 1e12).astype(int),
        lambda key, rho: rho.astype(jnp.bfloat16),
        lambda key, rho: jnp.zeros(10**5),
        lambda key, rho: jnp.pad(jnp.ones(2), 1, constant_values=rho),
        lambda key, rho: key,
        lambda key, rho: jnp.broadcast_to(key, (2,)),
        lambda key, rho: jax.lax.bitcast_convert_type(rho, "uint8"),
        lambda key, rho: jax.debug.print("starting"),
    ],
)
def test_what_is_left_to_the_compiler(state):
    assert not on_the_host(with_array_leaves(Starting(state=state)))
