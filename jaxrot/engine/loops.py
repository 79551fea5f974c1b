"""One step that joins any policy to any environment, and the loops that repeat it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.backend import draws, forms, settings
from jaxrot.backend.arms import Arms
from jaxrot.backend.batching import varying_with
from jaxrot.backend.draws import CHUNK
from jaxrot.backend.floats import KahanSum, has_nan
from jaxrot.backend.indexing import write_row
from jaxrot.backend.jax_releases import is_traced
from jaxrot.env import Env
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.rare_updates import RareUpdate, do_if_due, split_update
from jaxrot.rules import Action, Outcome, checked_action, pull, reset

CHECKPOINTS = 32
# How many steps an accelerator fuses. More would compile far more slowly, for few launches saved.
_UNROLL, _UNROLL_WITH_SLOTS = 8, 4


class State(NamedTuple):
    """All that a run carries from one chunk to the next."""

    policy: Any
    arms: Arms
    regret: KahanSum


class Checkpoints(NamedTuple):
    """The moments at which regret is recorded, counted in two ways."""

    chunks: np.ndarray
    steps: np.ndarray


class Segment(NamedTuple):
    """The part of a run that one call of `advance` plays.

    The horizon is an array here, and not static, so that one compilation serves every horizon.
    """

    horizon: Any
    done: Any  # the chunks played so far
    stops: Any  # after how many chunks in all to record the regret; the last ends the segment


def checkpoints(horizon: int) -> Checkpoints:
    """Up to 32, spread evenly. The last is the horizon."""
    in_all = -(-horizon // CHUNK)
    chunks = np.unique(-(-np.arange(1, CHECKPOINTS + 1) * in_all // CHECKPOINTS))
    steps = np.minimum(chunks * CHUNK, horizon)
    return Checkpoints(chunks=chunks.astype(np.int32), steps=steps.astype(np.int32))


def first_state(policy: Policy, key: Array, rho: Array, best: Array, horizon: int) -> Any:
    """The policy's first state, in arrays. A Python scalar's dtype could drift."""
    state = policy.init(key, Problem(horizon, rho, best))
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


init = jax.jit(first_state, static_argnames="horizon")  # so that its callers share one tracing


def select(policy: Policy, state: Any, t: Array) -> Action:
    """The policy's action, checked."""
    return checked_action(policy.select(state, t))


@functools.partial(jax.jit, static_argnames="horizon")
def start(policy: Policy, env: Env, key: Array, horizon: int) -> State:
    """The state before the first step."""
    learner = init(policy, key, env.rho, jnp.asarray(env.reservoir.best(), float), horizon)
    return State(learner, reset(env, policy._padded_slots(horizon)), KahanSum.zero())


@functools.partial(jax.jit, static_argnames="routine")
def step(
    policy: Policy,
    env: Env,
    key: draws.Words,
    state: State,
    t: Array,
    random: draws.Draws,
    live: Array,
    routine: bool,
) -> tuple[State, Action, Outcome]:
    """Select, pull and update.

    A step that is not `live` only fills a chunk, and is not counted. In a `routine` one, no
    rare update is due.
    """
    slot, fresh = select(policy, state.policy, t)
    action = Action(slot, fresh & live)
    arms, outcome = pull(env, key, state.arms, t, action, random)
    chex.assert_shape(list(outcome), ())
    chex.assert_type(list(outcome), state.regret.value.dtype)
    learner = do_if_due([] if routine else _periodic_updates(policy, state), state.policy, t)
    learner = split_update(policy, learner)[1](learner, t, action, outcome.reward)
    if settings.marks_nans():
        faulty = has_nan((state.policy, learner, arms.selected, outcome))
        outcome = jax.tree.map(lambda x: jnp.where(faulty, jnp.nan, x), outcome)
    outcome = outcome._replace(regret=jnp.where(live, outcome.regret, 0))
    return State(varying_with(learner, state.regret), arms, state.regret), action, outcome


def _periodic_updates(policy: Policy, state: State) -> list[RareUpdate]:
    return [rare for rare in split_update(policy, state.policy)[0] if rare.period is not None]


