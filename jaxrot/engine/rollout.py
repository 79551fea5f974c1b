"""One run, as a pure function of its key."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrot import mean_checks, stamps
from jaxrot.backend import draws, forms, settings
from jaxrot.backend.batching import varying_with
from jaxrot.backend.floats import has_nan
from jaxrot.backend.indexing import divide_up
from jaxrot.backend.jax_releases import is_traced, one_kernel_request
from jaxrot.engine import compilation, debugging, loops
from jaxrot.engine.stamping import Stamper
from jaxrot.env import Env, check_has_rho, check_overrides
from jaxrot.inputs import checks
from jaxrot.measures import REGRET, Functions, Measures, checked_measures
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.contract.own_loops import driven_by_the_engine
from jaxrot.policies.contract.shared_start import prepare_horizon
from jaxrot.rules import is_in_range, reset, with_known_best

_MAX_KEPT_STEPS = 10**8
_SHORT_RUN = 256  # steps, up to which the call itself takes longer than the slowest loop


class Run(NamedTuple):
    """The result of `simulate`.

    Attributes:
        regret: Σ (best mean - mean of the pulled arm).
        arms_drawn: how many fresh arms the policy took.
        times: up to 32 steps, the last of them the horizon.
        curve: the regret so far at each of `times`.
    """

    regret: Array
    arms_drawn: Array
    times: Array
    curve: Array


class MeasuredRun(NamedTuple):
    """The result of `simulate` with measures: the four fields of a `Run`, and two more.

    Attributes:
        measures: each measure's sum over the run, by its name.
        measure_curves: each measure's sum so far at each of `times`, by its name.
    """

    regret: Array
    arms_drawn: Array
    times: Array
    curve: Array
    measures: dict[str, Array]
    measure_curves: dict[str, Array]


class Steps(NamedTuple):
    """The result of `trace`. Entry i of each array is step t = i + 1.

    Attributes:
        arm: the arm pulled, numbered from 0 in the order drawn. -1 if the slot had none.
        mean: its mean at that pull.
        reward: what it paid.
    """

    arm: Array
    mean: Array
    reward: Array


@overload
def simulate(
    key: Array, policy: Policy, env: Env, horizon: float, *, measures: None = None
) -> Run: ...
@overload
def simulate(
    key: Array, policy: Policy, env: Env, horizon: float, *, measures: Functions
) -> MeasuredRun: ...
def simulate(
    key: Array, policy: Policy, env: Env, horizon: float, *, measures: Functions | None = None
) -> Run | MeasuredRun:
    """Play `policy` for `horizon` steps, and add up the regret

        R(T) = Σ_t (best mean - mean of the arm pulled at step t).

    This works under `jit`, `vmap` and `shard_map`, over keys and over the parameters of `policy`
    and `env`, and under `jvp`.

    Args:
        key: one PRNG key. It alone fixes the k-th arm drawn and the noise at step t.
        policy: a built-in policy, or your own.
        env: the bandit.
        horizon: T, a whole number up to 2·10⁹. Static.
        measures: by name, functions from a `Step` to one number, to add up over the run too. With
            any, the result is a `MeasuredRun`. Under `jit`, close over them.

    Examples:
        >>> import jax, jaxrot
        >>> def per_pull(rho):
        ...     run = jaxrot.simulate(jax.random.key(0), jaxrot.UCBTP(), jaxrot.Env(rho), 1e4)
        ...     return run.regret / 1e4
        >>> found = jax.vmap(per_pull)(jax.numpy.array([1e-4, 1e-3, 1e-2]))
        >>> [round(x, 2) for x in found.tolist()]
        [0.27, 0.53, 0.87]
        >>> run = jaxrot.simulate(
        ...     jax.random.key(0), jaxrot.AlwaysFresh(), jaxrot.Env(), 100,
        ...     measures={"switches": lambda step: step.switched},
        ... )
        >>> print(run.measures["switches"])
        99.0
    """
    horizon = checks.whole("horizon", horizon)
    return _play(_add_up, key, policy, env, horizon, checked_measures(measures))


def trace(key: Array, policy: Policy, env: Env, horizon: float) -> Steps:
    """The same run as `simulate`, step by step. It needs memory in proportion to `horizon`.

    Examples:
        >>> import jax, jaxrot
        >>> steps = jaxrot.trace(jax.random.key(0), jaxrot.UCBTP(), jaxrot.Env(rho=0.1), horizon=4)
        >>> steps.arm.tolist(), [round(mean, 1) for mean in steps.mean.tolist()]
        ([0, 0, 0, 0], [0.6, 0.5, 0.4, 0.3])
    """
    horizon = checks.whole("horizon", horizon, high=_MAX_KEPT_STEPS)
    return _play(_keep_every_step, key, policy, env, horizon, measures=())


class _Start(NamedTuple):
    """A run before its first step."""

    key: Array
    policy: Policy
    env: Env
    measures: Measures
    state: loops.State


_Loop = Callable[[_Start, int], Any]  # given the horizon too


def _play(
    loop: _Loop, key: Array, policy: Policy, env: Env, horizon: int, measures: Measures
) -> Any:
    """Check the arguments, and run `loop` with the user's code as it now stands."""
    checks.instance("policy", policy, Policy)
    checks.instance("env", env, Env)
    check_overrides(env)
    check_has_rho(env)
    policy.check(env)
    unrounded_reservoir = env.reservoir
    key, policy, env = checks.single_key(key), with_array_leaves(policy), with_array_leaves(env)
    of_all = []
    if not settings.jit_is_disabled():  # JAX would keep no program that could be stale
        stamper = Stamper()
        measures = stamper.stamped(measures)
        of_all = [stamper.policy(policy, horizon), stamper.environment(env)]
        of_all += [measure.stamp for measure in measures]
    mean_checks.check_means(unrounded_reservoir, env.noise)
    # Code that cannot be exported may hold a value that the user's `vmap` traces, out of our sight.
    run = _run_under_jit if any(map(stamps.is_unique, of_all)) else _run
    with (
        forms.using(forms.accelerated_on("cpu")),
        stamps.running(*of_all),
        driven_by_the_engine(),
    ):
        if not settings.debugs_nans():
            return run(loop, key, policy, env, horizon, measures)
        with settings.nans_marked():
            result = run(loop, key, debugging.watched(policy), env, horizon, measures)
    if is_traced(faulty := has_nan(result)):
        return jax.tree.map(jnp.copy, result)  # so that JAX's own check sees it
    if faulty and measures and not has_nan(result.regret):
        names = [repr(name) for name, total in result.measures.items() if has_nan(total)]
        raise FloatingPointError(f"measure {', '.join(names)} is NaN in a run of {policy.name}")
    if faulty:
        debugging.raise_at_first_nan(key, policy, env, horizon, f"a run of {policy.name}")
    return result


