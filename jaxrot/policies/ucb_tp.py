"""UCB-TP: Algorithm 1 of Kim, Vojnović and Yun (ICML 2022)."""

import math
from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array

from jaxrot.backend import sums
from jaxrot.backend.batching import zero_if
from jaxrot.backend.floats import unfused
from jaxrot.backend.forms import cpu_barrier
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import static
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.shared_start import PolicyWithSharedStart, Size
from jaxrot.policies.shared.threshold import Rule, ThresholdPolicy, ThresholdState


class RottingTest(NamedTuple):
    """`UCBTP`'s test: S/n - ϱ(n + 1)/2 + sqrt(width/n) < threshold.

    Times n, it reads `deficit > sqrt(width·n)`, where the k-th reward r adds
    `threshold - r + ϱk` to the deficit. That sum stays small, which float32 needs.
    """

    n: Array
    deficit: sums.Sum
    failed: Array

    @classmethod
    def start(cls, most_pulls: int) -> Self:
        """A test that holds no arm yet, and so asks for one."""
        return cls(n=jnp.int32(0), deficit=sums.empty(most_pulls), failed=jnp.bool_(True))

    def observe(self, rule: Rule, t: Array, reward: Array, restart: Array | bool) -> Self:
        n = cpu_barrier(jnp.where(restart, 0, self.n) + 1)
        shortfall = rule.threshold - reward + unfused(rule.rho * n.astype(float))
        deficit = sums.add(zero_if(restart, self.deficit), shortfall)
        # Both sides are squared, to avoid a square root.
        failed = sums.value(deficit) * jnp.abs(sums.value(deficit)) > rule.width * n.astype(float)
        return type(self)(n=n, deficit=deficit, failed=failed)

    def upper_bound(self, rule: Rule) -> Array:
        """The left side of the test, which is the paper's index."""
        n = self.n.astype(float)
        return rule.threshold - sums.value(self.deficit) / n + jnp.sqrt(rule.width / n)


class UCBTPView(NamedTuple):
    """What `UCBTP.view` returns. The next step takes a fresh arm if `index` < `threshold`.

    Attributes:
        pulls: n, of the arm that it holds.
        index: that arm's upper confidence bound, less its rotting. NaN before the first step.
        threshold: 1 - δ.
    """

    pulls: Array
    index: Array  # type: ignore[assignment]  # it hides the tuple's method
    threshold: Array


class _Terms(NamedTuple):
    log_horizon: float
    least_delta: float
    most_pulls: Size


class UCBTP(ThresholdPolicy, PolicyWithSharedStart):
    """UCB-TP: pull one arm until its upper confidence bound, less its rotting, is below 1 - δ.

    After n rewards with sum S, the arm is dropped for a fresh one if

        S/n - ϱ(n + 1)/2 + sqrt(confidence · log T / n) < 1 - δ.

    This is the paper's index, simplified.

    Args:
        delta: the threshold's margin δ. By default max(ϱ^⅓, T^-½).
        rho: the rotting that the policy assumes. By default the environment's.
        confidence: the factor of the logarithm in the bound.
        floor_delta: whether the default δ is at least T^-½. Static.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.UCBTP(), jaxrot.Env(rho=1e-3)
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.53 per pull, 39 arms

    References:
        Kim, Vojnović and Yun, [Rotting Infinitely Many-Armed Bandits](
        https://arxiv.org/abs/2201.12975), ICML 2022, Algorithm 1.
    """

    name = "ucb_tp"

    delta: float | None = None
    rho: float | None = None
    confidence: float = 10.0
    floor_delta: bool = static(default=True)

    def __post_init__(self) -> None:
        if self.delta is not None:
            checks.number("delta", self.delta, 0)
        if self.rho is not None:
            checks.number("rho", self.rho, 0, 1)
        checks.number("confidence", self.confidence, 0)
        checks.flag("floor_delta", self.floor_delta)

    @classmethod
    def released(cls) -> Self:
        """As in the authors' script: a width of 8 log T, and δ = ϱ^⅓."""
        return cls(confidence=8.0, floor_delta=False)

    def _horizon_terms(self, horizon: int) -> _Terms:
        return _Terms(
            log_horizon=math.log(horizon),
            least_delta=horizon**-0.5 if self.floor_delta else 0.0,
            most_pulls=Size(sums.room_for(horizon)),
        )

    def _start(self, key: Array, rho: Any, best: Any, terms: _Terms) -> ThresholdState:
        rho = rho if self.rho is None else self.rho
        delta = jnp.maximum(jnp.cbrt(rho), terms.least_delta) if self.delta is None else self.delta
        rule = Rule.of(threshold=best - delta, width=self.confidence * terms.log_horizon, rho=rho)
        return ThresholdState(rule=rule, test=RottingTest.start(terms.most_pulls))

    def view(self, state: ThresholdState, problem: Problem) -> UCBTPView:
        """A state in the paper's terms. `problem` is the one that `init` was given."""
        checks.instance("state", state, ThresholdState)
        test = cast(RottingTest, state.test)
        return UCBTPView(
            pulls=test.n, index=test.upper_bound(state.rule), threshold=state.rule.threshold
        )
