"""SSUCB and SS-Greedy (Bayati, Hamidi, Johari and Khosravi, NeurIPS 2020)."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrot import checks
from jaxrot.draws import CHUNK
from jaxrot.env import Action
from jaxrot.floats import Sum, log, rounded
from jaxrot.part import static, store
from jaxrot.policies import best_slot
from jaxrot.policies.base import Problem, ceil_sqrt
from jaxrot.policies.chores import Chore, PolicyWithChores
from jaxrot.rows import Shelf, read


class SubsampleState(NamedTuple):
    arms: Array
    tallies: Shelf  # n and S for each arm
    indices: Any  # a `best_slot` table
    radii: Any = None  # SSUCB's, at n = 1, for each step of the chunk


class Subsampled(PolicyWithChores):
    """Draw a fixed number of arms, pull each once, and from then on the one with the best index.

    Attributes:
        arms: how many arms to draw. By default ⌈√T⌉.
    """

    arms: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.arms is not None:
            store(self, "arms", checks.whole("arms", self.arms, high=10**8))

    def _arms(self, horizon: int) -> int:
        return min(horizon, self.arms or ceil_sqrt(horizon))

    def slots(self, horizon: int) -> int:
        return best_slot.capacity(self._arms(horizon))

    def _start(self, horizon: int, rising: bool = False) -> SubsampleState:
        arms = self._arms(horizon)
        tallies = Shelf.full(self.slots(horizon), (jnp.int32(0), Sum.zero()))
        return SubsampleState(jnp.int32(arms), tallies, best_slot.start(arms, rising))

    def select(self, state: SubsampleState, t: Array) -> Action:
        return Action(slot=state.indices.winner, fresh=t <= state.arms)


def _count(
    state: SubsampleState, slot: Array, reward: Array
) -> tuple[SubsampleState, Array, Array]:
    """Record a reward. Also return the arm's sample mean and number of pulls."""
    tallies = state.tallies.take(slot)
    n, total = tallies.held
    n, total = n + 1, total.add(reward)
    return state._replace(tallies=tallies._replace(held=(n, total))), total.value / n, n


class SSGreedy(Subsampled):
    """Subsample `arms` arms (by default ⌈√T⌉), and always pull the best sample mean."""

    name = "ss_greedy"

    def init(self, key: Array, problem: Problem) -> SubsampleState:
        return self._start(problem.horizon)

    def routine_update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = jnp.asarray(action.slot, jnp.uint32)
        state, mean, _ = _count(state, slot, reward)
        return state._replace(indices=state.indices.replace(slot, mean))


class SSUCB(Subsampled):
    """Subsample arms, and pull the largest `S/n + sqrt(confidence · log(1 + t log² t) / n)`.

    Attributes:
        arms: how many arms to draw. By default ⌈√T⌉.
        confidence: the factor in the index.
        stale_index: whether an arm's index keeps the t of its last pull, instead of the present t.
    """

    name = "ssucb"

    confidence: float = 2.0
    stale_index: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("confidence", self.confidence, 0)
        checks.flag("stale_index", self.stale_index)

    @classmethod
    def released(cls) -> Self:
        """As in the authors' script: an arm's index changes only when it is pulled."""
        return cls(stale_index=True)

    def init(self, key: Array, problem: Problem) -> SubsampleState:
        state = self._start(problem.horizon, rising=not self.stale_index)
        return state._replace(radii=jnp.zeros(CHUNK))

    def chores(self, state: SubsampleState) -> list[Chore]:
        return [Chore(self._tabulate_radii)]  # logarithms are slow one by one

    def _tabulate_radii(self, state: SubsampleState, first: Array) -> SubsampleState:
        # An index made at one step is compared at the next, which a stale one takes no note of.
        t = (first + jnp.arange(CHUNK, dtype=jnp.int32) + (not self.stale_index)).astype(float)
        return state._replace(radii=jnp.sqrt(self.confidence * log(1 + rounded(t * log(t) ** 2))))

    def routine_update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = jnp.asarray(action.slot, jnp.uint32)
        state, mean, n = _count(state, slot, reward)
        index = best_slot.Line(base=mean, slope=jnp.sqrt(1 / n.astype(float)))  # in the radius
        radius = read(state.radii, (t - 1) & (CHUNK - 1))
        if self.stale_index:
            return state._replace(indices=state.indices.replace(slot, index.at(radius)))
        return state._replace(indices=state.indices.replace(slot, index, radius))
