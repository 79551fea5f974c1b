"""What the threshold policies share: hold one arm, and drop it when it fails a test."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrot.policies.contract.rare_updates import PolicyWithRareUpdates
from jaxrot.rules import Action


class Rule(NamedTuple):
    """A test's settings: the threshold 1 - δ, the squared radius at n = 1, the assumed rotting."""

    threshold: Array
    width: Array
    rho: Array

    @classmethod
    def of(cls, threshold: ArrayLike, width: ArrayLike, rho: ArrayLike = 0.0) -> Self:
        """One rule, or one for each of several thresholds."""
        settings = (jnp.asarray(x, float) for x in (threshold, width, rho))
        threshold, width, rho = jnp.broadcast_arrays(*settings)
        return cls(threshold=threshold, width=width, rho=rho)


class ArmTest(Protocol):
    """The evidence against the present arm."""

    @property
    def failed(self) -> Array:
        """Whether the arm is to be dropped."""

    def observe(self, rule: Rule, t: Array, reward: Array, restart: Array | bool) -> Self:
        """Count the reward of step `t`. With `restart`, forget the earlier ones first."""


class ThresholdState(NamedTuple):
    rule: Rule
    test: ArmTest


class ThresholdPolicy(PolicyWithRareUpdates):
    """A test under one fixed rule. A subclass's `init` chooses both."""

    def select(self, state: ThresholdState, t: Array) -> Action:
        return Action(fresh=state.test.failed)

    def routine_update(
        self, state: ThresholdState, t: Array, action: Action, reward: Array
    ) -> ThresholdState:
        return state._replace(test=state.test.observe(state.rule, t, reward, action.fresh))
