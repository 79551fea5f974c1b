"""Group the cells that differ only in one parameter, and label each group without it."""

import json
import re
from typing import Any, NamedTuple

import numpy as np

from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import flattened, up_to_date
from jaxrot.results.cells import Cell, Grid, grouped
from jaxrot.results.tables import Parameter

_Settings = dict[str, Any]  # by dotted name, as in {"policy": "ucb_tp", "policy.confidence": 2}


class Group(NamedTuple):
    """Cells in rising order of the parameter, or one cell that has no finite value of it."""

    label: str  # of their policy or their environment, whichever has the parameter
    cells: list[Cell]
    values: np.ndarray


def groups(grid: Grid, cells: list[Cell], parameter: Parameter) -> list[Group]:
    """Group these cells, which have the values of `parameter` in this order."""
    value_of = dict(zip(cells, parameter.values, strict=True))
    rest_of = {cell: _other_settings(grid, cell, parameter) for cell in cells}

    def label_of(cell: Cell) -> str:
        return getattr(cell, parameter.owner)

    def short_label_of(cell: Cell) -> str:
        return _without(parameter, label_of(cell))

    def all_else(cell: Cell) -> Any:
        if not np.isfinite(value_of[cell]):
            return cell
        other_label = cell.env if parameter.owner == "policy" else cell.policy
        return other_label, cell.horizon, cell.rho, json.dumps(rest_of[cell], sort_keys=True)

    lines: list[list[Cell]] = []
    for alike in grouped(cells, by=all_else).values():
        # A value comes twice if policies differ in their code alone. Their labels then decide.
        repeats = len({value_of[cell] for cell in alike}) < len(alike)
        lines += grouped(alike, by=short_label_of).values() if repeats else [alike]

    rivals = [rest_of[line[0]] for line in lines if np.isfinite(value_of[line[0]])]
    found = []
    for line in lines:
        label, *other_labels = dict.fromkeys(map(short_label_of, line))
        if not np.isfinite(value_of[line[0]]):
            label = label_of(line[0])
        elif other_labels:  # as where the user has chosen them
            label = _described(rest_of[line[0]], rivals, parameter)
        in_order = sorted(line, key=value_of.__getitem__)
        values = np.array([value_of[cell] for cell in in_order])
        found.append(Group(label=label, cells=in_order, values=values))
    return _with_levels_told_apart(found, parameter)


def _other_settings(grid: Grid, cell: Cell, parameter: Parameter) -> _Settings:
    """Return all that describes the parameter's owner in a cell, but for that parameter."""
    recipe = grid[cell].recipe
    parts = {"policy": recipe.description("policy")}
    if parameter.owner == "env":
        parts = recipe.description("environment")
    settings = flattened({name: up_to_date(part) for name, part in parts.items()})
    return {name: value for name, value in settings if name != parameter.path}


def _without(parameter: Parameter, label: str) -> str:
    """Take the parameter out of a label: `ucb_tp(confidence=2)` becomes `ucb_tp`."""
    item = rf"\b{re.escape(parameter.own_name)}=[^,()]*(?![^,)])"  # not a rule, as `T^(2/3)`
    shorter = re.sub(rf", {item}|{item}(, )?", "", label).replace("()", "").strip()
    return shorter or label


def _described(settings: _Settings, rivals: list[_Settings], parameter: Parameter) -> str:
    """Name the policy or part that has the parameter, with what sets it apart from its rivals."""
    part, _, _ = parameter.path.partition(".")
    namesakes = [rival for rival in rivals if rival[part] == settings[part]]
    telling = [
        f"{name.removeprefix(f'{part}.')}={labels.of_description(value)}"
        for name, value in settings.items()
        if any(namesake.get(name) != value for namesake in namesakes)
    ]
    return f"{settings[part]}({', '.join(telling)})" if telling else settings[part]


def _with_levels_told_apart(found: list[Group], parameter: Parameter) -> list[Group]:
    """A default of None is in no label, so `ucb_tp` may name a line and a level one too."""
    taken = {group.label for group in found if np.isfinite(group.values).all()}
    return [
        group._replace(label=f"{group.label}, {parameter.own_name}=None")
        if np.isnan(group.values).all() and group.label in taken
        else group
        for group in found
    ]
