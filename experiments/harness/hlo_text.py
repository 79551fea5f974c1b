"""Read a compiled program's operations from its optimised HLO text."""

import math
import re
from typing import NamedTuple

_OPERATION = re.compile(r"^ *(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\(([^)]*)\).*", re.M)


class Operation(NamedTuple):
    name: str
    shape: str  # of its result, such as f32[8,64], or of each of several
    kind: str
    operands: list[str]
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

    @property
    def numbers(self):
        """How many its results hold."""
        return sum(numbers for numbers, _ in self._arrays())

    @property
    def bytes(self):
        return sum(numbers * size for numbers, size in self._arrays())

    def _arrays(self):
        for bits, axes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape):
            yield math.prod(int(length) for length in axes.split(",") if length), int(bits or 8) / 8


def computations(text):
    """Each computation's operations, by name, with its result last. The program's own is ENTRY."""
    found = {}
    for head, body in re.findall(r"^(ENTRY|%[\w.-]+) .*\{\n((?:  .*\n)*)\}", text, re.M):
        operations = [
            Operation(
                name=match[1],
                shape=match[2],
                kind=match[3],
                operands=re.findall(r"%([\w.-]+)", match[4]),
                line=match[0],
            )
            for match in _OPERATION.finditer(body)
        ]
        operations.sort(key=lambda op: op.line.lstrip().startswith("ROOT "))
        found[head.lstrip("%")] = {op.name: op for op in operations}
    return found
