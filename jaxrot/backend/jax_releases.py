"""What depends on JAX's release, or on a part of JAX that may change or go.

jaxrot sets no upper bound on JAX. So the rest of it asks these functions, and where something
optional has gone, they do without it.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jaxlib
from jax.extend.core import Literal
from jax.extend.mlir import ir
from jax.interpreters import mlir

JAXLIB_VERSION: str = jaxlib.version.__version__
_JAXLIB = jaxlib.version.__version_info__[:2]


def is_traced(value: Any) -> bool:
    """Whether the value is known only inside a `jit` or `vmap`, and so cannot be checked."""
    return isinstance(value, jax.core.Tracer)


def setting(name: str) -> Any:
    """This thread's value of `jax_<name>`, or None if this release has no such setting."""
    return getattr(jax.config, f"jax_{name}", None)


def with_setting(name: str, value: Any) -> AbstractContextManager[Any]:
    """The context `jax.<name>(value)`, or one that does nothing if this release lacks it."""
    context = getattr(jax, name, None)
    return contextlib.nullcontext() if context is None else context(value)


def cpu_compiler_options(narrow: bool) -> dict[str, Any]:
    """For the main loop, over a `narrow` batch or not. A release may refuse any of these."""
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,  # where the processor has it
        # Fewer copies of the state in a step, under jaxlib 0.10. Under 0.12 it gains nothing.
        "xla_cpu_copy_insertion_use_region_analysis": True,
    }
    if _JAXLIB >= (0, 9):
        # A user's sum over thousands of arms would go to the YNNPACK library, and split the loop.
        # Removing this option would also change the last bits of a user's matrix products.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if narrow:
        # At its usual level, LLVM unrolls a loop over so few lanes into scalar code. This level
        # vectorises it, and compiles sooner. Level 0 would round differently.
        options["xla_backend_optimization_level"] = 1
    return options


def cpu_loop_can_be_one_kernel() -> bool:
    """If not, a CPU starts each operation of each step separately, which is slow for one run.

    jaxlib 0.12 and later make one kernel by themselves, and 0.9 to 0.11 by `one_kernel_request`.
    """
    return _JAXLIB >= (0, 9)


def one_kernel_request() -> Callable[[Any], Any] | None:
    """A function that marks a `jit` call's results, so that a CPU compiles that call as one kernel.

    Only jaxlib 0.9 to 0.11 get one. Later releases do not need it, and under 0.8 it aborts the
    process if a policy calls back to Python.
    """
    if not (0, 9) <= _JAXLIB <= (0, 11):
        return None
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return lambda results: set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def cpu_branch_is_cheap() -> bool:
    """Up to jaxlib 0.10, a branch costs more than moving a few numbers."""
    return _JAXLIB > (0, 10)


def export_for_cpu(function: Callable[..., Any], *shapes: Any) -> jax.export.Exported:
    """Export a function. ValueError if it closes over a value that JAX is tracing, as in `vmap`."""
    jitted = jax.jit(function)
    # JAX makes such a value a further input. Release 0.8 may then export the rest without it.
    if len(jitted.trace(*shapes).jaxpr.in_avals) > len(jax.tree.leaves(shapes)):
        raise ValueError("a value that is being traced cannot be exported")
    return jax.export.export(jitted, platforms=["cpu"])(*shapes)


def program_text(exported: jax.export.Exported) -> str:
    """An exported program with all its constants, and without the names of files and lines."""
    if "serialized" not in inspect.signature(exported.mlir_module).parameters:  # as in JAX 0.8
        return str(ir.Module.parse(exported.mlir_module(), mlir.make_ir_context()))
    with ir.Context():
        return str(exported.mlir_module(serialized=False))


def without_mesh() -> AbstractContextManager[Any]:
    """A context that hides the user's `jax.set_mesh`, which an exported program would show."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def may_have_loop(function: Callable[..., Any], *args: Any) -> bool:
    """Whether a function has a `scan` or a `while_loop` at any depth, or cannot be traced."""
    try:
        with jax.disable_jit(False):
            program = str(jax.make_jaxpr(function)(*args))
    except Exception:
        return True
    return "scan[" in program or "while[" in program


def call_through(apply: Callable[..., Any], function: Callable[..., Any], *args: Any) -> Any:
    """Call a function, with each of its operations done by `apply(name, operation, operands)`.

    A loop within the function counts as one operation.
    """
    program, results = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    values = _evaluate(apply, program, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(results), values)


def _evaluate(apply: Callable[..., Any], program: Any, *args: Any) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *args], strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        primitive, options, operands = equation.primitive, equation.params, read(equation.invars)
        if primitive.name == "jit" or "call_jaxpr" in options:
            results = _evaluate(apply, options.get("call_jaxpr") or options["jaxpr"], *operands)
        elif primitive.name == "cond":
            branches = [functools.partial(_evaluate, apply, x) for x in options["branches"]]
            results = jax.lax.switch(operands[0], branches, *operands[1:])
        else:
            result = apply(primitive.name, functools.partial(primitive.bind, **options), operands)
            results = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
