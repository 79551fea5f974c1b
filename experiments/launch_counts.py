"""Count what a compiled program asks of an accelerator, from its optimised HLO text."""

import re
from typing import NamedTuple

import numpy as np

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Operation(NamedTuple):
    kind: str
    line: str

    @property
    def scope(self):
        """The `jax.named_scope` directly around a loop or a branch."""
        found = re.search(r'op_name="[^"]*?(\w+)/(?:while|cond)"', self.line)
        return found and found[1]

    def runs(self, *fields):
        """The names of the computations in these fields."""
        pattern = rf"\b(?:{'|'.join(fields)})=(\{{[^}}]*\}}|\S+)"
        return re.findall(r"%([\w.-]+)", " ".join(re.findall(pattern, self.line)))


def computations(text):
    """Each computation's operations. The program's own are under "ENTRY"."""
    found = {}
    for head, body in re.findall(r"^(ENTRY|%[\w.-]+) .*\{\n((?:  .*\n)*)\}", text, re.M):
        lines = re.finditer(r"^.*? = .*? ([a-z][a-z-]*)\(.*", body, re.M)
        found[head.lstrip("%")] = [Operation(line[1], line[0]) for line in lines]
    return found


def launches_and_waits(text, totals):
    """A GPU's kernel launches and host waits, over one call of the program.

    The text does not say how often a loop of unknown length turns or a branch is taken. `totals`
    does, by scope. A branch that is not in it counts as its dearer side, every time.
    """
    program, launch, wait = computations(text), np.array([1, 0]), np.array([0, 1])

    def body_cost(name, times):
        return sum((cost(op, times) for op in program[name]), np.zeros(2))

    def cost(op, times):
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
            cheap, *_, dear = sorted(sides, key=lambda side: body_cost(side, 1)[0])
            taken = totals.get(op.scope, times)
            return body_cost(dear, taken) + body_cost(cheap, times - taken) + times * wait
        if op.kind == "call":
            return body_cost(*op.runs("to_apply"), times)
        return times * launch * (op.kind not in _FREE and not op.kind.endswith("-done"))

    return body_cost("ENTRY", 1)


def loops_over_runs(text):
    """The loops that the source does not have: a TPU's gathers and scatters, run by run."""
    loops = [op for ops in computations(text).values() for op in ops if op.kind == "while"]
    return sum(not re.search(r'op_name="[^"]*\bwhile"', op.line) for op in loops)
