"""The built-in `Adaptive` rules."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot.backend.batching import zero_if
from jaxrot.backend.floats import KahanSum, unfused
from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter
from jaxrot.rotting.adaptive import (
    Adaptive,
    AdaptivePull,
    first_memory,
    follow,
    rounding_error,
    share_for,
)
from jaxrot.rotting.memoryless import Rotting


class BudgetMemory(NamedTuple):
    """What is left of each limit, or None where there is no limit."""

    total: KahanSum | None
    changes: Array | None
    of_rule: Any


class Budget(Adaptive):
    """Follow another rule until a run's budget is spent. After that, no mean changes.

    A rise costs as much as a fall of its size. A pull that leaves its mean as it was costs nothing.

    Args:
        rotting: any rule, your own too.
        total: V, the most that the sizes of all changes add up to. The last one is cut to fit.
        changes: S - 1, the most pulls that change a mean. None is no limit, here and in `total`.

    Examples:
        >>> import jax, jaxrot
        >>> rule = jaxrot.rotting.Budget(jaxrot.rotting.Constant(), total=0.3)
        >>> steps = jaxrot.trace(jax.random.key(0), jaxrot.UCBTP(), jaxrot.Env(0.2, rule), 4)
        >>> [round(mean, 1) for mean in steps.mean.tolist()]
        [0.6, 0.4, 0.3, 0.3]

    References:
        Kim, Vojnović and Yun, [An Adaptive Approach for Infinitely Many-armed Bandits under
        Generalized Rotting Constraints](https://arxiv.org/abs/2404.14202), NeurIPS 2024.
    """

    rotting: Rotting
    total: float | None = None
    changes: int | None = None

    def __post_init__(self) -> None:
        checks.instance("rotting", self.rotting, Rotting)
        if self.total is not None:
            checks.number("total", self.total, 0)
        if self.changes is not None and not is_traced(self.changes):
            set_parameter(self, "changes", checks.whole("changes", self.changes, low=0))

    def init(self) -> BudgetMemory:
        return BudgetMemory(
            total=None if self.total is None else KahanSum.zero().add(self.total),
            changes=None if self.changes is None else jnp.asarray(self.changes, jnp.int32),
            of_rule=first_memory(self.rotting),
        )

    def step(self, memory: BudgetMemory, pull: AdaptivePull) -> tuple[BudgetMemory, Array]:
        of_rule, share = follow(self.rotting, memory.of_rule, pull)
        total, changes = memory.total, memory.changes
        if changes is not None:
            share = jnp.where(changes > 0, share, 0)
            changes = changes - jnp.int32((share != 0) & (pull.rho > 0))
        if total is not None:
            size = unfused(abs(share) * pull.rho)
            # A rise aims a little past the best mean, and stops there.
            size = jnp.where(share < 0, jnp.minimum(size, pull.regret), size)
            is_last = size >= total.value
            share = jnp.where(is_last, jnp.sign(share) * share_for(total.value, pull.rho), share)
            total = zero_if(is_last, total.add(-size))
        return BudgetMemory(total=total, changes=changes, of_rule=of_rule), share


class Ceiling(Adaptive):
    """A pulled arm whose mean is above `level` drops to it, or by rho if that is less."""

    level: float

    def __post_init__(self) -> None:
        checks.number("level", self.level)

    def step(self, memory: None, pull: AdaptivePull) -> tuple[None, Array]:
        excess = pull.mean - self.level
        # An arm that was dropped may be a last bit above the level. That is no further change.
        return None, jnp.where(excess > rounding_error(pull), share_for(excess, pull.rho), 0)


class Uneven(Adaptive):
    """Each arm rots at a constant rate of its own, uniform between 0 and rho."""

    def step(self, memory: None, pull: AdaptivePull) -> tuple[None, Array]:
        return None, pull.trait
