"""AUCB-TP: Algorithm 2 of Kim, Vojnović and Yun (ICML 2022)."""

import math
from typing import Any, NamedTuple, Self

import chex
import jax.numpy as jnp
from jax import Array

from jaxrot.backend import sums
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter, static
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.shared_start import Size
from jaxrot.policies.shared.exp3 import (
    Candidates,
    Exp3Policy,
    MasterState,
    padded,
    probabilities_of,
)
from jaxrot.policies.shared.threshold import Rule
from jaxrot.policies.ucb_tp import RottingTest


class AUCBTPView(NamedTuple):
    """What `AUCBTP.view` returns, for the block of the last step played.

    Attributes:
        beta: the rate β that the block assumes. NaN before the first step.
        rates: the B candidates for β.
        probabilities: the chance p with which EXP3 drew among them for the block.
    """

    beta: Array
    rates: Array
    probabilities: Array


class AUCBTP(Exp3Policy):
    """AUCB-TP: UCB-TP for an unknown ϱ. In each block of H steps, EXP3 picks a rate β to assume.

    Each of the B rates has a weight w, and is drawn with probability p = (1 - α) w/Σw + α/B. The
    block runs UCB-TP's test with ϱ = β, δ = β^⅓ and log H for log T. If the block's rewards add up
    to R, its rate's weight is then multiplied by

        exp(α/(Bp) · (½ + R / (2CH log T + 4 sqrt(H log T)))).

    The last block may be short. R is the sum over the block's own steps, (i - 1)H + 1 to iH. The
    paper's formula starts it at step (i - 1)H, which belongs to the block before.

    Args:
        confidence: the bound's radius is sqrt(confidence · log H / n).
        reward_bound: C. The default is from the paper's appendix.
        exploration: α. By default min(1, sqrt(B log B / ((e - 1) ⌈T/H⌉))).
        block_length: H. By default ⌈√T⌉. Static.
        fresh_blocks: whether a block starts with a fresh arm. If not, it keeps the arm and only
            forgets its rewards. Static.
        rates: the candidates for β. By default 2^-3, 2^-4, …, 2^-⌈1.5 log₂ H⌉, or for T ≤ 4,
            where that is empty, just 2^-3.
        horizon_width: whether the radius has log T in place of log H. Static.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.AUCBTP(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.48 per pull, 273 arms

    References:
        Kim, Vojnović and Yun, [Rotting Infinitely Many-Armed Bandits](
        https://arxiv.org/abs/2201.12975), ICML 2022, Algorithm 2.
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

    def _candidates(self, horizon: int, length: int) -> Candidates:
        last = max(3, math.ceil(1.5 * math.log2(length)))  # of the default rates' exponents
        return Candidates(
            size=last - 2 if self.rates is None else len(self.rates),
            logarithm=math.log(horizon if self.horizon_width else length),
            most_pulls=Size(sums.room_for(min(length, horizon))),
        )

    def _rules(self, best: Any, width: Any, padded_size: int) -> Rule:
        rates = padded(self.rates, default=[2.0 ** -(3 + j) for j in range(padded_size)])
        return Rule.of(best - jnp.cbrt(rates), width, rates)

    def _test(self, candidates: Candidates) -> RottingTest:
        return RottingTest.start(candidates.most_pulls)

    def view(self, state: MasterState, problem: Problem) -> AUCBTPView:
        """A state in the paper's terms. `problem` is the one that `init` was given."""
        checks.instance("state", state, MasterState)
        checks.instance("problem", problem, Problem)
        setup, block = state.setup, state.block
        chex.assert_shape(block.choice, (), custom_message="state is a batch: use jax.vmap.")
        count = self._horizon_terms(problem.horizon).candidates.size  # the arrays are padded
        return AUCBTPView(
            beta=jnp.where(block.choice < 0, jnp.nan, block.rule.rho),
            rates=setup.rules.rho[:count],
            probabilities=probabilities_of(setup, block.log_weights)[:count],
        )
