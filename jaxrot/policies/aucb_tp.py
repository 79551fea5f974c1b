"""AUCB-TP: Algorithm 2 of Kim, Vojnović and Yun (ICML 2022)."""

import math
from typing import Any, Self

import jax.numpy as jnp

from jaxrot.core import checks
from jaxrot.core.pytrees import set_parameter, static
from jaxrot.policies.base import Problem
from jaxrot.policies.shared.exp3 import Exp3Policy
from jaxrot.policies.shared.threshold import Rule
from jaxrot.policies.ucb_tp import RottingTest


class AUCBTP(Exp3Policy):
    """UCB-TP for an unknown ϱ: in each block, EXP3 picks a rate β to assume, with δ = β^⅓.

    Attributes:
        confidence: the bound's radius is sqrt(confidence · log H / n).
        reward_bound: the master's C.
        rates: the candidates for β. By default 2^-3, 2^-4, …, 2^-⌈1.5 log₂ H⌉.
        horizon_width: whether the radius has log T in place of log H.

    `Exp3Policy` describes `exploration`, `block_length` and `fresh_blocks`.
    """

    name = "aucb_tp"

    confidence: float = 10.0
    reward_bound: float = 93.0
    rates: Any = None
    horizon_width: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rates is not None:
            set_parameter(self, "rates", checks.vector("rates", self.rates, 0, 1))
        checks.flag("horizon_width", self.horizon_width)

    @classmethod
    def released(cls) -> Self:
        """As in the authors' script: a width of 8 log T, and the arm kept from block to block."""
        return cls(confidence=8.0, horizon_width=True, fresh_blocks=False)

    def candidates(self, problem: Problem, length: int) -> tuple[Rule, RottingTest]:
        last = max(3, math.ceil(1.5 * math.log2(length)))
        default = [2.0**-j for j in range(3, last + 1)]
        rates = jnp.asarray(default if self.rates is None else self.rates, float)
        width = self.confidence * math.log(problem.horizon if self.horizon_width else length)
        return Rule.of(problem.best - jnp.cbrt(rates), width, rates), RottingTest.start()
