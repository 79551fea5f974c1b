"""Find the usual mistakes in a policy, and explain them."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.backend import draws, overflows
from jaxrot.backend.jax_releases import with_setting
from jaxrot.env import Env, check_has_rho
from jaxrot.inputs import checks
from jaxrot.mean_checks import check_means
from jaxrot.parameters.pytrees import same_structure, with_array_leaves
from jaxrot.parameters.user_code import check_methods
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


def _any_number() -> Any:
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))


def _check_shapes(policy: Policy, key: Any, problem: Problem) -> None:
    def init(policy: Policy, key: Array, rho: Array, best: Array) -> Any:
        return policy.init(key, problem._replace(rho=rho, best=best))

    def select(policy: Policy, state: Any, t: Array) -> Action:
        return policy.select(state, t)

    def update(policy: Policy, state: Any, t: Array, action: Action, reward: Array) -> Any:
        return policy.update(state, t, action, reward)

    state = _shapes(init, policy, key, problem.rho, problem.best)
    t, reward = jax.ShapeDtypeStruct((), np.int32), _any_number()
    action = _shapes(select, policy, state, t)
    if not isinstance(action, Action):
        raise PolicyError(f"select must return a jaxrot.Action, got {action}")
    slot, fresh = map(_kinds, action)
    if not re.fullmatch(r"u?int\d+\[\]", slot.get("state", "")) or fresh != {"state": "bool[]"}:
        raise PolicyError(f"an Action has one integer slot and one bool for fresh, got {action}")
    after = _shapes(update, policy, state, t, action, reward)
    if not same_structure(state, after):
        old, new = jax.tree.structure(state), jax.tree.structure(after)
        raise PolicyError(f"update must return a state like init's, {old}, got {new}")
    for (name, kind), new_kind in zip(_kinds(state).items(), _kinds(after).values(), strict=True):
        if kind != new_kind:
            raise PolicyError(
                f"update changes {name} from {kind} to {new_kind}. "
                "Give it its final shape and dtype in init"
            )


def has_right_shapes(policy: Policy, horizon: int) -> bool:
    """Tell whether a policy traces, and keeps the contract's shapes. It starts no back end."""
    problem = Problem(horizon=horizon, rho=_any_number(), best=_any_number())
    try:
        _check_shapes(policy, draws.abstract_key(), problem)
    except Exception:  # the user's code may fail in any way
        return False
    return True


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


class _Played(NamedTuple):
    actions: Array  # [step, (slot, fresh)]
    first_state: Any
    last_state: Any


def _step(policy: Policy, state: Any, t: Array, reward: Array) -> tuple[Any, Array]:
    action = Action._make(map(jnp.asarray, policy.select(state, t)))
    return policy.update(state, t, action, reward), jnp.array(action, jnp.int32)


def _play(
    policy: Policy, key: Array, rewards: Array, saturates: Array | None = None, *, problem: Problem
) -> _Played:
    """Play on these rewards, and with `saturates`, on integers that may stop at their ends."""
    step = _step if saturates is None else overflows.saturating(_step, saturates)
    first = jax.tree.map(jnp.asarray, policy.init(jax.random.clone(key), problem))
    steps = jnp.arange(1, len(rewards) + 1, dtype=jnp.int32), rewards
    last, actions = jax.lax.scan(lambda state, now: step(policy, state, *now), first, steps)
    return _Played(actions=actions, first_state=first, last_state=last)


def _first_difference(expected: _Played, found: _Played) -> int | None:
    """Return the first step at which the actions differ."""
    differing = np.argwhere(np.asarray(expected.actions[: len(found.actions)] != found.actions))
    return int(differing[0, 0]) + 1 if differing.size else None


def _check_same(expected: _Played, found: _Played, when: str, cause: str) -> None:
    if t := _first_difference(expected, found):
        raise PolicyError(f"the action at step {t} changes under {when}: {cause}")


def _bits(array: Array) -> bytes:
    return np.asarray(jax.random.key_data(array) if draws.is_key(array) else array).tobytes()


def _changed(before: Any, after: Any) -> list[bool]:
    """For each array of a state, tell whether any bit differs."""
    return jax.tree.leaves(jax.tree.map(lambda x, y: _bits(x) != _bits(y), before, after))


def _check_keys(policy: Policy, runs: list[_Played]) -> None:
    """Refuse a key that no run replaced, if a step draws from it. JAX knows what uses a key up."""
    leaves, structure = jax.tree.flatten(runs[0].first_state)
    is_replaced = np.any([_changed(run.first_state, run.last_state) for run in runs], axis=0)

    def two_steps(key: Array, place: int) -> None:
        def state() -> Any:
            copies = [jax.random.clone(x) if draws.is_key(x) else x for x in leaves]
            return jax.tree.unflatten(structure, [*copies[:place], key, *copies[place + 1 :]])

        for t in jnp.int32(2), jnp.int32(3):
            policy.update(state(), t, policy.select(state(), t), jnp.zeros(()))

    for place, name in enumerate(_kinds(runs[0].first_state)):
        if draws.is_key(leaves[place]) and not is_replaced[place]:
            try:
                with with_setting("debug_key_reuse", True):
                    jax.jit(two_steps, static_argnums=1)(jax.random.clone(leaves[place]), place)
            except jax.errors.KeyReuseError:
                raise PolicyError(
                    f"the key in {name} is drawn from and never replaced, so every step gets the "
                    "same numbers: draw from jax.random.fold_in(key, t), or split it in update"
                ) from None


def _check_integers(wrapping: _Played, saturating: _Played) -> None:
    if t := _first_difference(wrapping, saturating):
        effect = f"the action at step {t}"
    elif any(changed := _changed(wrapping.last_state, saturating.last_state)):
        effect = list(_kinds(wrapping.last_state))[changed.index(True)]
    else:
        return
    raise PolicyError(
        f"an int32 overflows before the horizon, as t**2 does from step 46,341, and that changes "
        f"{effect}: convert it first, as in t.astype(float) ** 2, or give a hash uint32"
    )


def check_policy(policy: Policy, env: Env | None = None, horizon: int = 1000) -> None:
    """Raise `PolicyError`, with the cause and its cure, if `policy` breaks the contract.

    The policy is told the ϱ and the best mean of `env`, by default `Env(rho=0.01)`, and is fed
    random rewards. The first 16 steps are also run without `jit`. An integer that overflows shows
    only within `horizon`, so give the one that you will use.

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
    check_has_rho(env)
    check_means(env.reservoir, env.noise)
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
    runs, compiled = list(zip(keys, rewards, strict=True)), jax.jit(play)
    alone = [compiled(policy, *run) for run in runs]
    for played in alone:
        _check_slots(policy, np.asarray(played.actions), slots)
    _check_keys(policy, alone)

    impure = "keep all memory in the state, and draw random numbers only from init's key"
    with jax.disable_jit(), jax.debug_nans(False):  # which would object to a NaN that is dropped
        eager = play(policy, keys[-1], rewards[-1, :_EAGER_STEPS])
    _check_same(alone[-1], eager, "jit", impure)
    batched = jax.jit(jax.vmap(play, in_axes=(None, 0, 0)))(policy, keys, rewards)
    for place, expected in enumerate(alone):
        found = jax.tree.map(lambda x, place=place: x[place], batched)
        _check_same(expected, found, "vmap", f"{impure}; one run must not depend on another")
    for run in runs:
        _check_integers(*(compiled(policy, *run, np.bool_(x)) for x in (False, True)))
