"""The grid of a sweep: which runs it has, by environment, policy, horizon and rho."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxrot.provenance.recipes import Difference, Recipe
from jaxrot.results import spans
from jaxrot.results.spans import Spans

K = TypeVar("K")
V = TypeVar("V")


class HiddenLabel(str):
    """The label of an environment that was given alone. No table, message or file shows it."""


def shown(label: str) -> str:
    """Return an environment's label as tables and files have it: empty if it is hidden."""
    return "" if isinstance(label, HiddenLabel) else label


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
        env = f"env {self.env!r}, " if shown(self.env) else ""
        return f"{env}horizon {self.horizon}, rho {self.rho:g}"

    def name_of(self, subject: str) -> str:
        """Name the subject of a `Difference` for a message, with its label in this cell."""
        if subject == "policy":
            return f"policy {self.policy}"
        has_label = subject == "environment" and shown(self.env)
        return f"environment {self.env!r}" if has_label else subject

    def explain(self, difference: Difference, there: str = "there", here: str = "here") -> str:
        """Word a difference between two recipes for this cell, which are from these places."""
        name = self.name_of(difference.subject) + difference.path
        return f"{name} is {difference.there} {there} and {difference.here} {here}"


class Entry(NamedTuple):
    """What a sweep has asked of one cell.

    Attributes:
        typed_rho: its rho before rounding, which tables show and a policy's function is given.
        rules: the ways in which that was written, such as `T^-0.5`.
        env_rho: the rounded rho that its `Env` came with, if any. `rho=` may have overridden it.
        from_function: whether its policy is what a function returned.
    """

    seeds: Spans
    recipe: Recipe
    typed_rho: float
    rules: tuple[str, ...] = ()
    env_rho: float | None = None
    from_function: bool = False


Grid = dict[Cell, Entry]


def merged_grid(entries: Iterable[tuple[Cell, Entry]]) -> Grid:
    """Make one entry of all that are for a cell. The first one's recipe and typed rho stay."""
    grid: Grid = {}
    for cell, entry in entries:
        if (first := grid.setdefault(cell, entry)) is not entry:
            grid[cell] = first._replace(
                seeds=spans.union(first.seeds + entry.seeds),
                rules=tuple(dict.fromkeys(first.rules + entry.rules)),
                env_rho=entry.env_rho if first.env_rho is None else first.env_rho,
                from_function=first.from_function or entry.from_function,
            )
    return grid


def run_count(grid: Grid) -> int:
    """Count the runs that a grid asks for."""
    return sum(spans.count(entry.seeds) for entry in grid.values())


def measure_names(grid: Grid) -> tuple[str, ...]:
    """Return the names of a grid's measures, which all of its cells share."""
    return next((entry.recipe.measures for entry in grid.values()), ())


def require_recipes(grid: Grid, needed_by: str) -> None:
    """Raise ValueError if a grid does not record what produced its runs."""
    if any(entry.recipe.key is None for entry in grid.values()):
        raise ValueError(
            f"{needed_by} needs the key and the policies, which results pickled by jaxrot 0.1 do "
            "not record: load their directory, or run the sweep again"
        )


def function_labels(grid: Grid) -> set[str]:
    """Return the labels of the policies that may differ between cells, as a function gave some."""
    return {cell.policy for cell, entry in grid.items() if entry.from_function}


def hidden_label(grid: Grid) -> str | None:
    """Return the label of a grid's only environment if that is hidden, and otherwise None."""
    first = next(iter(grid), None)
    return first.env if first and isinstance(first.env, HiddenLabel) else None


def with_env_label(by_cell: Mapping[Cell, V], label: str) -> dict[Cell, V]:
    """Give this label to the cells of a single environment."""
    return {cell._replace(env=label): value for cell, value in by_cell.items()}


def grouped(cells: Iterable[Cell], by: Callable[[Cell], K]) -> dict[K, list[Cell]]:
    """List the cells for each value of `by`, in order."""
    groups: dict[K, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(by(cell), []).append(cell)
    return groups
