"""`MarginalValue`'s rule, with constants that it sets for itself from what it has seen."""

from functools import reduce
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrot.backend import sums
from jaxrot.backend.batching import zero_if
from jaxrot.backend.floats import KahanSum, exp, log, unfused
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import set_parameter, with_presets
from jaxrot.policies.contract.base import Problem
from jaxrot.policies.contract.own_loops import as_in_the_engine
from jaxrot.policies.contract.rare_updates import PolicyWithRareUpdates, RareUpdate
from jaxrot.rules import Action

# From `experiments/forager_fit.py`. The columns are for 1, log σ/λ, log g/λ, log A and log L.
FITTED = (
    *(-0.088, -0.154, -0.088, 0.468, -0.749),  # w₁, of the allowance
    *(0.095, -0.393, 0.626, -0.007, -0.196),  # w₂, of the patience
    *(1.957, 0.286, 0.22, 0.299, -1.069),  # w₃, of the cap
)
FITTED_FOR_CLICKS = (
    *(0.865, -0.601, 0.26, 0.302, -0.843),
    *(0.976, -0.554, 0.897, 0.058, -0.717),
    *(4.403, 0.507, 0.234, -0.174, -1.154),
)
_LEAST_RATIO, _MOST_RATIO = 0.02, 50.0  # far beyond these, the fit has seen nothing
_MOST_PULLS = 1e5
_TINY = 1e-30  # to divide by, in place of a λ of 0


class Experience(NamedTuple):
    """Sums over all steps so far."""

    loss: KahanSum
    first_loss: KahanSum  # of each arm's first pull
    arms: Array
    squared_change: KahanSum  # between an arm's successive rewards, from its third pull on
    changes: Array
    age: KahanSum  # n


class Terms(NamedTuple):
    """On which an arm is given credit."""

    allowance: Array
    patience: Array
    cap: Array


class ForagerState(NamedTuple):
    best: Array
    seen: Experience
    terms: Terms
    n: Array
    last_reward: Array
    credit: sums.Sum
    leave: Array


