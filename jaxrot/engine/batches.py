"""The start and the main loop of one run, mapped over a batch of runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxrot.engine import loops
from jaxrot.env import Env
from jaxrot.measures import Measures
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.contract.shared_start import PreparedHorizon


class PerRun(NamedTuple):
    """In place of a policy's parameter: its value in each run of a batch, [groups, lanes]."""

    values: Any


class Batch(NamedTuple):
    """What stays the same while a batch runs. Every group has the same keys."""

    policy: Policy
    env: Env
    rho: Any  # [groups, lanes]
    keys: Any  # [lanes]
    measures: Measures = ()


class _Own(NamedTuple):
    """What differs between both groups and lanes."""

    parameters: dict[int, Array]  # by their place among the policy's leaves
    rho: Array
    state: loops.State | None


def _mapped(function: Callable[[Any], Any], arguments: Any, serial: bool) -> Any:
    """`function` along the first axis."""
    if len(jax.tree.leaves(arguments)[0]) == 1:  # mapping would trace the whole loop again
        result = function(jax.tree.map(lambda x: lax.squeeze(x, [0]), arguments))
        return jax.tree.map(lambda x: lax.expand_dims(x, [0]), result)
    return lax.map(function, arguments) if serial else jax.vmap(function)(arguments)


def _for_each_run(
    function: Callable[..., Any], batch: Batch, state: loops.State | None, serial: bool
) -> Any:
    """`function(policy, env, key, state)`, with results of shape [groups, lanes, ...]."""
    leaves, structure = jax.tree.flatten(batch.policy, is_leaf=lambda x: isinstance(x, PerRun))
    varied = {place: x.values for place, x in enumerate(leaves) if isinstance(x, PerRun)}

    def for_run(key_and_own: tuple[Array, _Own]) -> Any:
        key, own = key_and_own
        parameters = [own.parameters.get(place, shared) for place, shared in enumerate(leaves)]
        policy = jax.tree.unflatten(structure, parameters)
        return function(policy, replace_unchecked(batch.env, rho=own.rho), key, own.state)

    def for_group(group: _Own) -> Any:
        # The keys are not mapped over the groups, so their noise is drawn only once.
        return _mapped(for_run, (batch.keys, group), serial)

    return _mapped(for_group, _Own(parameters=varied, rho=batch.rho, state=state), serial)


@jax.jit
def start_batch(batch: Batch, horizon: PreparedHorizon) -> loops.State:
    """Each run's state before its first step."""

    def start(policy: Policy, env: Env, key: Array, no_state_yet: None) -> loops.State:
        return loops.start(policy, env, key, horizon, batch.measures)

    return _for_each_run(start, batch, state=None, serial=False)


@functools.partial(jax.jit, static_argnames="serial")
def advance_batch(
    batch: Batch, state: loops.State, segment: loops.Segment, serial: bool
) -> tuple[loops.State, loops.Totals]:
    """`loops.advance` for each run: one after another if `serial`, and else side by side."""
    advance = functools.partial(loops.advance, segment=segment, measures=batch.measures)
    return _for_each_run(advance, batch, state, serial)
