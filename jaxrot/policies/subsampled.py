"""SSUCB and SS-Greedy (Bayati, Hamidi, Johari and Khosravi, NeurIPS 2020)."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrot import checks
from jaxrot.env import Action
from jaxrot.floats import Sum, log, rounded
from jaxrot.part import static, store
from jaxrot.policies.base import Policy, Problem, ceil_sqrt
from jaxrot.policies.tournament import KineticTournament, Line, Tournament, capacity
from jaxrot.rows import Shelf, read

_AHEAD = 64


class SubsampleState(NamedTuple):
    arms: Array
    tallies: Shelf  # n and S for each arm
    tournament: Any
    radii: Array | None = None


class Subsampled(Policy):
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
        return capacity(self._arms(horizon))

    def _start(self, horizon: int, kind: type[Tournament | KineticTournament]) -> SubsampleState:
        arms = self._arms(horizon)
        tallies = Shelf.full(self.slots(horizon), (jnp.int32(0), Sum.zero()))
        return SubsampleState(jnp.int32(arms), tallies, kind.start(arms))

    def select(self, state: SubsampleState, t: Array) -> Action:
        return Action(slot=state.tournament.winner, fresh=t <= state.arms)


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
        return self._start(problem.horizon, Tournament)

    def update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = jnp.asarray(action.slot, jnp.uint32)
        state, mean, _ = _count(state, slot, reward)
        return state._replace(tournament=state.tournament.replace(slot, mean))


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
        state = self._start(problem.horizon, Tournament if self.stale_index else KineticTournament)
        return state._replace(radii=jnp.zeros(_AHEAD))

    def _radii(self, first: Array) -> Array:
        """The index's radius at n = 1, for many steps at once: logarithms are slow one by one."""
        t = (first + jnp.arange(_AHEAD, dtype=jnp.int32)).astype(float)
        return jnp.sqrt(self.confidence * log(1 + rounded(t * log(t) ** 2)))

    def update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = jnp.asarray(action.slot, jnp.uint32)
        state, mean, n = _count(state, slot, reward)
        place, when = (t - 1) & (_AHEAD - 1), t if self.stale_index else t + 1
        radii = lax.cond(place == 0, lambda: self._radii(when), lambda: state.radii)
        radius, spread = read(radii, place), jnp.sqrt(1 / n.astype(float))
        if self.stale_index:
            tournament = state.tournament.replace(slot, mean + rounded(radius * spread))
        else:
            tournament = state.tournament.replace(slot, Line(mean, spread), radius)
        return state._replace(tournament=tournament, radii=radii)
