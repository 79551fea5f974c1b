"""SSUCB (Bayati, Hamidi, Johari and Khosravi, NeurIPS 2020)."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxrot.backend import best_slot
from jaxrot.backend.draws import CHUNK
from jaxrot.backend.floats import log, unfused
from jaxrot.backend.indexing import read_row, unsigned
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import static
from jaxrot.policies.contract.rare_updates import RareUpdate
from jaxrot.policies.shared.subsample import Sample, Subsampled, SubsampleState, count_reward
from jaxrot.rules import Action


class SSUCB(Subsampled):
    """SSUCB: draw a fixed sample of arms, pull each once, and then run UCB on them.

    At step t, an arm with n rewards that add up to S has the index

        S/n + sqrt(confidence · log(1 + t log² t) / n).

    The largest is pulled, and on a tie the arm drawn first.

    Args:
        arms: how many arms to draw. By default ⌈√T⌉. Static.
        confidence: the factor of the logarithm in the index.
        stale_index: whether an index keeps the t of its arm's last pull. Static.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.SSUCB(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.38 per pull, 100 arms

    References:
        Bayati, Hamidi, Johari and Khosravi, [The Unreasonable Effectiveness of Greedy Algorithms in
        Multi-Armed Bandit with Many Arms](https://arxiv.org/abs/2002.10121), NeurIPS 2020.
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
        """As in Kim, Vojnović and Yun's script: an arm's index changes only when it is pulled."""
        return cls(stale_index=True)

    def _start(self, key: Array, rho: Any, best: Any, terms: Sample) -> SubsampleState:
        state = SubsampleState.start(terms, rising=not self.stale_index)
        return state._replace(radii=jnp.zeros(CHUNK))

    def rare_updates(self, state: SubsampleState) -> list[RareUpdate]:
        return [RareUpdate(self._tabulate_radii)]  # logarithms vectorise over a chunk

    def _tabulate_radii(self, state: SubsampleState, first: Array) -> SubsampleState:
        # The update at step t ranks the arms for step t + 1. A stale index keeps t itself.
        t = (first + jnp.arange(CHUNK, dtype=jnp.int32) + int(not self.stale_index)).astype(float)
        return state._replace(radii=jnp.sqrt(self.confidence * log(1 + unfused(t * log(t) ** 2))))

    def routine_update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = unsigned(action.slot)
        state, mean, n = count_reward(state, slot, reward)
        # The index is mean + radius/√n, where the radius is the same for all arms and grows with t.
        # Until an arm is pulled again, its index is thus a straight line in the radius.
        index = best_slot.Line(base=mean, slope=jnp.sqrt(1 / n.astype(float)))
        radius = read_row(state.radii, (t - 1) & (CHUNK - 1))
        if self.stale_index:
            return state._replace(indices=state.indices.replace(slot, index.at(radius)))
        return state._replace(indices=state.indices.replace(slot, index, radius))
