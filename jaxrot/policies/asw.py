"""UCBT-ASW and AUCBT-ASW: the sliding-window policies of Kim, Vojnović and Yun (NeurIPS 2024)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrot import checks
from jaxrot.part import store
from jaxrot.policies.base import Problem
from jaxrot.policies.chores import Chore
from jaxrot.policies.exp3 import Exp3Policy, MasterState
from jaxrot.policies.threshold import Rule, ThresholdPolicy, ThresholdState
from jaxrot.policies.windows import WindowTest


def _look_ahead(state: Any, t: Array) -> Any:
    return state._replace(test=state.test.look_ahead(state.rule, t))


class UCBTASW(ThresholdPolicy):
    """Pull one arm until the upper confidence bound of some recent window is below 1 - δ.

    A run keeps up to T numbers of history.

    Attributes:
        delta: the threshold's margin δ. By default
            max((V/T)^(1/(β+2)), T^(-1/(β+1)), (V/T)^⅓, T^-½).
        total_rotting: the bound V on all rotting together. By default ϱT.
        beta: the exponent β that the policy assumes of the reservoir.
        confidence: the bound's radius is sqrt(confidence · log T / w).
    """

    name = "ucbt_asw"

    delta: float | None = None
    total_rotting: float | None = None
    beta: float = 1.0
    confidence: float = 12.0

    def __post_init__(self) -> None:
        for name in ("delta", "total_rotting"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), 0)
        checks.number("beta", self.beta, 0, above=True)
        checks.number("confidence", self.confidence, 0)

    def init(self, key: Array, problem: Problem) -> ThresholdState:
        horizon = problem.horizon
        rate = problem.rho if self.total_rotting is None else self.total_rotting / horizon
        rotting = jnp.maximum(jnp.power(rate, 1 / (self.beta + 2)), jnp.cbrt(rate))
        search = jnp.maximum(jnp.power(float(horizon), -1 / (self.beta + 1)), horizon**-0.5)
        delta = jnp.maximum(rotting, search) if self.delta is None else self.delta
        rule = Rule.of(problem.best - delta, self.confidence * math.log(horizon))
        return ThresholdState(rule, WindowTest.start(horizon))

    def chores(self, state: ThresholdState) -> list[Chore]:
        return [Chore(_look_ahead)]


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
            store(self, "deltas", checks.vector("deltas", self.deltas, 0))

    def candidates(self, problem: Problem, length: int) -> tuple[Rule, WindowTest]:
        default = [2.0**-j for j in range(max(1, math.ceil(math.log2(length))))]
        deltas = jnp.asarray(default if self.deltas is None else self.deltas, float)
        rules = Rule.of(problem.best - deltas, self.confidence * math.log(length))
        return rules, WindowTest.start(min(length, problem.horizon))

    def chores(self, state: MasterState) -> list[Chore]:
        return [Chore(_look_ahead), *super().chores(state)]
