"""One step that joins any policy to any environment, and the loops that repeat it."""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import draws
from jaxrot.env import Action, Env, EnvState, Outcome, pull, reset
from jaxrot.floats import Sum
from jaxrot.policies.base import Policy, Problem

CHUNK = 64  # steps whose noise is drawn together, and whose regret is summed together
CHECKPOINTS = 32


class State(NamedTuple):
    """All that a run carries from one chunk to the next."""

    policy: Any
    env: EnvState
    regret: Sum


def checkpoints(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Where regret is recorded, evenly up to the horizon: in chunks, and in steps."""
    chunks = -(-horizon // CHUNK)
    stops = np.unique(-(-np.arange(1, CHECKPOINTS + 1) * chunks // CHECKPOINTS))
    return stops.astype(np.int32), np.minimum(stops * CHUNK, horizon).astype(np.int32)


@functools.partial(jax.jit, static_argnames="horizon")
def start(policy: Policy, env: Env, key: Array, horizon: int) -> State:
    """The state before the first step."""
    problem = Problem(horizon, env.rho, jnp.asarray(env.reservoir.best(), float))
    # A Python scalar's dtype could drift, and later calls would then need another compilation.
    learner = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), policy.init(key, problem))
    return State(learner, reset(env, policy.slots(horizon)), Sum.zero())


@jax.jit
def step(
    policy: Policy,
    env: Env,
    key: draws.Words,
    state: State,
    t: Array,
    drawn: draws.Draws,
    live: Array,
) -> tuple[State, Action, Outcome]:
    """Select, pull and update. A step that is not `live` only fills a chunk, and is not counted."""
    slot, fresh = map(jnp.asarray, policy.select(state.policy, t))
    chex.assert_shape([slot, fresh], (), custom_message="An action has one slot and one flag.")
    chex.assert_type(fresh, bool, custom_message="Action.fresh must be a bool.")
    if not jnp.issubdtype(slot.dtype, jnp.integer):
        raise TypeError(f"Action.slot must be an integer, got {slot.dtype}")
    action = Action(slot, fresh & live)
    world, outcome = pull(env, key, state.env, t, action, drawn)
    chex.assert_shape(list(outcome), ())
    chex.assert_type(list(outcome), state.regret.value.dtype)
    learner = policy.update(state.policy, t, action, outcome.reward)
    outcome = outcome._replace(regret=jnp.where(live, outcome.regret, 0))
    return State(learner, world, state.regret), action, outcome


def advance(
    policy: Policy, env: Env, key: Array, state: State, horizon: Array, done: Array, stops: Array
) -> tuple[State, Array]:
    """Go on from `done` chunks to each of `stops` in turn, and return the regret at each.

    The horizon is traced here, so that one compilation serves every horizon.
    """
    words = draws.key_words(key)

    def play_step(carry: tuple[State, Array, Array], drawn: draws.Draws) -> tuple[Any, None]:
        state, t, regret = carry
        state, _, outcome = step(policy, env, words, state, t, drawn, t <= horizon)
        return (state, t + 1, regret + outcome.regret), None

    def play_chunk(index: Array, state: State) -> State:
        carry = state, index * CHUNK + 1, jnp.zeros_like(state.regret.value)
        (state, _, regret), _ = draws.scan_steps(play_step, carry, words, index * CHUNK, CHUNK)
        return state._replace(regret=state.regret.add(regret))

    def play_to(carry: tuple[State, Array], stop: Array) -> tuple[Any, Array]:
        state = lax.fori_loop(carry[1], stop, play_chunk, carry[0])
        return (state, stop), state.regret.value

    (state, _), curve = lax.scan(play_to, (state, done), stops)
    return state, curve
