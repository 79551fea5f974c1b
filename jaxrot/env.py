"""The environment: its parts, and how a user's own loop plays by the `rules`."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import own_parts
from jaxrot.arms import Arms
from jaxrot.backend import draws, forms
from jaxrot.backend.batching import unshared, varying_with
from jaxrot.backend.indexing import signed
from jaxrot.inputs import checks
from jaxrot.messages import warn
from jaxrot.noise import Gaussian, Noise
from jaxrot.parameters.pytrees import PytreeDataclass, same_structure, with_array_leaves
from jaxrot.provenance import fingerprints
from jaxrot.reservoirs import Empirical, Reservoir, Uniform
from jaxrot.rotting.adaptive import Adaptive, first_memory
from jaxrot.rotting.memoryless import Constant, Rotting
from jaxrot.rules import PARTS, Action, Outcome, checked_action, pull, reset


class BanditState(NamedTuple):
    """What `Env.init` makes and `Env.step` carries on. Its other field is not public.

    Attributes:
        key: the key that it was given, which never changes.
        steps: how many steps are done. The next is t = `steps` + 1.
    """

    key: Array
    steps: Array
    hidden_arms: Arms

    @property
    def arms_drawn(self) -> Array:
        """How many fresh arms have been taken."""
        return self.hidden_arms.drawn


class Env(PytreeDataclass):
    """A rotting bandit with infinitely many arms. `Env(rho=...)` is the 2022 paper's.

    Args:
        rho: the most that one pull can change its arm's mean, from 0 to 1.
        rotting: the share of `rho` that each pull costs.
        reservoir: the distribution of initial means.
        noise: the distribution of a reward around its mean.
    """

    rho: float = 0.0
    rotting: Rotting = Constant()
    reservoir: Reservoir = Uniform()
    noise: Noise = Gaussian()

    def __post_init__(self) -> None:
        checks.number("rho", self.rho, 0, 1)
        for name, kind in PARTS.items():
            checks.instance(name, getattr(self, name), kind)
        if self.noise.mean_range and isinstance(self.reservoir, Empirical):
            for mean in self.reservoir.means[0], self.reservoir.means[-1]:
                name = f"with {self.noise.name} noise, each of means"
                checks.number(name, mean, *self.noise.mean_range)

    def init(self, key: Array, slots: int = 1) -> BanditState:
        """The bandit before its first step. Like `step`, this is pure.

        Args:
            key: one PRNG key. It alone fixes the k-th arm drawn and the noise at step t.
            slots: how many arms can be held at once. All start empty. Static.
        """
        checks.single_key(key)
        slots = checks.whole("slots", slots, high=checks.MAX_SLOTS)
        code = fingerprints.for_one_call(self, fingerprints.of_environment)
        warn(*own_parts.all_warnings(self, code))
        # A NaN in the state would trip `jax_debug_nans` in the user's loop.
        arms = varying_with(reset(self, slots, empty_mean=-jnp.inf), key, self)
        return unshared(BanditState(key=jnp.asarray(key), steps=jnp.int32(0), hidden_arms=arms))

    def step(self, state: BanditState, action: Action) -> tuple[BanditState, Outcome]:
        """Pull one arm, and return the next state and what the pull gave.

        Pulling an empty slot, or one out of range, gives an outcome of NaNs and changes no arm. So
        does a step past the 2·10⁹th.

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
        code = fingerprints.for_one_call(self, fingerprints.of_environment)
        with forms.using(forms.accelerated_on("cpu")), fingerprints.reusing_only(*code):
            return _step(with_array_leaves(self), state, checked_action(action))


def override_warnings(env: Env) -> list[str]:
    """Return a warning if a subclass overrides a method that only a user's own loop calls."""
    names = [x for x in ("init", "step") if getattr(type(env), x) is not getattr(Env, x)]
    if not names:
        return []
    return [
        f"{type(env).__name__} overrides {' and '.join(names)}, which simulate, trace and sweep "
        "never call, so they play a plain Env. To change the game, give Env a rotting, reservoir "
        "or noise of your own"
    ]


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
    # Past the last step that int32 can count, every pull is of a slot out of range.
    action = action._replace(slot=jnp.where(done < checks.MAX_HORIZON, signed(action.slot), -1))
    t = jnp.minimum(done, checks.MAX_HORIZON) + 1
    arms, random = varying_with(state.hidden_arms, env, action), draws.of_next_step(key, done)
    arms, outcome = forms.by_platform(lambda: pull(env, key, arms, t, action, random))
    chex.assert_shape(list(outcome), ())
    return BanditState(key=state.key, steps=t, hidden_arms=arms), outcome
