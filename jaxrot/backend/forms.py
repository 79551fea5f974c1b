"""The two forms of a run: the same decisions, in programs of different shapes.

No one program is fast everywhere. A CPU is fastest when it branches around work. An accelerator is
fastest when it never branches, and does the work for every slot and run. So the helpers in this
folder ask which form is being traced. That is a setting of the thread, like x64 mode.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
from jax import lax

T = TypeVar("T")

VARIABLE = "JAXROT_FORM"

_accelerator = jax.make_user_context(False)  # `jit` keeps a program for each value


def for_accelerator() -> bool:
    """Whether the accelerator form is being traced. A policy driven by hand has the CPU's."""
    return bool(_accelerator.value)


def accelerated_on(platform: str) -> bool:
    """Whether this platform runs the accelerator form. A CPU does so only to stand in for one."""
    forced = os.environ.get(VARIABLE, "")
    if forced not in ("", "accelerator"):
        raise ValueError(f"{VARIABLE} must be 'accelerator' or unset, got {forced!r}")
    return platform != "cpu" or bool(forced)


def using(accelerator: bool) -> AbstractContextManager[None]:
    """Trace in this form, in this thread."""
    return _accelerator(accelerator)


def by_platform(run: Callable[[], T]) -> T:
    """Trace `run` in both forms. Lowering keeps the one that suits the platform."""

    def accelerated() -> T:
        with using(True):
            return run()

    return run() if for_accelerator() else lax.platform_dependent(cpu=run, default=accelerated)


def cpu_barrier(values: T) -> T:
    """Have a CPU work these out once, before what reads them. That saves repeats and copies."""
    return values if for_accelerator() else lax.optimization_barrier(values)
