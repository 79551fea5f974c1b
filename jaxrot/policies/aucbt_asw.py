"""AUCBT-ASW: the adaptive sliding-window policy of Kim, Vojnović and Yun (NeurIPS 2024)."""

import math
from typing import Any

import jax.numpy as jnp

from jaxrot.core import checks
from jaxrot.core.pytrees import set_parameter
from jaxrot.policies.base import Problem
from jaxrot.policies.shared.exp3 import Exp3Policy, MasterState
from jaxrot.policies.shared.rare_updates import RareUpdate
from jaxrot.policies.shared.threshold import Rule
from jaxrot.policies.shared.windows import WindowTest, prepare_windows


class AUCBTASW(Exp3Policy):
    """UCBT-ASW for unknown rotting: in each block, EXP3 picks the margin δ.

    A run keeps up to H numbers of history.

    Attributes:
        confidence: the bound's radius is sqrt(confidence · log H / w).
        reward_bound: the master's C.
        deltas: the candidates for δ. By default 2^-j for j = 0, …, ⌈log₂ H⌉ - 1.

    `Exp3Policy` describes `exploration`, `block_length` and `fresh_blocks`.
    """

    name = "aucbt_asw"

    confidence: float = 12.0
    reward_bound: float = 50.0
    deltas: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.deltas is not None:
            set_parameter(self, "deltas", checks.vector("deltas", self.deltas, 0))

    def candidates(self, problem: Problem, length: int) -> tuple[Rule, WindowTest]:
        default = [2.0**-j for j in range(max(1, math.ceil(math.log2(length))))]
        deltas = jnp.asarray(default if self.deltas is None else self.deltas, float)
        rules = Rule.of(problem.best - deltas, self.confidence * math.log(length))
        return rules, WindowTest.start(min(length, problem.horizon))

    def rare_updates(self, state: MasterState) -> list[RareUpdate]:
        return [RareUpdate(prepare_windows), *super().rare_updates(state)]
