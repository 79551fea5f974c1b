"""Rare work, declared apart from a policy's step so that the engine can keep it out of the loop."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxrot.core.batching import shared
from jaxrot.core.draws import CHUNK
from jaxrot.env import Action
from jaxrot.policies.base import Policy


class Chore(NamedTuple):
    """`work(state, t)` is done at steps 1, 1 + period, …, before their rewards are counted.

    The period is the same for all runs of a batch. Without one, the chore is done for each chunk,
    and `select` must not depend on it.
    """

    work: Callable[[Any, Array], Any]
    period: Array | None = None

    def steps_until(self, t: Array) -> Array:
        """How long after step `t` it is next due: 0 if at that very step."""
        return (1 - t) % (CHUNK if self.period is None else shared(self.period))

    def is_due(self, t: Array) -> Array:
        """Whether it is done at step `t`."""
        return self.steps_until(t) == 0


def do_if_due(chores: Iterable[Chore], state: Any, t: Array) -> Any:
    """The state once the chores of step `t` are done."""
    for chore in chores:
        with jax.named_scope("chore"):
            state = lax.cond(chore.is_due(t), chore.work, lambda same, t: same, state, t)
    return state


class PolicyWithChores(Policy):
    """A policy whose `update` is its chores, when they are due, and then a routine part."""

    def chores(self, state: Any) -> list[Chore]:
        """By default none."""
        return []

    def routine_update(self, state: Any, t: Array, action: Action, reward: Array) -> Any:
        """What `update` does at every step."""
        raise NotImplementedError

    def update(self, state: Any, t: Array, action: Action, reward: Array) -> Any:
        return self.routine_update(do_if_due(self.chores(state), state, t), t, action, reward)


def split_update(policy: Policy, state: Any) -> tuple[list[Chore], Callable[..., Any]]:
    """Any policy's chores, and the rest of its `update`. An overridden `update` is kept whole."""
    if isinstance(policy, PolicyWithChores) and type(policy).update is PolicyWithChores.update:
        return policy.chores(state), policy.routine_update
    return [], policy.update
