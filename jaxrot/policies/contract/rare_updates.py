"""Work that a policy needs at only a few of its steps, such as drawing for a new block.

To test for it at every step would slow the loop, above all on an accelerator. So a policy declares
such work apart from its routine update, and the engine does it between chunks where it can.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxrot.backend.batching import unbatched, varying_with
from jaxrot.backend.draws import CHUNK
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.contract.own_loops import check_step
from jaxrot.rules import Action


class RareUpdate(NamedTuple):
    """`work(state, t)` is done at steps 1, 1 + period, …, before their rewards are counted.

    The period is the same for all runs of a batch. Without one, it is done once for each chunk, and
    `select` must not depend on it.
    """

    work: Callable[[Any, Array], Any]
    period: Array | None = None

    def done(self, state: Any, t: Array) -> Any:
        """The state once the work is done."""
        return varying_with(self.work(state, t), state)

    def steps_until(self, t: Array) -> Array:
        """How long after step `t` it is next due: 0 if at that very step."""
        return (1 - t) % (CHUNK if self.period is None else unbatched(self.period))

    def is_due(self, t: Array) -> Array:
        """Whether it is done at step `t`."""
        return self.steps_until(t) == 0


def do_if_due(updates: Iterable[RareUpdate], state: Any, t: Array) -> Any:
    """The state once the rare updates of step `t` are done."""
    for rare in updates:
        with jax.named_scope("rare_update"):
            state = lax.cond(rare.is_due(t), rare.done, lambda same, t: same, state, t)
    return state


class PolicyWithRareUpdates(Policy):
    """A policy whose `update` is its rare updates, when they are due, and then a routine one."""

    def rare_updates(self, state: Any) -> list[RareUpdate]:
        """By default none."""
        return []

    def routine_update(self, state: Any, t: Array, action: Action, reward: Array) -> Any:
        """What `update` does at every step."""
        raise NotImplementedError

    def update(self, state: Any, t: Array, action: Action, reward: Array) -> Any:
        check_step(self, state, t, reward)
        return self.routine_update(do_if_due(self.rare_updates(state), state, t), t, action, reward)


class SplitUpdate(NamedTuple):
    """A policy's `update`, in the parts that the engine calls apart."""

    each_chunk: list[RareUpdate]
    periodic: list[RareUpdate]
    routine: Callable[..., Any]


def split_update(policy: Policy, state: Any) -> SplitUpdate:
    """For any policy. An `update` that a subclass has overridden is kept whole."""
    if (
        not isinstance(policy, PolicyWithRareUpdates)
        or type(policy).update is not PolicyWithRareUpdates.update
    ):
        return SplitUpdate(each_chunk=[], periodic=[], routine=policy.update)
    rare = policy.rare_updates(state)
    return SplitUpdate(
        each_chunk=[update for update in rare if update.period is None],
        periodic=[update for update in rare if update.period is not None],
        routine=policy.routine_update,
    )
