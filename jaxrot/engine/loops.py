"""One step that joins any policy to any environment, and the loops that repeat it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot.arms import Arms
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.batching import varying_with
from jaxrot.backend.draws import CHUNK
from jaxrot.backend.floats import KahanSum, has_nan, unfused
from jaxrot.backend.indexing import divide_up, write_row
from jaxrot.backend.jax_releases import is_traced
from jaxrot.env import Env
from jaxrot.measures import REGRET, Measures, Step
from jaxrot.parameters.user_code import check_methods, has_user_code
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.rare_updates import RareUpdate, do_if_due, split_update
from jaxrot.policies.contract.shared_start import (
    PolicyWithSharedStart,
    PreparedHorizon,
    SharedStart,
)
from jaxrot.rotting.adaptive import may_raise_a_mean
from jaxrot.rules import Action, Outcome, checked_action, pull, reset, with_known_best

CHECKPOINTS = 32
# How many steps an accelerator fuses. More would compile far more slowly, for few launches saved.
_UNROLL, _UNROLL_LONG_STEPS = 8, 4

Totals = dict[str, Array]  # the regret and each measure, by name


class State(NamedTuple):
    """All that a run carries from one chunk to the next."""

    policy: Any
    arms: Arms
    regret: KahanSum
    measured: dict[str, KahanSum]  # by the measures' names

    @property
    def totals(self) -> Totals:
        return {REGRET: self.regret.value} | {name: x.value for name, x in self.measured.items()}


class Played(NamedTuple):
    """What happened at one step, or at each step of a chunk."""

    slot: Array | int
    arm: Array | None  # the number of the selected arm, if arms are numbered
    outcome: Outcome
    change: Array  # of that arm's mean


class Checkpoints(NamedTuple):
    """The moments at which the totals are recorded, counted in two ways."""

    chunks: np.ndarray
    steps: np.ndarray


class Segment(NamedTuple):
    """The part of a run that one call of `advance` plays.

    The horizon is an array here, and not static, so that one compilation serves every horizon.
    """

    horizon: Any
    done: Any  # the chunks played so far
    stops: Any  # after how many chunks in all to record the totals; the last ends the segment


def checkpoints(horizon: int) -> Checkpoints:
    """Up to 32, spread evenly. The last is the horizon."""
    in_all = divide_up(horizon, CHUNK)
    chunks = np.unique(divide_up(np.arange(1, CHECKPOINTS + 1) * in_all, CHECKPOINTS))
    steps = np.minimum(chunks * CHUNK, horizon)
    return Checkpoints(chunks=chunks.astype(np.int32), steps=steps.astype(np.int32))


def _in_arrays(state: Any) -> Any:
    """A Python scalar's dtype could drift."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


def first_state(policy: Policy, key: Array, rho: Array, best: Array, horizon: int) -> Any:
    """The policy's first state, in arrays."""
    check_methods(policy)
    # The same key may start many runs, so a policy that uses it up gets a copy.
    problem = Problem(horizon=horizon, rho=rho, best=best)
    return _in_arrays(policy.init(jax.random.clone(key), problem))


init = jax.jit(first_state, static_argnames="horizon")  # so that its callers share one tracing


def select(policy: Policy, state: Any, t: Array) -> Action:
    """The policy's action, checked."""
    return checked_action(policy.select(state, t))


@jax.jit
def start(
    policy: Policy, env: Env, key: Array, horizon: PreparedHorizon, measures: Measures = ()
) -> State:
    """The state before the first step."""
    best = jnp.asarray(env.reservoir.best(), float)
    if isinstance(horizon, SharedStart):
        learner = cast(PolicyWithSharedStart, policy)._start(key, env.rho, best, horizon.terms)
        learner, slots = _in_arrays(learner), int(horizon.slots)
    else:
        learner = init(policy, key, env.rho, best, int(horizon))
        slots = policy._padded_slots(int(horizon))
    arms = reset(env, slots)
    measured = {measure.name: KahanSum.zero() for measure in measures}
    # Under the user's `jit` or `vmap`, no check has seen the parameters.
    zero = jnp.zeros(())
    regret = KahanSum(value=jnp.where(has_nan((policy, env)), jnp.nan, zero), lost=zero)
    return State(policy=learner, arms=arms, regret=regret, measured=measured)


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
) -> tuple[State, Played]:
    """Select, pull and update.

    A step past the horizon only fills its chunk. It is not `live`, and is not counted. In a
    `routine` step, the caller knows that no periodic update is due.
    """
    action = select(policy, state.policy, t)
    action = action._replace(fresh=action.fresh & live)
    trusted = not has_user_code(policy)
    arms, outcome, change = pull(env, key, state.arms, t, action, random, trusted=trusted)
    chex.assert_shape(list(outcome), ())
    chex.assert_type(list(outcome), state.regret.value.dtype)
    update = split_update(policy, state.policy)
    learner = do_if_due([] if routine else update.periodic, state.policy, t)
    learner = update.routine(learner, t, action, outcome.reward)
    if settings.marks_nans():
        faulty = has_nan((state.policy, learner, arms.selected, arms.memory, outcome))
        outcome = jax.tree.map(lambda x: jnp.where(faulty, jnp.nan, x), outcome)
    outcome = outcome._replace(regret=jnp.where(live, outcome.regret, 0))
    played = Played(slot=action.slot, arm=arms.selected.number, outcome=outcome, change=change)
    return state._replace(policy=varying_with(learner, state.regret), arms=arms), played


