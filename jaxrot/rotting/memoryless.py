"""The rotting rules that look only at the present pull."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import PytreeDataclass, set_parameter


class Pull(NamedTuple):
    """What a rotting rule may depend on.

    Attributes:
        t: the step, from 1.
        n: the arm's pulls, this one included.
        mean: the arm's mean at this pull.
        chance: uniform on (0, 1), drawn anew at each step, and independent of all else.
    """

    t: Array
    n: Array
    mean: Array
    chance: Array


class Rotting(PytreeDataclass):
    """Subclass this and write `share`."""

    _played_methods: ClassVar = ("share",)
    _unplayed_methods: ClassVar = dict.fromkeys(
        ("step", "init"), "define share(pull), or subclass Adaptive"
    )

    def share(self, pull: Pull) -> ArrayLike:
        """The mean lost after this pull, over rho. The environment clips it to [0, 1].

        For a memory, for arms that differ, or to raise a mean, subclass `Adaptive` instead.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define share(pull), or subclass Adaptive and define step"
        )


def clipped_share(rule: Rotting, pull: Pull) -> Array:
    """Return a rule's share as a float from 0 to 1."""
    return jnp.clip(jnp.asarray(rule.share(pull), float), 0, 1)


class Constant(Rotting):
    """Every pull costs rho: the case of the 2022 paper's experiments."""

    def share(self, pull: Pull) -> ArrayLike:
        return 1.0


class Random(Rotting):
    """Every pull costs an independent amount, uniform between 0 and rho."""

    def share(self, pull: Pull) -> ArrayLike:
        return pull.chance


class Harmonic(Rotting):
    """The pull at step t costs rho / t: the case of the 2024 paper's experiments."""

    def share(self, pull: Pull) -> ArrayLike:
        return 1 / pull.t.astype(float)


class Abrupt(Rotting):
    """The pulls at the given `steps` cost rho, and the others nothing."""

    steps: Any

    def __post_init__(self) -> None:
        if not is_traced(self.steps):
            listed = checks.vector("steps", np.atleast_1d(self.steps)).tolist()
            steps = [checks.whole("each of steps", step) for step in listed]
            set_parameter(self, "steps", np.unique(steps))

    def share(self, pull: Pull) -> ArrayLike:
        return jnp.any(pull.t == jnp.asarray(self.steps, jnp.int32))


class Plateau(Rotting):
    """An arm's first `pulls` pulls cost nothing, and each later one costs rho."""

    pulls: int = 100

    def __post_init__(self) -> None:
        if not is_traced(self.pulls):
            set_parameter(self, "pulls", checks.whole("pulls", self.pulls, low=0))

    def share(self, pull: Pull) -> ArrayLike:
        return pull.n > jnp.asarray(self.pulls, jnp.int32)


class Adversary(Rotting):
    """A pull costs rho if the arm's mean is above `level`, and otherwise nothing."""

    level: float = 0.5

    def __post_init__(self) -> None:
        checks.number("level", self.level)

    def share(self, pull: Pull) -> ArrayLike:
        return pull.mean > self.level
