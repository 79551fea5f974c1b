"""AUCBT-ASW: the adaptive sliding-window policy of Kim, Vojnović and Yun (NeurIPS 2024)."""

import math
from typing import Any, cast

from jax import Array

from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter
from jaxrot.policies.contract.rare_updates import RareUpdate
from jaxrot.policies.contract.shared_start import Size
from jaxrot.policies.shared.exp3 import Candidates, Exp3Policy, MasterState, padded
from jaxrot.policies.shared.threshold import Rule
from jaxrot.policies.shared.windows import WindowTest, prepare_windows


class AUCBTASW(Exp3Policy):
    """AUCBT-ASW: UCBT-ASW for unknown rotting. In each block of H steps, EXP3 picks the margin δ.

    The master is `AUCBTP`'s. Within a block, an arm with n pulls is dropped if, for some
    w = 1, 2, 4, … up to n,

        mean of its last w rewards + sqrt(confidence · log H / w) < 1 - δ.

    The defaults follow the authors' script, and not the paper's text. The text's candidates for δ
    are ½, ¼, …, 1/√H, and its master divides by CH log H + 4 sqrt(H log T), with C left open.

    A run keeps up to H numbers of history.

    Args:
        confidence: the factor of the logarithm in the bound.
        reward_bound: the master's C.
        exploration: the master's α, as in `AUCBTP`.
        block_length: H. By default ⌈√T⌉. Static.
        fresh_blocks: whether a block starts with a fresh arm. Static.
        deltas: the candidates for δ. By default 2^-j for j = 0, …, ⌈log₂ H⌉ - 1.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.AUCBTASW(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.56 per pull, 104 arms

    References:
        Kim, Vojnović and Yun, [An Adaptive Approach for Infinitely Many-armed Bandits under
        Generalized Rotting Constraints](https://arxiv.org/abs/2404.14202), NeurIPS 2024.
    """

    name = "aucbt_asw"

    confidence: float = 12.0
    reward_bound: float = 50.0
    deltas: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.deltas is not None:
            set_parameter(self, "deltas", checks.vector("deltas", self.deltas, 0))

    def _candidates(self, horizon: int, length: int) -> Candidates:
        return Candidates(
            size=max(1, math.ceil(math.log2(length))) if self.deltas is None else len(self.deltas),
            logarithm=math.log(length),
            most_pulls=Size(WindowTest.room_for(min(length, horizon))),
            last_step=horizon if length > horizon else None,
        )

    def _rules(self, best: Any, width: Any, padded_size: int) -> Rule:
        deltas = padded(self.deltas, default=[2.0**-j for j in range(padded_size)])
        return Rule.of(best - deltas, width)

    def _test(self, candidates: Candidates) -> WindowTest:
        return WindowTest.start(candidates.most_pulls, candidates.last_step)

    def rare_updates(self, state: MasterState) -> list[RareUpdate]:
        return [RareUpdate(prepare_windows), *super().rare_updates(state)]

    def _last_step(self, state: MasterState) -> Array | None:
        return cast(WindowTest, state.test).last_step
