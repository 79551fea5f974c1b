"""Count what a compiled program asks of an accelerator, over all turns of its loops.

- A launch is any operation that does work: a fused kernel, a copy, a loop's test. CUDA graphs may
  make launches cheaper than this suggests.
- A host wait is a stop until the CPU has read a result: for a branch, or for a loop whose length
  the compiler does not know.
- A loop over runs is what the TPU's compiler makes of an index that differs between runs: it
  handles them one at a time. No built-in policy has one.
- Work that only some steps do, such as starting a block, counts as often as it comes in T steps.
  Any other branch counts as if its costlier side were always taken.
- Left out are the host's read of the curve after each call of the program, and OptimalStopping's
  one call to the host at the start.
"""

import re
from typing import NamedTuple

import numpy as np
from harness.byte_counts import kernel_bytes
from harness.hlo_text import computations

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Work(NamedTuple):
    launches: float = 0
    waits: float = 0  # for the host
    bytes: float = 0  # to and from memory


def gpu_work(text, totals):
    """What a GPU does in one call of the program.

    The text does not say how often a loop of unknown length turns or a branch is taken. `totals`
    does, by scope. A branch that is not in it counts as its dearer side, every time.
    """
    program, wait = computations(text), np.array(Work(waits=1))

    def body_cost(name, times):
        body = program[name]
        return sum((cost(op, body, times) for op in body.values()), np.array(Work(), float))

    def cost(op, neighbours, times):
        if op.kind == "while":
            (body,) = op.runs("body")
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', op.line):
                return body_cost(body, times * int(known[1]))
            if op.scope not in totals:
                raise ValueError(f"cannot tell how often this loop turns: {op.line[-300:]}")
            turns, (test,) = totals[op.scope], op.runs("condition")
            tests = turns + times  # the last one ends the loop
            return body_cost(body, turns) + body_cost(test, tests) + tests * wait
        if op.kind == "conditional":
            sides = op.runs("branch_computations", "true_computation", "false_computation")
            cheap, *_, dear = sorted(
                sides, key=lambda side: Work._make(body_cost(side, 1)).launches
            )
            taken = totals.get(op.scope, times)
            return body_cost(dear, taken) + body_cost(cheap, times - taken) + times * wait
        if op.kind == "call":
            return body_cost(*op.runs("to_apply"), times)
        if op.kind in _FREE or op.kind.endswith("-done"):
            return 0
        return np.array(Work(launches=times, bytes=times * kernel_bytes(op, neighbours, program)))

    return Work._make(body_cost("ENTRY", 1).tolist())


def loops_over_runs(text):
    """The loops that the source does not have: a TPU's gathers and scatters, run by run."""
    operations = [op for body in computations(text).values() for op in body.values()]
    loops = [op for op in operations if op.kind == "while"]
    return sum(not re.search(r'op_name="[^"]*\bwhile"', op.line) for op in loops)
