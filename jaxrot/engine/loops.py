"""One step that joins any policy to any environment, and the loops that repeat it."""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.core import draws, forms
from jaxrot.core.draws import CHUNK
from jaxrot.core.floats import Sum
from jaxrot.env import Action, Env, EnvState, Outcome, pull, reset
from jaxrot.policies.base import Policy, Problem
from jaxrot.policies.shared.chores import Chore, do_if_due, split_update

CHECKPOINTS = 32
# Steps that an accelerator fuses. More take far longer to compile, and fuse little better.
_UNROLL, _UNROLL_WITH_SLOTS = 8, 4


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


@functools.partial(jax.jit, static_argnames="quiet")
def step(
    policy: Policy,
    env: Env,
    key: draws.Words,
    state: State,
    t: Array,
    drawn: draws.Draws,
    live: Array,
    quiet: bool,
) -> tuple[State, Action, Outcome]:
    """Select, pull and update.

    A step that is not `live` only fills a chunk, and is not counted. In a `quiet` one, no chore
    is due.
    """
    slot, fresh = map(jnp.asarray, policy.select(state.policy, t))
    chex.assert_shape([slot, fresh], (), custom_message="An action has one slot and one flag.")
    chex.assert_type(fresh, bool, custom_message="Action.fresh must be a bool.")
    if not jnp.issubdtype(slot.dtype, jnp.integer):
        raise TypeError(f"Action.slot must be an integer, got {slot.dtype}")
    action = Action(slot, fresh & live)
    world, outcome = pull(env, key, state.env, t, action, drawn)
    chex.assert_shape(list(outcome), ())
    chex.assert_type(list(outcome), state.regret.value.dtype)
    learner = do_if_due([] if quiet else _periodic_chores(policy, state), state.policy, t)
    learner = split_update(policy, learner)[1](learner, t, action, outcome.reward)
    outcome = outcome._replace(regret=jnp.where(live, outcome.regret, 0))
    return State(learner, world, state.regret), action, outcome


def _periodic_chores(policy: Policy, state: State) -> list[Chore]:
    return [chore for chore in split_update(policy, state.policy)[0] if chore.period is not None]


def play_chunk(
    policy: Policy,
    env: Env,
    key: draws.Words,
    horizon: Array | int,
    state: State,
    index: Array,
    quiet: bool = False,
) -> tuple[State, tuple[Action, Outcome]]:
    """Play the chunk with this index, from 0. Also return what happened at each of its steps."""
    first, quiet = index * CHUNK + 1, quiet or not _periodic_chores(policy, state)
    for chore in split_update(policy, state.policy)[0]:
        if chore.period is None:
            state = state._replace(policy=chore.work(state.policy, first))

    def play_step(carry: tuple[State, Array, Array], drawn: draws.Draws) -> tuple[Any, Any]:
        state, t, regret = carry
        state, action, outcome = step(policy, env, key, state, t, drawn, t <= horizon, quiet)
        return (state, t + 1, regret + outcome.regret), (action, outcome)

    unroll = 1  # steps with a branch do not fuse
    if quiet:
        unroll = _UNROLL if state.env.arms.slots == 1 else _UNROLL_WITH_SLOTS
    carry = state, first, jnp.zeros_like(state.regret.value)
    (state, _, regret), steps = draws.scan_steps(play_step, carry, key, first - 1, CHUNK, unroll)
    return state._replace(regret=state.regret.add(regret)), steps


def advance(
    policy: Policy, env: Env, key: Array, state: State, horizon: Array, done: Array, stops: Array
) -> tuple[State, Array]:
    """Go on from `done` chunks to each of `stops` in turn, and return the regret at each.

    The horizon is traced here, so that one compilation serves every horizon.
    """
    play = functools.partial(play_chunk, policy, env, draws.key_words(key), horizon)

    def play_chunks(state: State, begin: Array, end: Array, quiet: bool) -> State:
        with jax.named_scope("quiet_chunks" if quiet else "chunks"):
            return lax.fori_loop(begin, end, lambda i, state: play(state, i, quiet)[0], state)

    def play_past_chore(stop: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, begin = carry
        waits = [chore.steps_until(begin * CHUNK + 1) for chore in _periodic_chores(policy, state)]
        busy = jnp.minimum(begin + jnp.array(waits).min() // CHUNK, stop)
        end = jnp.minimum(busy + 1, stop)
        return play_chunks(play_chunks(state, begin, busy, quiet=True), busy, end, quiet=False), end

    def play_to(carry: tuple[State, Array], stop: Array) -> tuple[Any, Array]:
        if forms.for_accelerator() and _periodic_chores(policy, carry[0]):
            # A branch stalls an accelerator, so only the chunks in which a chore falls have any.
            with jax.named_scope("periods"):
                state, _ = lax.while_loop(
                    lambda carry: carry[1] < stop, functools.partial(play_past_chore, stop), carry
                )
        else:
            state = play_chunks(*carry, stop, quiet=False)
        return (state, stop), state.regret.value

    (state, _), curve = lax.scan(play_to, (state, done), stops)
    return state, curve