class Forager(PolicyWithRareUpdates):
    """Leave an arm once it has used up its credit, on terms set from the rewards so far.

    It needs neither ϱ, nor T, nor the noise, nor the reservoir, and no unit is built in. Like the
    other policies, it does know the best possible mean. Write loss = best - reward. A fresh arm has
    no credit, its n-th pull gives

        credit ← min(credit + allowance + patience/√n - loss, cap),

    and it is left when its credit is negative. The three terms are 0 at first. Every 64 steps they
    are worked out anew, from

        σ² = half the mean squared change of an arm's reward, from its third pull on,
        λ  = the mean loss so far, but at least σ/√steps,
        φ  = the mean loss of first pulls, in doubt by d = σ/√(arms + 1),
        g  = max(φ - λ, 0) + d: what keeping arms gains over always taking a fresh one,
        h  = max(λ - φ - d, 0): the harm that it does, as it may if rotting is fast,
        A  = 1 + the mean of n over all steps,
        L  = 1 + steps/arms.

    With x = (1, log σ/λ, log g/λ, log A, log L),

        allowance = 1.2·λ·sigmoid(w₁·x) - 10·h,
        patience  = σ·exp(w₂·x),
        cap       = σ·√A·exp(w₃·x).

    In x, the two ratios are kept between 0.02 and 50, and A and L at most 10⁵. This is jaxrot's own
    heuristic. Its weights are fitted, and it has no proof. They suit Gaussian noise: for rare
    clicks, use `Forager.for_clicks()`. Noise with no variance defeats it.

    Args:
        weights: w₁, w₂ and w₃ in one list of 15, in place of the fitted ones.

    Examples:
        >>> import jax, jaxrot
        >>> env = jaxrot.Env(rho=1e-3, noise=jaxrot.noise.Gaussian(0.1))
        >>> run = jaxrot.simulate(jax.random.key(0), jaxrot.Forager(), env, horizon=100_000)
        >>> print(f"{run.regret / 100_000:.2f} per pull")
        0.14 per pull
    """

    weights: Any = with_presets(None, for_clicks=FITTED_FOR_CLICKS)

    def __post_init__(self) -> None:
        if self.weights is not None:
            set_parameter(self, "weights", checks.vector("weights", self.weights))
            if len(self.weights) != len(FITTED):
                raise ValueError(f"weights must be {len(FITTED)} numbers, got {len(self.weights)}")

    @classmethod
    def for_clicks(cls) -> Self:
        """The same rule, with weights for Bernoulli rewards where most arms seldom pay."""
        return cls(weights=FITTED_FOR_CLICKS)

    @as_in_the_engine
    def init(self, key: Array, problem: Problem) -> ForagerState:
        zero, none, no_sum = jnp.zeros(()), jnp.int32(0), KahanSum.zero()
        return ForagerState(
            best=jnp.asarray(problem.best, float),
            seen=Experience(
                loss=no_sum,
                first_loss=no_sum,
                arms=none,
                squared_change=no_sum,
                changes=none,
                age=no_sum,
            ),
            terms=Terms(allowance=zero, patience=zero, cap=zero),
            n=none,
            last_reward=zero,
            credit=sums.empty(problem.horizon),
            leave=jnp.bool_(True),
        )

    def select(self, state: ForagerState, t: Array) -> Action:
        return Action(fresh=state.leave)

    def routine_update(
        self, state: ForagerState, t: Array, action: Action, reward: Array
    ) -> ForagerState:
        seen, terms, loss = state.seen, state.terms, state.best - reward
        n = jnp.where(action.fresh, 0, state.n) + 1
        earned = terms.allowance + unfused(terms.patience * jnp.sqrt(1 / n.astype(float))) - loss
        credit = sums.at_most(sums.add(zero_if(action.fresh, state.credit), earned), terms.cap)
        # An arm has a second pull only if its first was lucky, so that change would overstate σ.
        counts = n >= 3
        change = jnp.where(counts, reward - state.last_reward, 0)
        seen = Experience(
            loss=seen.loss.add(loss),
            first_loss=seen.first_loss.add(jnp.where(action.fresh, loss, 0)),
            arms=seen.arms + jnp.int32(action.fresh),
            squared_change=seen.squared_change.add(unfused(change * change)),
            changes=seen.changes + jnp.int32(counts),
            age=seen.age.add(n.astype(float)),
        )
        last_reward, leave = jnp.asarray(reward, float), sums.value(credit) < 0
        return state._replace(seen=seen, n=n, last_reward=last_reward, credit=credit, leave=leave)

    def rare_updates(self, state: ForagerState) -> list[RareUpdate]:
        return [RareUpdate(self._set_terms)]

    def _set_terms(self, state: ForagerState, t: Array) -> ForagerState:
        seen = state.seen
        steps, arms, changes = (
            jnp.maximum(count, 1).astype(float) for count in (t - 1, seen.arms, seen.changes)
        )
        noise = jnp.sqrt(seen.squared_change.value / (2 * changes))  # σ
        rate = jnp.maximum(seen.loss.value / steps, noise * jnp.sqrt(1 / steps))  # λ
        fresh_rate = seen.first_loss.value / arms  # φ
        doubt = unfused(noise * jnp.sqrt(1 / (arms + 1)))  # d
        gain = jnp.maximum(fresh_rate - rate, 0) + doubt  # g
        harm = jnp.maximum(rate - fresh_rate - doubt, 0)  # h
        age = 1 + seen.age.value / steps  # A
        life = 1 + steps / arms  # L

        features = [
            jnp.ones_like(rate),
            _log_ratio(noise, rate),
            _log_ratio(gain, rate),
            log(jnp.minimum(age, _MOST_PULLS)),
            log(jnp.minimum(life, _MOST_PULLS)),
        ]
        weights = jnp.asarray(FITTED if self.weights is None else self.weights, float)
        for_allowance, for_patience, for_cap = (
            _dot(row, features) for row in weights.reshape(3, len(features))
        )
        terms = Terms(
            allowance=1.2 * rate / (1 + exp(-for_allowance)) - unfused(10 * harm),
            patience=noise * exp(for_patience),
            cap=noise * jnp.sqrt(age) * exp(for_cap),
        )
        return state._replace(terms=terms)


def _log_ratio(x: Array, rate: Array) -> Array:
    return log(jnp.clip(x / jnp.maximum(rate, _TINY), _LEAST_RATIO, _MOST_RATIO))


def _dot(weights: Array, features: list[Array]) -> Array:
    """Added in order, so that it rounds alike in every batch."""
    return reduce(jnp.add, (unfused(w * x) for w, x in zip(weights, features, strict=True)))
