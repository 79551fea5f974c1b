"""The EXP3 master of the adaptive policies: it picks a test's rule anew for each block of steps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrot.backend import draws, sums
from jaxrot.backend.floats import unfused
from jaxrot.backend.folds import fold_in_order
from jaxrot.backend.indexing import divide_up, read_row
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter, static
from jaxrot.policies.contract.base import ceil_sqrt
from jaxrot.policies.contract.rare_updates import PolicyWithRareUpdates, RareUpdate
from jaxrot.policies.contract.shared_start import PolicyWithSharedStart, Size
from jaxrot.policies.shared.threshold import ArmTest, Rule
from jaxrot.rules import Action

_PADDING = 16  # candidates are padded to a multiple, so that horizons share a compilation


class Candidates(NamedTuple):
    """What the rules to choose among, and the test that follows them, need of T and H."""

    size: int  # B
    logarithm: float  # in the test's radius
    most_pulls: Size  # of one arm
    last_step: int | None = None  # if the test has no room for the steps after it


class _Terms(NamedTuple):
    candidates: Candidates
    padded_size: Size
    length: int  # H
    most_rewards: Size  # in a block
    exploration: float  # the default α
    spread: float  # H log T
    root_of_spread: float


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


def padded(given: Any, default: list[float]) -> Array:
    """Return `given`, with zeros up to the length of `default`. For None, return `default`."""
    if given is None:
        return jnp.asarray(default, float)
    return jnp.pad(jnp.asarray(given, float), (0, len(default) - len(given)))


def _new_block(state: MasterState) -> RareUpdate:
    return RareUpdate(work=_start_block, period=state.setup.length)


class Exp3Policy(PolicyWithRareUpdates, PolicyWithSharedStart):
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

    def _candidates(self, horizon: int, length: int) -> Candidates:
        """Work out what the rules and the test need of T and the block length H."""
        raise NotImplementedError

    def _rules(self, best: Any, width: Any, padded_size: int) -> Rule:
        """Stack the rules to choose among. Those past B are never chosen."""
        raise NotImplementedError

    def _test(self, candidates: Candidates) -> ArmTest:
        """Return the test before the first step."""
        raise NotImplementedError

    def _horizon_terms(self, horizon: int) -> _Terms:
        length = self.block_length or ceil_sqrt(horizon)
        candidates, blocks = self._candidates(horizon, length), divide_up(horizon, length)
        size = candidates.size
        spread = length * math.log(max(horizon, 2))  # at T = 1 no block follows, but 0/0 is NaN
        return _Terms(
            candidates=candidates,
            padded_size=Size(divide_up(size, _PADDING) * _PADDING),
            length=length,
            most_rewards=Size(sums.room_for(min(length, horizon))),
            exploration=min(1.0, math.sqrt(size * math.log(size) / ((math.e - 1) * blocks))),
            spread=spread,
            root_of_spread=math.sqrt(spread),
        )

    def _start(self, key: Array, rho: Any, best: Any, terms: _Terms) -> MasterState:
        candidates = terms.candidates
        exploration = terms.exploration if self.exploration is None else self.exploration
        setup = Setup(
            key=draws.key_words(checks.single_key(key)),
            rules=self._rules(best, self.confidence * candidates.logarithm, terms.padded_size),
            size=jnp.int32(candidates.size),
            length=jnp.int32(terms.length),
            exploration=jnp.asarray(exploration, float),
            reward_range=unfused(2 * terms.spread * self.reward_bound) + 4 * terms.root_of_spread,
        )
        is_candidate = jnp.arange(terms.padded_size, dtype=jnp.int32) < setup.size
        before_the_first = Block(
            log_weights=jnp.where(is_candidate, jnp.zeros(()), -jnp.inf),
            choice=jnp.int32(-1),
            probability=jnp.ones(()),
            rule=Rule.of(0.0, 0.0),
            reward=sums.empty(terms.most_rewards),
        )
        return MasterState(setup=setup, block=before_the_first, test=self._test(candidates))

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
