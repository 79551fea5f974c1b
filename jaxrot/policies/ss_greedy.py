"""SS-Greedy (Bayati, Hamidi, Johari and Khosravi, NeurIPS 2020)."""

from jax import Array

from jaxrot.backend.indexing import unsigned
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine
from jaxrot.policies.shared.subsample import Subsampled, SubsampleState, count_reward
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

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> SubsampleState:
        return self._start(problem.horizon)

    def routine_update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = unsigned(action.slot)
        state, mean, _ = count_reward(state, slot, reward)
        return state._replace(indices=state.indices.replace(slot, mean))
