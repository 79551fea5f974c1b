"""The parameters that vary among some cells, as columns of a table."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxrot.provenance.descriptions import Description, flattened
from jaxrot.results.grid import Cell
from jaxrot.results.provenance import Provenance
from jaxrot.results.tables import Columns

_NOT_FINITE = "inf", "-inf", "nan"  # as a description spells them


def _is_numeric(value: Any) -> bool:
    """None counts, since it stands for a number that the policy works out."""
    return value is None or value in _NOT_FINITE or type(value) in (int, float)


def _varying(described: list[Description]) -> Columns:
    """A row that lacks a parameter has NaN, which does not count as another value."""
    rows = [{name: x for name, x in flattened(each) if _is_numeric(x)} for each in described]
    names = dict.fromkeys(name for row in rows for name in row)
    return {
        name: np.array([row.get(name) for row in rows], float)
        for name in names
        if len({row[name] for row in rows if name in row}) > 1
    }


def of_cells(cells: Collection[Cell], provenance: Provenance, taken: Collection[str]) -> Columns:
    """The environments' and then the policies'. `policy.` goes before a name that is taken."""
    of_envs = _varying([provenance.environments[cell.env] for cell in cells])
    of_policies = _varying([provenance.policy_in(cell)["parameters"] for cell in cells])
    return of_envs | {
        f"policy.{name}" if name in taken or name in of_envs else name: column
        for name, column in of_policies.items()
    }
