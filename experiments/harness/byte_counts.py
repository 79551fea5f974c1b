"""The bytes that one GPU kernel reads from memory and writes to it, from its HLO operations.

A kernel reads each operand once and writes each result once. Where it only picks from an array, or
changes it in place, just that part counts. A number at a scattered place counts as 32 bytes.
"""

import collections

_SECTOR = 8  # a GPU moves at least 32 bytes, so each scattered number costs as much as 8
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # which operand has the new numbers


def kernel_bytes(op, neighbours, program):
    """`neighbours` are the operations of the computation that launches `op`."""
    if op.kind.startswith("fusion"):
        (name,) = op.runs("calls")
        named = program[name]
        inputs = [x for x in named.values() if x.kind == "parameter"]
        kernel = list(named.values())
    else:
        named, inputs, kernel = neighbours, [neighbours[x] for x in set(op.operands)], [op]
    needed = _numbers_needed(kernel, named)
    read = sum(x.bytes * min(1, needed[x.name] / max(1, x.numbers)) for x in inputs)
    return read + _bytes_written(kernel[-1], named)


def _numbers_needed(kernel, named):
    """How many numbers of each array the kernel looks at, working back from its result."""
    needed = collections.Counter({kernel[-1].name: kernel[-1].numbers})
    for op in reversed(kernel):
        wanted = min(needed[op.name], op.numbers)
        for place, name in enumerate(op.operands):
            if place == 0 and op.kind in _UPDATES:
                continue  # it stays where it is
            if place == 0 and op.kind == "gather":
                needed[name] += wanted * _SECTOR
            elif op.kind.endswith("slice") or named[name].numbers <= op.numbers:
                needed[name] += wanted
            else:  # such as a sum
                needed[name] += named[name].numbers
    return needed


def _bytes_written(result, named):
    if result.kind in ("tuple", "bitcast"):
        return sum(_bytes_written(named[name], named) for name in result.operands)
    if result.kind in _UPDATES:
        updates = named[result.operands[_UPDATES[result.kind]]]
        return min(result.bytes, updates.bytes * (_SECTOR if result.kind == "scatter" else 1))
    return result.bytes
