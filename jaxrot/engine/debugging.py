"""Under `jax_debug_nans`, find the operation that made a run's first NaN.

JAX's own search would stop at the NaN that marks an empty slot, and cannot see into a loop. So a
run first goes with that search off, and with any NaN passed on to its regret. If it has one, it is
played again: chunk by chunk, then step by step, and then one operation at a time.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot import stamps
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.floats import has_nan
from jaxrot.backend.slot_table import SlotTable
from jaxrot.engine import loops
from jaxrot.env import Env
from jaxrot.parameters.pytrees import is_built_in, with_array_leaves
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.shared_start import prepare_horizon
from jaxrot.rotting.adaptive import first_memory
from jaxrot.rules import pull


class _Watched(Policy):
    """The same policy, with JAX's check on inside its methods."""

    policy: Policy

    def slots(self, horizon: int) -> int:
        return self.policy._padded_slots(horizon)

    def _call(self, name: str, *args: Any) -> Any:
        method = getattr(self.policy, name)
        with jax.debug_nans(not is_built_in(method)):  # ours may make a NaN and drop it
            return method(*args)

    init = functools.partialmethod(_call, "init")
    select = functools.partialmethod(_call, "select")
    update = functools.partialmethod(_call, "update")


def watched(policy: Policy) -> Policy:
    """With jit disabled, JAX sees every operation, so a NaN that is not kept is caught too."""
    return _Watched(policy) if settings.jit_is_disabled() else policy


def raise_at_first_nan(key: Array, policy: Policy, env: Env, horizon: int, where: str) -> NoReturn:
    """Play a run again, and raise FloatingPointError from the line that makes its first NaN."""
    policy, env = jax.tree.map(jnp.asarray, (with_array_leaves(policy), with_array_leaves(env)))
    try:
        with settings.nans_marked(), stamps.running(stamps.unique()), jax.disable_jit(False):
            _search(key, policy, env, horizon)
        raise FloatingPointError("a NaN arose, but not when the run was played again on its own")
    except FloatingPointError as error:
        error.add_note(f"In {where}.")
        raise


def _search(key: Array, policy: Policy, env: Env, horizon: int) -> None:
    state = loops.start(policy, env, key, prepare_horizon(policy, horizon))
    words = draws.key_words(key)
    if has_nan(state.policy):
        best = jnp.asarray(env.reservoir.best(), float)
        with jax.debug_nans(True):
            policy.init(key, Problem(horizon=horizon, rho=env.rho, best=best))
        raise FloatingPointError("init returns a state that holds a NaN")
    if has_nan(state.arms.memory):
        with jax.debug_nans(True):
            first_memory(env.rotting)
        raise FloatingPointError("the rotting rule's init returns a memory that holds a NaN")

    play = jax.jit(functools.partial(loops.play_chunk, policy, env, words, horizon))
    for done in range(0, horizon, draws.CHUNK):
        after, _ = play(state, jnp.int32(done // draws.CHUNK))
        if np.isnan(after.regret.value):
            _, drawn = draws.scan_steps(lambda _, x: (None, x), None, words, done, draws.CHUNK)
            for i in range(draws.CHUNK):
                t, random = jnp.int32(done + i + 1), jax.tree.map(lambda x, i=i: x[i], drawn)
                state = _checked_step(policy, env, words, state, t, random)
        state = after


@jax.jit
def _step(
    policy: Policy, env: Env, key: draws.Words, state: loops.State, t: Array, random: Any
) -> Any:
    action = loops.select(policy, state.policy, t)
    arms, outcome, _ = pull(env, key, state.arms, t, action, random)
    learner = policy.update(state.policy, t, action, outcome.reward)
    return state._replace(policy=learner, arms=arms), action, outcome


def _checked_step(
    policy: Policy, env: Env, key: draws.Words, state: loops.State, t: Array, random: draws.Draws
) -> loops.State:
    """The next state. If the step makes a NaN, its culprit runs one operation at a time."""
    after, action, outcome = _step(policy, env, key, state, t, random)
    if not has_nan((after.policy, after.arms.selected, after.arms.memory, outcome)):
        return after
    arm = state.arms.table.hold(action.slot).held
    try:
        if not 0 <= action.slot < state.arms.slots or (has_nan(arm) and not action.fresh):
            with jax.debug_nans(True), jax.disable_jit():  # a NaN may have led it there
                policy.select(state.policy, t)
            raise FloatingPointError(
                f"step {t} pulls slot {action.slot}, which is empty or out of range, "
                "so regret is NaN"
            )
        only_it = SlotTable.full(1, jax.tree.map(jnp.nan_to_num, arm))
        arms = state.arms._replace(table=only_it)
        with jax.debug_nans(True):
            with forms.using(True):  # which has no branch to hide an operation in
                pull(env, key, arms, t, action._replace(slot=0), random)
            policy.update(state.policy, t, action, outcome.reward)
        if has_nan(after.arms.memory):
            raise FloatingPointError("the rotting rule's step returns a memory that holds a NaN")
        raise FloatingPointError("update returns a state that holds a NaN")
    except FloatingPointError as error:
        error.add_note(f"At step {t}.")
        raise
