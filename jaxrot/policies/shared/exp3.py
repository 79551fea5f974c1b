"""The EXP3 master of the adaptive policies: it picks a test's rule anew for each block of steps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot.backend import draws, sums
from jaxrot.backend.floats import unfused
from jaxrot.backend.folds import fold_in_order
from jaxrot.backend.indexing import divide_up, read_row
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter, static
from jaxrot.policies.contract.base import Problem, ceil_sqrt
from jaxrot.policies.contract.own_loops import as_in_the_engine
from jaxrot.policies.contract.rare_updates import PolicyWithRareUpdates, RareUpdate
from jaxrot.policies.shared.threshold import ArmTest, Rule
from jaxrot.rules import Action

_PADDING = 16  # candidates are padded to a multiple, so that horizons share a compilation


class Setup(NamedTuple):
    """The master's constants."""

    key: draws.Words
    rules: Rule
    size: Array  # B, the number of rules
    length: Array  # H
    exploration: Array  # α
    reward_range: Array

    @property
    def least_probability(self) -> Array:
        return self.exploration / self.size.astype(float)


class Block(NamedTuple):
    """The block being played."""

    log_weights: Array  # the weights themselves overflow
    choice: Array
    probability: Array
    rule: Rule
    reward: sums.Sum


class MasterState(NamedTuple):
    setup: Setup
    block: Block
    test: ArmTest

    @property
    def rule(self) -> Rule:
        return self.block.rule


def sample(setup: Setup, probabilities: Array, t: Array) -> Array:
    """The candidate for the block that starts at step `t`."""

    def walk(carry: tuple[Array, Array], probability: Array) -> tuple[Array, Array]:
        passed, left = carry
        return passed + jnp.int32(left > probability), left - probability

    start = jnp.int32(0), draws.uniform(setup.key, draws.MASTER, t)
    passed, _ = fold_in_order(walk, start, probabilities)
    return jnp.minimum(passed, setup.size - 1)


def probabilities_of(setup: Setup, log_weights: Array) -> Array:
    """Each candidate's chance of being drawn. The entries past B mean nothing."""
    weights = jnp.exp(log_weights)
    total = fold_in_order(jnp.add, jnp.zeros(()), weights)
    return (1 - setup.exploration) * weights / total + setup.least_probability


def _start_block(state: MasterState, t: Array) -> MasterState:
    """Credit the last block's rule with its reward, and draw the next."""
    setup, last = state.setup, state.block
    scaled_reward = 0.5 + sums.value(last.reward) / setup.reward_range
    gain = setup.least_probability / last.probability * scaled_reward
    played = jnp.arange(len(last.log_weights), dtype=jnp.int32) == last.choice
    log_weights = last.log_weights + jnp.where(played, gain, 0)
    log_weights -= fold_in_order(jnp.maximum, log_weights[0], log_weights)

    probabilities = probabilities_of(setup, log_weights)
    choice = sample(setup, probabilities, t)
    probability, rule = read_row((probabilities, setup.rules), choice)
    block = Block(
        log_weights=log_weights,
        choice=choice,
        probability=probability,
        rule=rule,
        reward=jax.tree.map(jnp.zeros_like, last.reward),
    )
    return state._replace(block=block)


def _new_block(state: MasterState) -> RareUpdate:
    return RareUpdate(work=_start_block, period=state.setup.length)


class Exp3Policy(PolicyWithRareUpdates):
    """Split the horizon into blocks of H steps, and let EXP3 choose among B rules for each.

    `AUCBTP` gives the formulas, and describes the parameters.
    """

    confidence: float
    reward_bound: float
    exploration: float | None = None
    block_length: int | None = static(default=None)
    fresh_blocks: bool = static(default=True)

    def __post_init__(self) -> None:
        checks.number("confidence", self.confidence, 0)
        checks.number("reward_bound", self.reward_bound, 0)
        if self.exploration is not None:
            checks.number("exploration", self.exploration, 0, 1)
        if self.block_length is not None:
            set_parameter(self, "block_length", checks.whole("block_length", self.block_length))
        checks.flag("fresh_blocks", self.fresh_blocks)

    def candidates(self, problem: Problem, length: int) -> tuple[Rule, ArmTest]:
        """The rules to choose among, stacked, and the test that follows them."""
        raise NotImplementedError

    def _length(self, problem: Problem) -> int:
        return self.block_length or ceil_sqrt(problem.horizon)

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> MasterState:
        horizon, length = problem.horizon, self._length(problem)
        rules, test = self.candidates(problem, length)
        count, blocks = len(rules.threshold), divide_up(horizon, length)
        default = min(1, math.sqrt(count * math.log(count) / ((math.e - 1) * blocks)))
        spread = length * math.log(max(horizon, 2))  # at T = 1 no block follows, but 0/0 is NaN
        rules = jax.tree.map(lambda x: jnp.pad(x, (0, -count % _PADDING)), rules)
        setup = Setup(
            key=draws.key_words(checks.single_key(key)),
            rules=rules,
            size=jnp.int32(count),
            length=jnp.int32(length),
            exploration=jnp.asarray(
                default if self.exploration is None else self.exploration, float
            ),
            reward_range=unfused(2 * spread * self.reward_bound) + 4 * math.sqrt(spread),
        )
        before_the_first = Block(
            log_weights=jnp.where(
                jnp.arange(len(rules.threshold)) < count, jnp.zeros(()), -jnp.inf
            ),
            choice=jnp.int32(-1),
            probability=jnp.ones(()),
            rule=Rule.of(0.0, 0.0),
            reward=sums.empty(min(length, horizon)),
        )
        return MasterState(setup=setup, block=before_the_first, test=test)

    def rare_updates(self, state: MasterState) -> list[RareUpdate]:
        return [_new_block(state)]

    def select(self, state: MasterState, t: Array) -> Action:
        return Action(fresh=state.test.failed | (self.fresh_blocks & _new_block(state).is_due(t)))

    def routine_update(
        self, state: MasterState, t: Array, action: Action, reward: Array
    ) -> MasterState:
        restart = action.fresh | _new_block(state).is_due(t)
        test = state.test.observe(state.rule, t, reward, restart)
        block = state.block._replace(reward=sums.add(state.block.reward, reward))
        return state._replace(block=block, test=test)
