"""Where the initial means of fresh arms come from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrot.core import checks
from jaxrot.core.pytrees import PytreeDataclass, set_parameter

__all__ = ["BetaRegular", "Empirical", "Reservoir", "Uniform"]


class Reservoir(PytreeDataclass):
    """Subclass this and write `quantile`, and `best` if it is not 1."""

    def quantile(self, u: Array) -> Array:
        """The initial mean that a share `u` of arms lies below, for `u` in (0, 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define quantile(u)")

    def best(self) -> ArrayLike:
        """The best possible mean. Regret is measured against it, and policies are told it."""
        return 1.0


class Uniform(Reservoir):
    """Means uniform on [0, 1]: the 2022 paper's reservoir."""

    def quantile(self, u: Array) -> Array:
        return u


class BetaRegular(Reservoir):
    """P(mean > 1 - x) = x^beta. The larger `beta`, the rarer the good arms."""

    beta: float = 1.0

    def __post_init__(self) -> None:
        checks.number("beta", self.beta, 0, above=True)

    def quantile(self, u: Array) -> Array:
        return 1 - (1 - u) ** (1 / self.beta)


class Empirical(Reservoir):
    """Each fresh arm takes one of `means`, drawn with replacement."""

    means: Any

    def __post_init__(self) -> None:
        means = checks.vector("means", self.means)
        set_parameter(self, "means", jnp.sort(means) if checks.is_traced(means) else np.sort(means))

    def quantile(self, u: Array) -> Array:
        return jnp.take(self.means, (u * len(self.means)).astype(jnp.int32), mode="clip")

    def best(self) -> ArrayLike:
        return self.means[-1]
