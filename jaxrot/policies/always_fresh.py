"""The baseline that learns nothing."""

from jax import Array

from jaxrot.env import Action
from jaxrot.policies.base import Policy, Problem


class AlwaysFresh(Policy):
    """Take a new arm at every step. On the uniform reservoir this loses ½ per pull."""

    def init(self, key: Array, problem: Problem) -> None:
        return None

    def select(self, state: None, t: Array) -> Action:
        return Action(fresh=True)

    def update(self, state: None, t: Array, action: Action, reward: Array) -> None:
        return None