def _measure(
    measures: Measures, before: Arms, after: Arms, t: Array, horizon: Any, played: Played
) -> Totals:
    """What a step adds to each measure, given the arms before and after it."""
    if not measures:
        return {}
    fresh = after.drawn != before.drawn
    this_step = Step(
        # In x64 mode, a quotient of int32s would still be a float32.
        t=jnp.asarray(t, int),
        horizon=jnp.asarray(horizon, int),
        slot=after.selected_slot.astype(int),
        fresh=fresh,
        n=after.selected.pulls.astype(int),
        mean=played.outcome.mean,
        reward=played.outcome.reward,
        regret=played.outcome.regret,
        switched=(t > 1) & (fresh | (after.selected_slot != before.selected_slot)),
        change=played.change,
    )
    return {x.name: jnp.where(t <= horizon, unfused(x(this_step)), 0) for x in measures}


def play_chunk(
    policy: Policy,
    env: Env,
    key: draws.Words,
    horizon: Array | int,
    state: State,
    index: Array,
    routine: bool = False,
    count: int = CHUNK,
    measures: Measures = (),
) -> tuple[State, Played]:
    """Play the chunk with this index, from 0. Also return what happened at each of its steps."""
    first, update = index * CHUNK + 1, split_update(policy, state.policy)
    routine = routine or not update.periodic
    for rare in update.each_chunk:
        state = state._replace(policy=rare.done(state.policy, first))

    def play_step(carry: tuple[State, Array, Totals], random: draws.Draws) -> tuple[Any, Any]:
        before, t, sums = carry
        after, played = step(
            policy, env, key, before, t, random, live=t <= horizon, routine=routine
        )
        terms = _measure(measures, before.arms, after.arms, t, horizon, played)
        terms[REGRET] = played.outcome.regret
        return (after, t + 1, {name: sums[name] + terms[name] for name in sums}), played

    unroll = 1  # steps with a branch do not fuse
    if routine:
        steps_are_long = state.arms.slots > 1 or may_raise_a_mean(env.rotting)
        unroll = _UNROLL_LONG_STEPS if steps_are_long else _UNROLL
    carry = state, first, jax.tree.map(jnp.zeros_like, state.totals)
    (state, _, sums), steps = draws.scan_steps(
        play_step, carry, key, done=first - 1, count=count, unroll=unroll
    )
    measured = {name: total.add(sums[name]) for name, total in state.measured.items()}
    return state._replace(regret=state.regret.add(sums[REGRET]), measured=measured), steps


def advance(
    policy: Policy, env: Env, key: Array, state: State, segment: Segment, measures: Measures
) -> tuple[State, Totals]:
    """Play a segment, and return the state and the totals at each of its stops.

    The entries of stops that repeat, or are done, mean nothing.
    """
    horizon, env = segment.horizon, with_known_best(env)

    def play(words: draws.Words, index: Array, state: State, routine: bool) -> State:
        count = CHUNK
        if not is_traced(index):  # with jit disabled every step is slow, so stop at the horizon
            even_horizon = horizon + horizon % 2  # normals are drawn in pairs
            count = min(CHUNK, int(even_horizon - index * CHUNK))
        state, _ = play_chunk(policy, env, words, horizon, state, index, routine, count, measures)
        return state

    if forms.for_accelerator():
        periodic = split_update(policy, state.policy).periodic
        return _advance_on_accelerator(
            functools.partial(play, draws.key_words(key)), periodic, state, segment
        )
    return _advance_on_cpu(play, key, state, segment)


def _advance_on_cpu(
    play: Callable[..., State], key: Array, state: State, segment: Segment
) -> tuple[State, Totals]:
    """Each level of loops adds to a CPU's time to compile, so one loop passes all the stops."""

    def play_and_record(index: Array, carry: tuple[State, Totals]) -> tuple[State, Totals]:
        state, curves = carry
        # XLA would move the work on the key out of the loop, into a dozen kernels of its own. Tied
        # to the index, the key seems to change at every turn.
        tied_key, _ = draws.barrier((key, index))
        state = play(draws.key_words(tied_key), index, state, routine=False)
        next_stop = jnp.sum(segment.stops <= index)
        return state, write_row(curves, next_stop, state.totals)

    curves = varying_with(dict.fromkeys(state.totals, jnp.zeros(len(segment.stops))), state.regret)
    return lax.fori_loop(segment.done, segment.stops[-1], play_and_record, (state, curves))


class _Position(NamedTuple):
    state: State
    done: Array  # in chunks


def _advance_on_accelerator(
    play: Callable[..., State], periodic: list[RareUpdate], state: State, segment: Segment
) -> tuple[State, Totals]:
    """A branch stalls an accelerator, so only the chunks with a periodic update have any.

    `experiments/accelerators.py` knows these loops by the names of their scopes.
    """

    def play_chunks(state: State, begin: Array, end: Array, routine: bool) -> State:
        with jax.named_scope("routine_chunks" if routine else "chunks"):
            return lax.fori_loop(begin, end, functools.partial(play, routine=routine), state)

    def play_past_next_update(stop: Array, at: _Position) -> _Position:
        waits = [rare.steps_until(at.done * CHUNK + 1) for rare in periodic]
        due = jnp.minimum(at.done + jnp.array(waits).min() // CHUNK, stop)
        end = jnp.minimum(due + 1, stop)
        state = play_chunks(at.state, at.done, due, routine=True)
        return _Position(state=play_chunks(state, due, end, routine=False), done=end)

    def play_to_stop(at: _Position, stop: Array) -> tuple[_Position, Totals]:
        if periodic:
            with jax.named_scope("periods"):
                turn = functools.partial(play_past_next_update, stop)
                state = lax.while_loop(lambda at: at.done < stop, turn, at).state
        else:
            state = play_chunks(at.state, at.done, stop, routine=False)
        return _Position(state=state, done=varying_with(stop, segment.done)), state.totals

    end, curves = lax.scan(play_to_stop, _Position(state=state, done=segment.done), segment.stops)
    return end.state, curves
