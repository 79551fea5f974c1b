"""Stamp what a run plays: a policy, an environment and measures. Built-in code gets no stamp."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot import stamps
from jaxrot.backend import draws, jax_releases
from jaxrot.backend.memo import Memo, signature
from jaxrot.engine import loops
from jaxrot.env import Env, stamp_environment
from jaxrot.measures import Measure, Measures, Step
from jaxrot.parameters.pytrees import replace_unchecked, with_array_leaves
from jaxrot.parameters.user_code import has_user_code
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.index_policy import IndexPolicy
from jaxrot.rules import PARTS


class Stamper:
    """Stamps the code of one call or one sweep. Each piece of it is exported only once."""

    def __init__(self, exports: bool = True) -> None:
        """Unless it `exports`, it calls none of the user's code, and gives that unique stamps."""
        self._exports, self._known = exports, Memo()

    def environment(self, env: Env) -> str:
        """Stamp an environment's parts."""
        if not has_user_code(env):
            return ""
        env = with_array_leaves(env)
        return self._once(signature(env), lambda: stamp_environment(env))

    def policy(self, policy: Policy, horizon: int) -> str:
        """Stamp all the methods of a policy, at one horizon."""
        if not has_user_code(policy):
            return ""
        held = {name: getattr(policy, name) for name in PARTS if hasattr(policy, name)}
        if not has_user_code(replace_unchecked(policy, **dict.fromkeys(held))):
            return self.environment(replace_unchecked(Env(), **held))  # only these are the user's
        policy = with_array_leaves(policy)
        return self._once((signature(policy), horizon), lambda: _stamp_policy(policy, horizon))

    def step(self, policy: Policy, horizon: int) -> str:
        """Stamp `select` and `update` alone, so that horizons can share a compiled main loop."""
        if not (of_whole := self.policy(policy, horizon)):
            return ""
        policy = with_array_leaves(policy)
        with stamps.running(of_whole), stamps.in_one_form():
            state = loops.init.eval_shape(policy, *_any_start(), horizon)
        return self._once(signature((policy, state)), lambda: _stamp_methods(_step, policy, state))

    def stamped(self, measures: Measures) -> Measures:
        """Return the measures, each with the stamp of its function."""
        return tuple(
            dataclasses.replace(x, stamp=self._once(x.name, functools.partial(_stamp_measure, x)))
            for x in measures
        )

    def _once(self, key: Hashable, take: Callable[[], str]) -> str:
        return self._known.get(key, take if self._exports else stamps.unique)


def _any_start() -> tuple[Any, Any, Any]:
    """Make stand-ins for the key, rho and the best mean."""
    return draws.abstract_key(), stamps.scalar(float), stamps.scalar(float)


def _step(policy: Policy, state: Any, t: Array, reward: Array) -> Any:
    action = loops.select(policy, state, t)
    return action, policy.update(state, t, action, reward)


def _stamp_policy(policy: Policy, horizon: int) -> str:
    init = functools.partial(loops.first_state, horizon=horizon)
    with stamps.running("to look for loops"), stamps.in_one_form():
        has_loop = jax_releases.may_have_loop(init, policy, *_any_start())

    def start_and_step(policy: Policy, start: tuple[Array, ...], t: Array, reward: Array) -> Any:
        # A loop here may have T turns, too many to unroll. With jit on, JAX keeps some memory.
        with jax.disable_jit(not has_loop):
            state = draws.barrier(init(policy, *start))
        return state, jnp.zeros(policy._padded_slots(horizon)), _step(policy, state, t, reward)

    return _stamp_methods(start_and_step, policy, _any_start())


def _stamp_methods(function: Callable[..., Any], policy: Policy, start: Any) -> str:
    instead = (
        "keep init's key in the state of a jaxrot.Policy, and draw as in "
        "jax.random.normal(jax.random.fold_in(key, t))"
    )
    if isinstance(policy, IndexPolicy):
        instead = "add a parameter named normal, uniform or key to index, and draw from that"
    t, reward, whose = stamps.scalar(jnp.int32), stamps.scalar(float), type(policy).__name__
    return stamps.stamp(function, policy, start, t, reward, whose=whose, instead=instead)


def _stamp_measure(measure: Measure) -> str:
    kinds = dict.fromkeys(["t", "horizon", "slot", "n"], int) | {"fresh": bool, "switched": bool}
    step = Step._make(stamps.scalar(kinds.get(name, float)) for name in Step._fields)
    whose = f"Measure {measure.name!r}"
    return stamps.stamp(measure, step, whose=whose, instead="use only the fields of its step")
