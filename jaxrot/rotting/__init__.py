"""How a pull changes its arm's mean, as a share of the environment's rho."""

from jaxrot.rotting.adaptive import Adaptive, AdaptivePull
from jaxrot.rotting.adversaries import Budget, Ceiling, Uneven
from jaxrot.rotting.memoryless import (
    Abrupt,
    Adversary,
    Constant,
    Harmonic,
    Plateau,
    Pull,
    Random,
    Rotting,
)

__all__ = [
    "Abrupt",
    "Adaptive",
    "AdaptivePull",
    "Adversary",
    "Budget",
    "Ceiling",
    "Constant",
    "Harmonic",
    "Plateau",
    "Pull",
    "Random",
    "Rotting",
    "Uneven",
]
