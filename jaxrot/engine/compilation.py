"""Compile the engine for a batch of runs, once for each shape, with the best settings at hand."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxrot.backend import settings
from jaxrot.backend.machine import JAXLIB
from jaxrot.engine import loops
from jaxrot.env import Env
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of the state in each step
}
if JAXLIB >= (0, 9):
    _CPU_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""  # its calls would split the loop
# Only where the tests have passed with it: under 0.8, the attribute aborts the process if a policy
# calls back to Python. From 0.12 on, a loop becomes one kernel without it.
_ASKS_FOR_ONE_KERNEL = JAXLIB in [(0, 9), (0, 10), (0, 11)]
ONE_KERNEL = JAXLIB >= (0, 9)
_MAX_PROGRAMS = 256
_tracing = threading.Lock()  # tracing holds the GIL: in turns, the first compiles sooner

# At its usual level, LLVM unrolls a loop over so few lanes into scalar code. This level vectorises
# it, and compiles sooner. Level 0 would round differently.
NARROW, _NARROW_OPTIONS = 32, {"xla_backend_optimization_level": 1}


class PerRun(NamedTuple):
    """In place of a policy's parameter: its value in each run of a batch."""

    values: Any


def _mapped(function: Callable[[Any], Any], batch: Any, serial: bool) -> Any:
    """`function` along the first axis."""
    if len(jax.tree.leaves(batch)[0]) == 1:  # mapping would trace the whole loop again
        result = function(jax.tree.map(lambda x: lax.squeeze(x, [0]), batch))
        return jax.tree.map(lambda x: lax.expand_dims(x, [0]), result)
    return lax.map(function, batch) if serial else jax.vmap(function)(batch)


def _over_batch(
    run: Callable[..., Any],
    policy: Policy,
    env: Env,
    rho: Array,
    keys: Array,
    state: Any,
    serial: bool,
) -> Any:
    """Apply `run(policy, env, key, state)` to a batch.

    `keys` is [lanes]. `rho`, the state and the policy's `PerRun` parameters are [groups, lanes].
    """
    leaves, structure = jax.tree.flatten(policy, is_leaf=lambda x: isinstance(x, PerRun))
    varied = {i: leaf.values for i, leaf in enumerate(leaves) if isinstance(leaf, PerRun)}

    def one(own: tuple[Array, tuple[dict[int, Array], Array, Any]]) -> Any:
        key, (varied, rho, state) = own
        policy = jax.tree.unflatten(structure, [varied.get(*leaf) for leaf in enumerate(leaves)])
        return run(policy, replace_unchecked(env, rho=rho), key, state)

    # The keys are the same in every group, so their noise is drawn only once.
    return _mapped(lambda group: _mapped(one, (keys, group), serial), (varied, rho, state), serial)


@functools.partial(jax.jit, static_argnames="horizon")
def start_batch(policy: Policy, env: Env, rho: Array, keys: Array, horizon: int) -> loops.State:
    """`loops.start` for a batch."""

    def run(policy: Policy, env: Env, key: Array, _: None) -> loops.State:
        return loops.start(policy, env, key, horizon)

    return _over_batch(run, policy, env, rho, keys, None, serial=False)


@functools.partial(jax.jit, static_argnames="serial")
def advance_batch(
    policy: Policy,
    env: Env,
    rho: Array,
    keys: Array,
    state: loops.State,
    *when: Array,
    serial: bool,
) -> tuple[loops.State, Array]:
    """`loops.advance` for a batch."""
    return _over_batch(
        lambda *run: loops.advance(*run, *when), policy, env, rho, keys, state, serial
    )


def compile_advance(args: tuple[Any, ...], serial: bool, on_cpu: bool) -> jax.stages.Compiled:
    """A program for arguments like these, whose first result is `advance_batch`'s."""

    def advance(*args: Any) -> Any:
        return advance_batch(*args, serial=serial), None

    def with_all_arguments(*args: Any) -> Any:
        # XLA aborts on a kernel with an unused argument, so those that may be unused are results.
        return advance_batch(*args, serial=serial), lax.optimization_barrier(args[:4])

    def advance_as_one_kernel(*args: Any) -> Any:
        # Older jaxlib dispatches each operation of a large loop on its own, unless told this.
        return set_xla_metadata(
            jax.jit(with_all_arguments)(*args), xla_cpu_small_call="true", inlineable="false"
        )

    def lower(function: Callable[..., Any]) -> Any:
        with _tracing:
            return jax.jit(function, donate_argnums=4).lower(*args)  # the state changes in place

    options = _CPU_OPTIONS | (_NARROW_OPTIONS if len(args[3]) == NARROW and not serial else {})
    try:
        fastest = advance_as_one_kernel if on_cpu and _ASKS_FOR_ONE_KERNEL else advance
        return lower(fastest).compile(options if on_cpu else None)
    except jax.errors.JaxRuntimeError:
        # A sort or a scatter cannot be part of one kernel, and compiler options come and go.
        return lower(advance).compile()


_lock = threading.Lock()


@functools.lru_cache(_MAX_PROGRAMS)
def _entry(signature: Any) -> tuple[Any, list[Callable[..., Any]]]:
    return threading.Lock(), []


def compiled_advance(args: tuple[Any, ...], serial: bool, device: Any) -> Callable[..., Any]:
    """`advance_batch` for arguments like these. Threads that need the same one compile it once."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    with _lock:
        lock, found = _entry((structure, shapes, serial, settings.stamp(), device))
    with lock:
        if not found:
            found.append(compile_advance(args, serial, device.platform == "cpu"))
    return lambda *args: found[0](*args)[0]