def play_chunk(
    policy: Policy,
    env: Env,
    key: draws.Words,
    horizon: Array | int,
    state: State,
    index: Array,
    routine: bool = False,
    count: int = CHUNK,
) -> tuple[State, tuple[Action, Outcome]]:
    """Play the chunk with this index, from 0. Also return what happened at each of its steps."""
    first, routine = index * CHUNK + 1, routine or not _periodic_updates(policy, state)
    for rare in split_update(policy, state.policy)[0]:
        if rare.period is None:
            state = state._replace(policy=rare.done(state.policy, first))

    def play_step(carry: tuple[State, Array, Array], random: draws.Draws) -> tuple[Any, Any]:
        state, t, regret = carry
        state, action, outcome = step(policy, env, key, state, t, random, t <= horizon, routine)
        return (state, t + 1, regret + outcome.regret), (action, outcome)

    unroll = 1  # steps with a branch do not fuse
    if routine:
        unroll = _UNROLL if state.arms.slots == 1 else _UNROLL_WITH_SLOTS
    carry = state, first, jnp.zeros_like(state.regret.value)
    (state, _, regret), steps = draws.scan_steps(play_step, carry, key, first - 1, count, unroll)
    return state._replace(regret=state.regret.add(regret)), steps


def advance(
    policy: Policy, env: Env, key: Array, state: State, segment: Segment
) -> tuple[State, Array]:
    """Play a segment, and return the state and the regret at each of its stops.

    The entries of stops that repeat, or are done, mean nothing.
    """
    horizon, done, stops = segment.horizon, segment.done, segment.stops

    def play(words: draws.Words, index: Array, state: State, routine: bool) -> State:
        # With jit disabled every step is slow, so the last chunk stops at the horizon.
        count = (
            CHUNK if is_traced(index) else min(CHUNK, int(horizon + horizon % 2 - index * CHUNK))
        )
        return play_chunk(policy, env, words, horizon, state, index, routine, count)[0]

    if forms.for_accelerator():
        keyed = functools.partial(play, draws.key_words(key))
        return _advance_by_stops(keyed, _periodic_updates(policy, state), state, done, stops)

    # Each level of loops adds to a CPU's compilation, so one loop passes all the stops.
    def play_and_record(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        # XLA would move work on the key out of the loop, into a dozen kernels of its own.
        words = draws.key_words(lax.optimization_barrier((key, index))[0])
        state = play(words, index, carry[0], routine=False)
        return state, write_row(carry[1], jnp.sum(stops <= index), state.regret.value)

    curve = varying_with(jnp.zeros(len(stops)), state.regret)
    return lax.fori_loop(done, stops[-1], play_and_record, (state, curve))


def _advance_by_stops(
    play: Callable[..., State], periodic: list[RareUpdate], state: State, done: Array, stops: Array
) -> tuple[State, Array]:
    """A branch stalls an accelerator, so only the chunks with a rare update have any."""

    def play_chunks(state: State, begin: Array, end: Array, routine: bool) -> State:
        with jax.named_scope("routine_chunks" if routine else "chunks"):
            return lax.fori_loop(begin, end, functools.partial(play, routine=routine), state)

    def play_past_update(stop: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, begin = carry
        waits = [rare.steps_until(begin * CHUNK + 1) for rare in periodic]
        due = jnp.minimum(begin + jnp.array(waits).min() // CHUNK, stop)
        end = jnp.minimum(due + 1, stop)
        state = play_chunks(state, begin, due, routine=True)
        return play_chunks(state, due, end, routine=False), end

    def play_to(carry: tuple[State, Array], stop: Array) -> tuple[Any, Array]:
        if periodic:
            with jax.named_scope("periods"):
                state, _ = lax.while_loop(
                    lambda carry: carry[1] < stop, functools.partial(play_past_update, stop), carry
                )
        else:
            state = play_chunks(*carry, stop, routine=False)
        return (state, varying_with(stop, done)), state.regret.value

    (state, _), curve = lax.scan(play_to, (state, done), stops)
    return state, curve
