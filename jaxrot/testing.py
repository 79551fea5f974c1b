"""Find the usual mistakes in a policy, and explain them."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import same_structure, with_array_leaves
from jaxrot.parameters.signatures import check_methods
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.index_policy import IndexPolicy
from jaxrot.rules import Action

__all__ = ["PolicyError", "check_policy"]

_RUNS = 3
_EAGER_STEPS = 16
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class PolicyError(AssertionError):
    """A policy breaks the contract."""


def _kinds(state: Any) -> dict[str, str]:
    leaves = jax.tree_util.tree_leaves_with_path(state)
    return {f"state{jax.tree_util.keystr(path)}": f"{x.dtype}{list(x.shape)}" for path, x in leaves}


def _shapes(method: Callable[..., Any], *args: Any) -> Any:
    """Return the shapes of a method's results when, as in a sweep, no value is known."""
    try:
        return jax.eval_shape(method, *args)
    except _TRACING_ERRORS as error:
        raise PolicyError(
            f"{method.__name__} uses a traced value in Python, as in `if`, `and`, `int()` or "
            "`math.log()`. Use jnp.where, &, | and jax.numpy, or declare a parameter with "
            "jaxrot.static"
        ) from error


def _check_shapes(policy: Policy, key: Array, problem: Problem) -> None:
    def init(policy: Policy, key: Array, rho: Array, best: Array) -> Any:
        return policy.init(key, problem._replace(rho=rho, best=best))

    def select(policy: Policy, state: Any, t: Array) -> Action:
        return policy.select(state, t)

    def update(policy: Policy, state: Any, t: Array, action: Action, reward: Array) -> Any:
        return policy.update(state, t, action, reward)

    state = _shapes(init, policy, key, problem.rho, problem.best)
    action = _shapes(select, policy, state, jnp.int32(1))
    if not isinstance(action, Action):
        raise PolicyError(f"select must return a jaxrot.Action, got {action}")
    slot, fresh = map(_kinds, action)
    if not re.fullmatch(r"u?int\d+\[\]", slot.get("state", "")) or fresh != {"state": "bool[]"}:
        raise PolicyError(f"an Action has one integer slot and one bool for fresh, got {action}")
    after = _shapes(update, policy, state, jnp.int32(1), action, jnp.zeros(()))
    if not same_structure(state, after):
        old, new = jax.tree.structure(state), jax.tree.structure(after)
        raise PolicyError(f"update must return a state like init's, {old}, got {new}")
    for (name, kind), new_kind in zip(_kinds(state).items(), _kinds(after).values(), strict=True):
        if kind != new_kind:
            raise PolicyError(
                f"update changes {name} from {kind} to {new_kind}. "
                "Give it its final shape and dtype in init"
            )


def _check_slots(policy: Policy, actions: np.ndarray, slots: int) -> None:
    filled = set()
    for t, (slot, fresh) in enumerate(actions.tolist(), 1):
        if slot == -1 and isinstance(policy, IndexPolicy):
            culprit = "index or arms_at" if policy._sample_grows() else "index"
            raise PolicyError(f"{culprit} returns a NaN at step {t}: jax_debug_nans finds its line")
        if not 0 <= slot < slots:
            raise PolicyError(f"step {t} pulls slot {slot}, out of range: slots() is {slots}")
        if fresh:
            filled.add(slot)
        if slot not in filled:
            raise PolicyError(f"step {t} pulls slot {slot}, which was never filled: set fresh=True")


def _play(policy: Policy, key: Array, rewards: Array, problem: Problem) -> Array:
    """The [step, (slot, fresh)] actions on these rewards."""

    def step(state: Any, now: tuple[Array, Array]) -> tuple[Any, Array]:
        t, reward = now
        action = Action._make(map(jnp.asarray, policy.select(state, t)))
        return policy.update(state, t, action, reward), jnp.array(action, jnp.int32)

    state = jax.tree.map(jnp.asarray, policy.init(jax.random.clone(key), problem))
    steps = jnp.arange(1, len(rewards) + 1, dtype=jnp.int32)
    _, actions = jax.lax.scan(step, state, (steps, rewards))
    return actions


def _check_same(expected: Array, found: Array, when: str, cause: str) -> None:
    if (differing := np.argwhere(np.asarray(expected[: len(found)] != found))).size:
        raise PolicyError(f"the action at step {differing[0, 0] + 1} changes under {when}: {cause}")


def check_policy(policy: Policy, env: Env | None = None, horizon: int = 1000) -> None:
    """Raise `PolicyError`, with the cause and its cure, if `policy` breaks the contract.

    The policy is told the ϱ and the best mean of `env`, by default `Env(rho=0.01)`, and is fed
    random rewards. The first 16 steps are also run without `jit`.

    Examples:
        >>> import jaxrot
        >>> class Forgetful(jaxrot.AlwaysFresh):
        ...     def select(self, state, t):
        ...         return jaxrot.Action(fresh=t > 1)
        >>> try:
        ...     jaxrot.testing.check_policy(Forgetful())
        ... except jaxrot.testing.PolicyError as error:
        ...     print(error)
        step 1 pulls slot 0, which was never filled: set fresh=True
    """
    env = Env(rho=0.01) if env is None else env
    checks.instance("policy", policy, Policy)
    checks.instance("env", env, Env)
    horizon = checks.whole("horizon", horizon)
    check_methods(policy)
    policy.check(env)
    slots = policy.slots(horizon)
    if not isinstance(slots, int | np.integer) or slots < 1:
        raise PolicyError(f"slots must return a Python int of at least 1, got {slots!r}")

    policy = jax.tree.map(jnp.asarray, with_array_leaves(policy))
    problem = Problem(
        horizon=horizon,
        rho=jnp.asarray(env.rho, float),
        best=jnp.asarray(env.reservoir.best(), float),
    )
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _RUNS)
    _check_shapes(policy, keys[0], problem)

    # A good arm, a poor one and a dreadful one, so that most of a policy's branches are taken.
    noise = np.random.default_rng(0).standard_normal((_RUNS, horizon))
    rewards = jnp.asarray(noise + np.array([[0.9], [0.0], [-3.0]]), float)
    play = functools.partial(_play, problem=problem)
    alone = [jax.jit(play)(policy, *run) for run in zip(keys, rewards, strict=True)]
    for actions in alone:
        _check_slots(policy, np.asarray(actions), slots)

    impure = "keep all memory in the state, and draw random numbers only from init's key"
    with jax.disable_jit(), jax.debug_nans(False):  # which would object to a NaN that is dropped
        eager = play(policy, keys[-1], rewards[-1, :_EAGER_STEPS])
    _check_same(alone[-1], eager, "jit", impure)
    batched = jax.jit(jax.vmap(play, in_axes=(None, 0, 0)))(policy, keys, rewards)
    for expected, found in zip(alone, batched, strict=True):
        _check_same(expected, found, "vmap", f"{impure}; one run must not depend on another")
