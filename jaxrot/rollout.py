"""One run, as a pure function of its key."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import checks, draws, engine
from jaxrot.env import Env
from jaxrot.part import with_arrays
from jaxrot.policies.base import Policy
from jaxrot.rows import Shelf

_MAX_TRACE = 10**8


class Run(NamedTuple):
    """The result of `simulate`."""

    regret: Array  # Σ (best mean - mean of the pulled arm)
    arms_drawn: Array
    times: Array  # up to 32 steps, the last of them the horizon
    curve: Array  # the regret so far at each of `times`


class Steps(NamedTuple):
    """The result of `trace`. Entry i of each array is step t = i + 1."""

    arm: Array  # numbered from 0 in the order drawn
    mean: Array
    reward: Array


def _checked(key: Array, policy: Policy, env: Env) -> tuple[Array, Policy, Env]:
    checks.instance("policy", policy, Policy)
    checks.instance("env", env, Env)
    policy.check(env)
    return checks.single_key(key), with_arrays(policy), with_arrays(env)


def simulate(key: Array, policy: Policy, env: Env, horizon: float) -> Run:
    """Play `policy` for `horizon` steps.

    This works under `jit` and `vmap`, over keys and over the parameters of `policy` and `env`.
    The key alone fixes the k-th arm drawn and the noise at step t.
    """
    steps = checks.whole("horizon", horizon)
    return _simulate(*_checked(key, policy, env), steps)


def trace(key: Array, policy: Policy, env: Env, horizon: float) -> Steps:
    """The same run as `simulate`, step by step. It needs memory in proportion to `horizon`."""
    steps = checks.whole("horizon", horizon, high=_MAX_TRACE)
    return _trace(*_checked(key, policy, env), steps)


def _begin(key: Array, policy: Policy, env: Env, horizon: int) -> tuple[Policy, Env, engine.State]:
    # A sweep's numbers are never constants to the compiler, which would round them differently.
    policy, env = lax.optimization_barrier((policy, env))
    return policy, env, lax.optimization_barrier(engine.start(policy, env, key, horizon))


@functools.partial(jax.jit, static_argnames="horizon")
def _simulate(key: Array, policy: Policy, env: Env, horizon: int) -> Run:
    policy, env, state = _begin(key, policy, env, horizon)
    stops, times = map(jnp.asarray, engine.checkpoints(horizon))
    state, curve = engine.advance(policy, env, key, state, jnp.int32(horizon), jnp.int32(0), stops)
    return Run(curve[-1], state.env.arms_drawn, times, curve)


@functools.partial(jax.jit, static_argnames="horizon")
def _trace(key: Array, policy: Policy, env: Env, horizon: int) -> Steps:
    policy, env, state = _begin(key, policy, env, horizon)
    words = draws.key_words(key)

    def record(carry: tuple[engine.State, Shelf, Array], drawn: draws.Draws) -> tuple[Any, Steps]:
        state, numbers, t = carry
        state, action, outcome = engine.step(policy, env, words, state, t, drawn, t <= horizon)
        numbers = numbers.take(action.slot)
        arm = jnp.where(action.fresh, state.env.arms_drawn - 1, numbers.held)
        return (state, numbers._replace(held=arm), t + 1), Steps(arm, outcome.mean, outcome.reward)

    carry = state, Shelf.full(policy.slots(horizon), jnp.int32(-1)), jnp.int32(1)
    _, steps = draws.scan_steps(record, carry, words, 0, horizon + horizon % 2)
    return jax.tree.map(lambda x: x[:horizon], steps)
