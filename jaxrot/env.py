"""The environment: its parts, and how a user's own loop plays by the `rules`."""

from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot import mean_checks, stamps
from jaxrot.arms import Arms
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.batching import unshared, varying_with
from jaxrot.backend.indexing import signed
from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks
from jaxrot.noise import Gaussian, Noise
from jaxrot.parameters.pytrees import (
    PytreeDataclass,
    same_structure,
    set_parameter,
    with_array_leaves,
)
from jaxrot.parameters.user_code import has_user_code
from jaxrot.reservoirs import Reservoir, Uniform
from jaxrot.rotting.adaptive import Adaptive, first_memory
from jaxrot.rotting.memoryless import Constant, Rotting
from jaxrot.rules import PARTS, Action, Outcome, checked_action, pull, reset, with_known_best


class BanditState(NamedTuple):
    """What `Env.init` makes and `Env.step` carries on. Its other fields are not public.

    Attributes:
        key: the key that it was given, which never changes.
        steps: how many steps are done. The next is t = `steps` + 1.
    """

    key: Array
    steps: Array
    hidden_arms: Arms
    hidden_rho: Array | None = None  # the arms' wear is in shares of it

    @property
    def arms_drawn(self) -> Array:
        """How many fresh arms have been taken."""
        return self.hidden_arms.drawn


class Env(PytreeDataclass):
    """A rotting bandit with infinitely many arms. `Env(rho=...)` is the 2022 paper's.

    Args:
        rho: the most that one pull can change its arm's mean, from 0 to 1. By default 0, but with
            another `rotting` than the default, it must be given here or to `sweep`.
        rotting: the share of `rho` that each pull costs.
        reservoir: the distribution of initial means.
        noise: the distribution of a reward around its mean.
    """

    rho: float = cast(float, None)  # None if it is left to a sweep
    rotting: Rotting = Constant()
    reservoir: Reservoir = Uniform()
    noise: Noise = Gaussian()

    def __post_init__(self) -> None:
        if self.rho is not None:
            checks.number("rho", self.rho, 0, 1)
        elif type(self.rotting) is Constant:
            set_parameter(self, "rho", 0.0)
        for name, kind in PARTS.items():
            checks.instance(name, getattr(self, name), kind)
        mean_checks.check_known_range(self.reservoir, self.noise)

    def init(self, key: Array, slots: int = 1) -> BanditState:
        """The bandit before its first step. Like `step`, this is pure.

        Args:
            key: one PRNG key. It alone fixes the k-th arm drawn and the noise at step t.
            slots: how many arms can be held at once. All start empty. Static.
        """
        checks.single_key(key)
        slots = checks.whole("slots", slots, high=checks.MAX_SLOTS)
        check_has_rho(self)
        rho = jnp.asarray(with_array_leaves(self).rho)
        _stamp_for_one_call(self)  # which refuses a part that draws from outside JAX
        mean_checks.check_means(self.reservoir, self.noise)
        # A NaN in the state would trip `jax_debug_nans` in the user's loop.
        arms = varying_with(reset(self, slots, empty_mean=-jnp.inf), key, self)
        return unshared(
            BanditState(key=jnp.asarray(key), steps=jnp.int32(0), hidden_arms=arms, hidden_rho=rho)
        )

    def step(self, state: BanditState, action: Action) -> tuple[BanditState, Outcome]:
        """Pull one arm, and return the next state and what the pull gave.

        Pulling an empty slot, or one out of range, gives an outcome of NaNs and changes no arm. So
        does a step past the 2·10⁹th, and one from a state with another rho, if that is traced.

        Args:
            state: from this environment's `init`, or its last `step`.
            action: whose arm to pull, and whether a fresh one replaces it first.

        Examples:
            >>> import jax, jaxrot
            >>> env = jaxrot.Env(rho=0.1)
            >>> state = env.init(jax.random.key(0))
            >>> for fresh in True, False, False:
            ...     state, outcome = env.step(state, jaxrot.Action(fresh=fresh))
            ...     print(state.steps, state.arms_drawn, f"{outcome.mean:.1f}")
            1 1 0.6
            2 1 0.5
            3 1 0.4
        """
        checks.instance("state", state, BanditState)
        checks.instance("action", action, Action)
        check_has_rho(self)
        env = with_array_leaves(self)
        _check_same_rho(env.rho, state.hidden_rho)
        if not mean_checks.runs_users_code(env.reservoir):  # which expects JAX's arrays
            env = with_known_best(env)
        with forms.using(forms.accelerated_on("cpu")), stamps.running(_stamp_for_one_call(self)):
            return _step(env, state, checked_action(action))


