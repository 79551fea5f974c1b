"""The two forms of a run: the same decisions, in programs of different shapes.

No one program is fast everywhere. A CPU is fastest when it branches around work. An accelerator is
fastest when it never branches, and does the work for every slot and run. So the helpers in this
folder ask which form is being traced. That is a setting of the thread, like x64 mode.

The forms differ only in how the engine loops, and in these helpers:

- `draws.scan_steps`: on a CPU, is a loop over single steps. On an accelerator, writes out 4 or 8
  steps, which XLA fuses.
- `draws.normals`: on a CPU, works out each pair of an index's normals once. On an accelerator,
  works it out twice, which saves a kernel.
- `batching.refresh`: on a CPU, skips work that no run of the batch needs. On an accelerator, always
  does the work.
- `indexing.read_slot`, `write_slot`, `change_slot`: on a CPU, touch one slot. On an accelerator,
  touch every slot, through a mask.
- `slot_table.full_table`: on a CPU, has an array for each field of a slot's record. On an
  accelerator, with over 256 slots, packs each record into one row, which a GPU changes in place and
  a TPU through a mask.
- `forms.cpu_barrier`: on a CPU, has a value worked out once, and before what reads it. On an
  accelerator, does nothing.
- `floats.log`, `exp`: on a CPU, are written out, from a float's bits. On an accelerator, are XLA's
  own in x64 mode, as a TPU cannot read 64 bits.
- `arms.Arms`: on a CPU, marks its spare arm as used, and draws anew only when a run needs one. On
  an accelerator, draws at every step.
- `best_slot`: on a CPU, keeps a tournament, so that a step compares few slots. On an accelerator,
  compares all slots.
- `scored_table`: on a CPU, keeps Blackbox's indices in a binary tree. On an accelerator, works them
  all out at each step.
- `folds`: on a CPU, are real loops, which may end early. On an accelerator, write every turn out.
- `optimum.boundary`: on a CPU, reads its table at each step. On an accelerator, reads it a chunk
  ahead.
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
