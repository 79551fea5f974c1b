"""SS-Greedy (Bayati, Hamidi, Johari and Khosravi, NeurIPS 2020)."""

import jax.numpy as jnp
from jax import Array

from jaxrot.env import Action
from jaxrot.policies.base import Problem
from jaxrot.policies.shared.subsample import Subsampled, SubsampleState, count_reward


class SSGreedy(Subsampled):
    """Subsample `arms` arms (by default ⌈√T⌉), and always pull the best sample mean."""

    name = "ss_greedy"

    def init(self, key: Array, problem: Problem) -> SubsampleState:
        return self._start(problem.horizon)

    def routine_update(
        self, state: SubsampleState, t: Array, action: Action, reward: Array
    ) -> SubsampleState:
        slot = jnp.asarray(action.slot, jnp.uint32)
        state, mean, _ = count_reward(state, slot, reward)
        return state._replace(indices=state.indices.replace(slot, mean))
