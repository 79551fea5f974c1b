"""The grid of a sweep: which runs it has, by environment, policy, horizon and rho."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxrot.provenance import labels, recipes
from jaxrot.provenance.recipes import Difference, Recipe, Role
from jaxrot.results import spans
from jaxrot.results.spans import Spans

K = TypeVar("K")

OWN_RULE = "env.rho"  # the rule of a rho that an environment's function gave it


def rounded(rho: float, dtype: str) -> float:
    """Round rho as a run in this dtype has it."""
    return float(np.dtype(dtype).type(rho))


class Cell(NamedTuple):
    """The runs that differ only in their seed. `env` and `policy` are labels; rho is rounded."""

    env: str
    policy: str
    horizon: int
    rho: float

    def where(self) -> str:
        """Name the cell for a message, but for its policy."""
        env = "" if self.env == labels.DEFAULT_ENV else f"env {self.env!r}, "
        return f"{env}horizon {self.horizon}, rho {self.rho:g}"

    def name_of(self, subject: str) -> str:
        """Name the subject of a `Difference` for a message, with its label in this cell."""
        labelled = {"policy": f"policy {self.policy}", "environment": f"environment {self.env!r}"}
        return labelled.get(subject, subject)

    def name_stamps(self, there: Recipe, here: Recipe) -> str:
        """Name the stamps in which two recipes for this cell differ, for a message."""
        kind = "revision" if recipes.other_revisions(there, here) else "stamp"
        subjects = recipes.other_stamps(there, here, trust=False)
        return f"the {kind} of {' and '.join(map(self.name_of, subjects))}"

    def explain(self, difference: Difference, there: str = "there", here: str = "here") -> str:
        """Word a difference between two recipes for this cell, which are from these places."""
        name = self.name_of(difference.subject) + difference.path
        return f"{name} is {difference.there} {there} and {difference.here} {here}"


class Entry(NamedTuple):
    """What a sweep has asked of one cell.

    Attributes:
        typed_rho: its rho before rounding, which tables show and a policy's function is given.
        rules: the ways in which that was written, such as `T^-0.5`.
        from_function: which of its environment and its policy are what a function returned.
    """

    seeds: Spans
    recipe: Recipe
    typed_rho: float
    rules: tuple[str, ...] = ()
    from_function: frozenset[Role] = frozenset()


Grid = dict[Cell, Entry]
EnvId = str | tuple[str, int]


def env_id(cell: Cell, entry: Entry) -> EnvId:
    """Tell one environment from another: by its label, and if it is a function's, the horizon."""
    return (cell.env, cell.horizon) if "environment" in entry.from_function else cell.env


def merged_grid(entries: Iterable[tuple[Cell, Entry]]) -> Grid:
    """Make one entry of all that are for a cell. The first one's recipe and typed rho stay."""
    grid: Grid = {}
    for cell, entry in entries:
        if (first := grid.setdefault(cell, entry)) is not entry:
            grid[cell] = first._replace(
                seeds=spans.union(first.seeds + entry.seeds),
                rules=tuple(dict.fromkeys(first.rules + entry.rules)),
                from_function=first.from_function | entry.from_function,
            )
    return grid


def run_count(grid: Grid) -> int:
    """Count the runs that a grid asks for."""
    return sum(spans.count(entry.seeds) for entry in grid.values())


def any_recipe(grid: Grid) -> Recipe:
    """Return one of a grid's recipes, for what all share: the key, the dtype and the measures."""
    return next(iter(grid.values())).recipe


def grouped(cells: Iterable[Cell], by: Callable[[Cell], K]) -> dict[K, list[Cell]]:
    """List the cells for each value of `by`, in order."""
    groups: dict[K, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(by(cell), []).append(cell)
    return groups
