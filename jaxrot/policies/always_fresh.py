"""The baseline that learns nothing."""

from jax import Array

from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.own_loops import check_step
from jaxrot.rules import Action


class AlwaysFresh(Policy):
    """A baseline that takes a new arm at every step, and so never meets any rotting.

    Its expected regret is

        T · (best mean - average initial mean),

    which is T/2 on the uniform reservoir.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.AlwaysFresh(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.50 per pull, 10000 arms
    """

    def init(self, key: Array, problem: Problem) -> None:
        return None

    def select(self, state: None, t: Array) -> Action:
        return Action(fresh=True)

    def update(self, state: None, t: Array, action: Action, reward: Array) -> None:
        check_step(self, state, t, reward)
