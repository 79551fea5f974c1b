"""What SSUCB and SS-Greedy share: a fixed sample of arms, each with a tally and an index."""

from typing import Any, NamedTuple, Self

import chex
import jax.numpy as jnp
from jax import Array

from jaxrot.backend import best_slot
from jaxrot.backend.floats import KahanSum, quotient
from jaxrot.backend.slot_table import Table, full_table
from jaxrot.backend.tournament import capacity
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter, static
from jaxrot.policies.contract.base import Policy, Problem, ceil_sqrt, whole_horizon
from jaxrot.policies.contract.rare_updates import PolicyWithRareUpdates
from jaxrot.policies.contract.shared_start import PolicyWithSharedStart, Size
from jaxrot.rules import Action


class DrawsArms(Policy):
    """A policy that draws a fixed number of `arms`: by default ⌈√T⌉, and never more than T."""

    arms: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.arms is not None:
            set_parameter(self, "arms", checks.whole("arms", self.arms, high=checks.MAX_SLOTS))

    def slots(self, horizon: int) -> int:
        """How many arms are drawn. A subclass may override this, in place of `arms`."""
        horizon = whole_horizon(horizon)
        return min(horizon, self.arms or ceil_sqrt(horizon))


class Sample(NamedTuple):
    """How many arms are drawn, and how many slots are kept for them."""

    arms: int
    slots: Size


class SubsampleState(NamedTuple):
    arms: Array
    tallies: Table  # n and S for each arm
    indices: Any  # a `best_slot` table
    radii: Any = None  # SSUCB's, at n = 1, for each step of the chunk

    @classmethod
    def start(cls, sample: Sample, rising: bool = False) -> Self:
        """No arm has been pulled. See `best_slot` for indices that are `rising`."""
        return cls(
            arms=jnp.int32(sample.arms),
            tallies=full_table(int(sample.slots), (jnp.int32(0), KahanSum.zero())),
            indices=best_slot.start(sample.arms, sample.slots, rising),
        )


class SubsampleView(NamedTuple):
    """What `SSUCB.view` and `SSGreedy.view` return. Entry k is of the k-th arm drawn, from 0.

    Attributes:
        pulls: each arm's n.
        means: each arm's mean reward so far, S/n. NaN before its first pull.
    """

    pulls: Array
    means: Array


class Subsampled(DrawsArms, PolicyWithRareUpdates, PolicyWithSharedStart):
    """Pull each of the arms once, and from then on the best index."""

    def _sample_size(self, horizon: int) -> int:
        name = f"{type(self).__name__}.slots(), its number of arms,"
        return checks.whole(name, self.slots(horizon), high=checks.MAX_SLOTS)

    def _padded_slots(self, horizon: int) -> int:
        return capacity(self._sample_size(horizon))

    def _horizon_terms(self, horizon: int) -> Sample:
        return Sample(arms=self._sample_size(horizon), slots=Size(self._padded_slots(horizon)))

    def select(self, state: SubsampleState, t: Array) -> Action:
        return Action(slot=state.indices.winner, fresh=t <= state.arms)

    def view(self, state: SubsampleState, problem: Problem) -> SubsampleView:
        """A state in the paper's terms. `problem` is the one that `init` was given."""
        checks.instance("state", state, SubsampleState)
        checks.instance("problem", problem, Problem)
        chex.assert_shape(state.arms, (), custom_message="state is a batch: use jax.vmap.")
        arms = self._sample_size(problem.horizon)  # the state's arrays are padded
        n, total = state.tallies.whole()
        return SubsampleView(pulls=n[:arms], means=total.value[:arms] / n[:arms].astype(float))


def count_reward(
    state: SubsampleState, slot: Array, reward: Array
) -> tuple[SubsampleState, Array, Array]:
    """Record a reward. Also return the arm's sample mean and number of pulls."""
    tallies = state.tallies.hold(slot)
    n, total = tallies.held
    n, total = n + 1, total.add(reward)
    mean = quotient(total.value, n.astype(float))
    return state._replace(tallies=tallies._replace(held=(n, total))), mean, n
