"""CBT, the confidence bound target of Chan and Hu."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrot.backend.batching import zero_if
from jaxrot.backend.floats import KahanSum, unfused
from jaxrot.inputs import checks
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine, check_step
from jaxrot.rules import Action


class CBTState(NamedTuple):
    best: Array
    target: Array  # ζ
    width: Array  # b and c
    n: Array
    losses: KahanSum
    squares: KahanSum
    leave: Array


class CBT(Policy):
    """CBT: hold one arm until a lower confidence bound on its loss is above a target.

    Let x̄ and σ̂ be the mean and the standard deviation, with divisor n, of the arm's n losses
    1 - r. It is left once

        max(x̄/b, x̄ - c·σ̂/√n) > ζ,   where b = c = log log T and ζ = ((β + 1)/T)^(1/(β + 1)).

    For T below 3, where log log T is not positive, b and c are those of T = 3.

    It is the standard policy without rotting, and is meant for losses that are never negative, as
    with Bernoulli rewards. It runs with others too, but outside its theory.

    Args:
        beta: the β of the reservoir that the policy assumes. It is not told the true one.

    Examples:
        >>> import jax, jaxrot
        >>> policy, env = jaxrot.CBT(), jaxrot.Env(rho=0, noise=jaxrot.noise.Bernoulli())
        >>> run = jaxrot.simulate(jax.random.key(0), policy, env, horizon=10_000)
        >>> print(f"{run.regret / 10_000:.2f} per pull, {run.arms_drawn} arms")
        0.02 per pull, 36 arms

    References:
        Chan and Hu, [Infinite Arms Bandit: Optimality via Confidence Bounds](
        https://arxiv.org/abs/1805.11793).
    """

    beta: float = 1.0

    def __post_init__(self) -> None:
        checks.number("beta", self.beta, 0, above=True)

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> CBTState:
        target = jnp.power((self.beta + 1) / problem.horizon, 1 / (self.beta + 1))
        width = math.log(math.log(max(problem.horizon, 3)))
        return CBTState(
            best=jnp.asarray(problem.best, float),
            target=target,
            width=jnp.asarray(width, float),
            n=jnp.int32(0),
            losses=KahanSum.zero(),
            squares=KahanSum.zero(),
            leave=jnp.bool_(True),
        )

    def select(self, state: CBTState, t: Array) -> Action:
        return Action(fresh=state.leave)

    def update(self, state: CBTState, t: Array, action: Action, reward: Array) -> CBTState:
        check_step(self, state, t, reward)
        n, losses, squares = zero_if(action.fresh, (state.n, state.losses, state.squares))
        loss = state.best - reward
        n, losses, squares = n + 1, losses.add(loss), squares.add(unfused(loss * loss))
        count = n.astype(float)
        mean = losses.value / count
        variance = jnp.maximum(squares.value / count - unfused(mean * mean), 0)
        # The second bound is squared, to avoid a square root.
        excess = mean - state.target
        leave = (mean > state.width * state.target) | (
            excess * jnp.abs(excess) * count > state.width**2 * variance
        )
        return state._replace(n=n, losses=losses, squares=squares, leave=leave)
