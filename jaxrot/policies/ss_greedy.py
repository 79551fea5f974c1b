"""SS-Greedy (Bayati, Hamidi, Johari and Khosravi, NeurIPS 2020)."""

from typing import Any

from jax import Array

from jaxrot.backend.indexing import unsigned
from jaxrot.policies.shared.subsample import Sample, Subsampled, SubsampleState, count_reward
from jaxrot.rules import Action


class SSGreedy(Subsampled):
    """SS-Greedy: draw a fixed sample of arms, pull each once, and then always the best so far.

    An arm with n rewards that add up to S has the index

        S/n.

    The largest is pulled, and on a tie the arm drawn first.

    Args:
        arms: how many arms to draw. By default ⌈√T⌉. Static.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.SSGreedy(arms=300), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.34 per pull, 300 arms

    References:
        Bayati, Hamidi, Johari and Khosravi, [The Unreasonable Effectiveness of Greedy Algorithms in
        Multi-Armed Bandit with Many Arms](https://arxiv.org/abs/2002.10121), NeurIPS 2020.
    """

    name = "ss_greedy"

    def _start(self, key: Array, rho: Any, best: Any, terms: Sample) -> SubsampleState:
        return SubsampleState.start(terms)

    def routine_update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = unsigned(action.slot)
        state, mean, _ = count_reward(state, slot, reward)
        return state._replace(indices=state.indices.replace(slot, mean))
