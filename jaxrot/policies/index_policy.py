"""The base of policies that pull the arm with the largest index."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend import best_slot
from jaxrot.backend.floats import KahanSum
from jaxrot.backend.indexing import change_slot
from jaxrot.parameters.pytrees import by_name_only
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine
from jaxrot.policies.shared.subsample import DrawsArms
from jaxrot.rules import Action


class Tallies(NamedTuple):
    n: Array
    total: KahanSum


class IndexPolicy(DrawsArms):
    """Subclass this and write `index`.

    It draws a fixed sample of arms and pulls each once. From then on it pulls the arm with the
    largest index, and on a tie the one drawn first. If any index is NaN it names slot -1, which
    makes the run's regret NaN.

    Args:
        arms: how many arms to draw. By default ⌈√T⌉. Static, and given by name.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxrot
        >>> class UCB(jaxrot.IndexPolicy):
        ...     confidence: float = 2.0
        ...
        ...     def index(self, n, total, t):
        ...         return total / n + jnp.sqrt(self.confidence * jnp.log(t) / n)
        >>> run = jaxrot.simulate(jax.random.key(0), UCB(), jaxrot.Env(rho=1e-3), horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.38 per pull, 100 arms
    """

    # By name only, so that a subclass's own parameters come first.
    arms: int | None = by_name_only(DrawsArms, "arms")

    def index(self, n: Array, total: Array, t: Array) -> ArrayLike:
        """Each arm's index for step `t`, from its number of pulls and the sum of its rewards.

        `n` and `total` have one entry for each arm, and `n` is at least 1. All three are floats.
        """
        raise NotImplementedError(f"{type(self).__name__} must define index(n, total, t)")

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> Tallies:
        zeros = jnp.zeros(self.slots(problem.horizon))
        return Tallies(n=zeros.astype(jnp.int32), total=KahanSum(value=zeros, lost=zeros))

    def select(self, state: Tallies, t: Array) -> Action:
        def indices() -> Array:
            n, now = state.n.astype(float), jnp.asarray(t, float)
            index = jnp.asarray(self.index(n, state.total.value, now), float)
            if index.shape != n.shape:
                raise ValueError(
                    f"{type(self).__name__}.index must return one number for each of its "
                    f"{len(n)} arms, got shape {index.shape}"
                )
            return index

        fresh = jnp.asarray(t <= len(state.n))
        best = best_slot.first_largest(indices, ready=~fresh, like=state.total.value)
        return Action(slot=jnp.where(fresh, t - 1, best), fresh=fresh)

    def update(self, state: Tallies, t: Array, action: Action, reward: Array) -> Tallies:
        def count(old: Tallies) -> Tallies:
            return Tallies(n=old.n + 1, total=old.total.add(reward))

        return change_slot(state, action.slot, count)
