"""Compile a main loop, once for each shape, with the best options at hand.

`jit` alone would keep the compiled program, but could not fall back when XLA refuses an option,
and two threads that need the same program would both compile it.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxrot.backend import draws, jax_releases
from jaxrot.backend.memo import Memo, signature
from jaxrot.backend.settings import settings_version
from jaxrot.engine.batches import Batch, advance_batch
from jaxrot.engine.loops import Segment, State, Totals

NARROW_LANES = 32  # a batch of this width has compiler options of its own

Advance = Callable[[Batch, State, Segment], tuple[State, Totals]]

_programs = Memo(size=256)
# Tracing holds Python's lock. If threads take turns at it, the first can begin to compile sooner.
_tracing = threading.RLock()  # a user's policy may itself call `simulate`


def _compile(
    loop: Callable[[Any, Any], Any], inputs: Any, state: Any, *, on_cpu: bool, narrow: bool
) -> jax.stages.Compiled:
    """`loop(inputs, state)`, which changes `state` in place. It returns a spare second result."""

    def advance(inputs: Any, state: Any) -> Any:
        return loop(inputs, state), None

    @jax.jit
    def using_every_argument(inputs: Any, state: Any) -> Any:
        # XLA aborts on a kernel with an unused argument, so those that may be unused are results.
        return loop(inputs, state), draws.barrier(inputs)

    preferred: Callable[..., Any] = advance
    if on_cpu and (as_one_kernel := jax_releases.one_kernel_request()):

        def advance_as_one_kernel(inputs: Any, state: Any) -> Any:
            return as_one_kernel(using_every_argument(inputs, state))

        preferred = advance_as_one_kernel

    def lower(function: Callable[..., Any]) -> jax.stages.Lowered:
        with _tracing:
            return jax.jit(function, donate_argnames="state").lower(inputs, state)

    options = jax_releases.cpu_compiler_options(narrow) if on_cpu else None
    try:
        return lower(preferred).compile(options)
    except jax.errors.JaxRuntimeError:
        # A sort or a scatter cannot be part of one kernel, and compiler options come and go.
        return lower(advance).compile()


def compile_advance(
    batch: Batch, state: State, segment: Segment, *, serial: bool, on_cpu: bool
) -> jax.stages.Compiled:
    """The program of `advance_batch`, for arguments like these."""

    def loop(inputs: tuple[Batch, Segment], state: State) -> tuple[State, Totals]:
        batch, segment = inputs
        return advance_batch(batch, state, segment, serial)

    narrow = len(batch.keys) == NARROW_LANES and not serial
    return _compile(loop, (batch, segment), state, on_cpu=on_cpu, narrow=narrow)


def compiled_advance(
    batch: Batch, state: State, segment: Segment, *, serial: bool, device: Any
) -> Advance:
    """`advance_batch` for arguments like these, compiled unless it has been before."""
    on_cpu = device.platform == "cpu"
    program = _programs.get(
        key=(signature((batch, state, segment)), serial, device, settings_version()),
        work_out=lambda: compile_advance(batch, state, segment, serial=serial, on_cpu=on_cpu),
    )

    def advance(batch: Batch, state: State, segment: Segment) -> tuple[State, Totals]:
        result, _spare = program((batch, segment), state)
        return result

    return advance


def call_on_cpu(loop: Callable[[Any, int], Any], inputs: Any, horizon: int, device: Any) -> Any:
    """`loop(inputs, horizon)`, compiled as a sweep's loop is. `device` is `cpu_of_plain_call`'s."""

    def loop_with_no_state(inputs: Any, state: None) -> Any:
        return loop(inputs, horizon)

    program = _programs.get(
        key=(loop, horizon, signature(inputs), device, settings_version()),
        work_out=lambda: _compile(loop_with_no_state, inputs, None, on_cpu=True, narrow=False),
    )
    result, _spare = program(inputs, None)
    return result


# Its result is wherever JAX would run a call with these arrays, and is traced inside a `jit`.
_probe = jax.jit(lambda arrays: jnp.zeros(()), keep_unused=True)


def cpu_of_plain_call(arguments: Any) -> Any:
    """The one CPU that JAX would run a call with these arguments on, at once. Or else None.

    A call inside the user's `jit` or `vmap` is part of their program, and is compiled with that.
    """
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    if any(map(jax_releases.is_traced, arrays)) or jax_releases.is_traced(placed := _probe(arrays)):
        return None
    device, *others = placed.devices()
    return device if device.platform == "cpu" and not others else None