def stamp_environment(env: Env) -> str:
    """Stamp an environment by one step of the rules, which asks its parts all that a run does."""

    def one_pull(env: Env, key: Array, t: Array, fresh: Array, random: draws.Draws) -> Any:
        arms = draws.barrier(reset(env, slots=1))  # so that no branch is settled by the start
        arms, outcome, _ = pull(env, draws.key_words(key), arms, t, Action(fresh=fresh), random)
        return arms, outcome

    own = ", ".join(part.name for name in PARTS if has_user_code(part := getattr(env, name)))
    return stamps.stamp(
        one_pull,
        with_array_leaves(env),
        draws.abstract_key(),
        stamps.scalar(jnp.int32),
        stamps.scalar(bool),
        draws.Draws._make(stamps.scalar(float) for _ in draws.Draws._fields),
        whose=f"The environment ({own})",
        instead="use the draws that a part is given: pull.chance, u, or normal and uniform",
    )


def _stamp_for_one_call(env: Env) -> str:
    """With jit disabled, JAX keeps no program that could be stale."""
    return stamp_environment(env) if has_user_code(env) and not settings.jit_is_disabled() else ""


def check_has_rho(env: Env) -> None:
    """Refuse a rotting rule that was given no rho."""
    if env.rho is None:
        raise ValueError(
            f"the rotting {env.rotting.name} takes shares of rho, and none is given, so nothing "
            "would rot: write Env(rho=..., rotting=...), or give rho to sweep"
        )


def check_overrides(env: Env) -> None:
    """Refuse a subclass that overrides a method that only a user's own loop calls."""
    if names := [x for x in ("init", "step") if getattr(type(env), x) is not getattr(Env, x)]:
        raise TypeError(
            f"{type(env).__name__} overrides {' and '.join(names)}, which simulate, trace and "
            "sweep never call. To change the game, give Env a rotting, reservoir or noise of your "
            "own, or step it in your own loop"
        )


def _check_same_rho(rho: float, of_state: Array | None) -> None:
    """Another rho would apply to all the earlier pulls too."""
    if of_state is None or is_traced(of_state) or is_traced(rho):
        return
    if np.shape(rho) == np.shape(of_state) == () and rho != np.asarray(of_state):
        raise ValueError(
            f"state is from an Env with rho = {of_state:.7g}, and this one has {rho:.7g}. For "
            "rotting that changes, take the largest rho, and a rotting rule that gives shares of it"
        )


def _check_state_suits(rule: Rotting, arms: Arms) -> None:
    """Refuse the state of an `Env` whose rule keeps other things than this one."""
    has_traits = arms.selected.trait is not None
    has_its_memory = same_structure(arms.memory, first_memory(rule))
    if arms.selected.shares is None and type(rule) is not Constant:
        other = "constant rotting"
    elif has_traits != isinstance(rule, Adaptive) or not has_its_memory:
        other = "another kind of rotting"
    else:
        return
    raise ValueError(
        f"state is from an Env with {other}, and this one has {rule.name}: "
        "make it with this one's init"
    )


@jax.jit  # so that a plain Python loop compiles once
def _step(env: Env, state: BanditState, action: Action) -> tuple[BanditState, Outcome]:
    chex.assert_shape(state.steps, (), custom_message="state is a batch: use jax.vmap.")
    chex.assert_shape(env.rho, (), custom_message="The Env is a batch: use jax.vmap.")
    _check_state_suits(env.rotting, state.hidden_arms)
    env = lax.optimization_barrier(env)  # as in a sweep: constants would be rounded differently
    key, done = draws.key_words(checks.single_key(state.key)), state.steps
    # Past the last step that int32 can count, or with another rho, no slot is in range.
    can_pull = done < checks.MAX_HORIZON
    if state.hidden_rho is not None:
        can_pull &= state.hidden_rho == env.rho
    action = action._replace(slot=jnp.where(can_pull, signed(action.slot), -1))
    t = jnp.minimum(done, checks.MAX_HORIZON) + 1
    arms, random = varying_with(state.hidden_arms, env, action), draws.of_next_step(key, done)
    arms, outcome, _ = forms.by_platform(lambda: pull(env, key, arms, t, action, random))
    chex.assert_shape(list(outcome), ())
    return state._replace(steps=t, hidden_arms=arms), outcome