def _run(
    loop: _Loop, key: Array, policy: Policy, env: Env, horizon: int, measures: Measures
) -> Any:
    """Where `jit` would make a slow loop of it, a plain call is compiled as a sweep is."""
    is_usual = not (settings.jit_is_disabled() or forms.for_accelerator())
    can_gain = is_usual and horizon > _SHORT_RUN and one_kernel_request()
    cpu = compilation.cpu_of_plain_call((key, policy, env)) if can_gain else None
    if cpu is None:
        return _run_under_jit(loop, key, policy, env, horizon, measures)
    state = loops.start(policy, env, key, prepare_horizon(policy, horizon), measures)
    start = _Start(key=key, policy=policy, env=env, measures=measures, state=state)
    return compilation.call_on_cpu(loop, start, horizon, cpu)


@functools.partial(jax.jit, static_argnames=("loop", "horizon"))
def _run_under_jit(
    loop: _Loop, key: Array, policy: Policy, env: Env, horizon: int, measures: Measures
) -> Any:
    # Inside the user's `jit`, the parameters may be constants. XLA would then work with them as it
    # compiles, and round otherwise than in a sweep, where they never are. A barrier hides them.
    policy, env = lax.optimization_barrier((policy, env))

    def run() -> Any:
        state = loops.start(policy, env, key, prepare_horizon(policy, horizon), measures)
        state = varying_with(draws.barrier(state), key, policy, env)
        return loop(
            _Start(key=key, policy=policy, env=env, measures=measures, state=state), horizon
        )

    return forms.by_platform(run)


def _add_up(start: _Start, horizon: int) -> Run | MeasuredRun:
    checkpoints, last_step = loops.checkpoints(horizon), jnp.int32(horizon)
    whole_run = loops.Segment(
        # A measure may divide by the horizon. By a constant, XLA rounds otherwise than in a sweep.
        horizon=lax.optimization_barrier(last_step) if start.measures else last_step,
        done=varying_with(jnp.int32(0), start.state),
        stops=jnp.asarray(checkpoints.chunks),
    )
    state, curves = loops.advance(
        start.policy, start.env, start.key, start.state, whole_run, start.measures
    )
    curve = curves.pop(REGRET)
    run = Run(
        regret=curve[-1],
        arms_drawn=state.arms.drawn,
        times=jnp.asarray(checkpoints.steps),
        curve=curve,
    )
    if not start.measures:
        return run
    totals = {name: so_far[-1] for name, so_far in curves.items()}
    return MeasuredRun(**run._asdict(), measures=totals, measure_curves=curves)


def _keep_every_step(start: _Start, horizon: int) -> Steps:
    policy, env, slots = start.policy, with_known_best(start.env), start.state.arms.slots

    def record(state: loops.State, index: Array) -> tuple[loops.State, Steps]:
        words = draws.key_words(start.key)
        state, played = loops.play_chunk(policy, env, words, horizon, state, index)
        arm = jnp.where(is_in_range(played.slot, slots), cast(Array, played.arm), -1)
        return state, Steps(arm=arm, mean=played.outcome.mean, reward=played.outcome.reward)

    numbered_arms = varying_with(reset(start.env, slots, numbered=True), start.state)
    chunks = jnp.arange(divide_up(horizon, draws.CHUNK), dtype=jnp.int32)
    _, steps = lax.scan(record, start.state._replace(arms=numbered_arms), chunks)
    return jax.tree.map(lambda x: x.ravel()[:horizon], steps)
