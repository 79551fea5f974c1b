"""How a reward scatters around its arm's mean."""

from typing import ClassVar

from jax import Array

from jaxrot.backend.floats import unfused
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import PytreeDataclass

__all__ = ["Bernoulli", "Bounded", "Gaussian", "Noise"]


class Noise(PytreeDataclass):
    """Subclass this and write `reward`."""

    mean_range: ClassVar[tuple[float, float] | None] = None
    """The means that these rewards can have, if not all. Rotting stops at the lower end."""

    def reward(self, mean: Array, normal: Array, uniform: Array) -> Array:
        """A reward with expectation `mean`, from a standard normal and a uniform on (0, 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define reward(...)")


class Gaussian(Noise):
    """Normal noise with standard deviation `scale`, which may be 0."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        checks.number("scale", self.scale, 0)

    def reward(self, mean: Array, normal: Array, uniform: Array) -> Array:
        return mean + unfused(self.scale * normal)


class Bounded(Noise):
    """Noise uniform between -`radius` and `radius`."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.number("radius", self.radius, 0)

    def reward(self, mean: Array, normal: Array, uniform: Array) -> Array:
        return mean + unfused(self.radius * (2 * uniform - 1))


class Bernoulli(Noise):
    """Rewards of 0 or 1. A mean that rots to 0 stays there, in the regret as in the rewards."""

    mean_range = (0.0, 1.0)

    def reward(self, mean: Array, normal: Array, uniform: Array) -> Array:
        return (uniform < mean).astype(float)
