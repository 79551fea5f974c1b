"""Which label an environment gets, when the user gives it none."""

from jaxrot.env import Env
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import Description, describe_parts, digest, up_to_date
from jaxrot.provenance.recipes import compare
from jaxrot.results.cells import Grid, grouped
from jaxrot.rules import PARTS


def default_label(described: Description, **as_written: str) -> str:
    """Name the parts that differ from `Env()`'s, as in `harmonic, beta_regular(beta=2)`."""
    usual = describe_parts(Env())
    parts = {name: up_to_date(described[name]) for name in PARTS}
    unusual = {name: x for name, x in parts.items() if digest(x) != digest(usual[name])}
    names = {name: labels.of_description(part) for name, part in unusual.items()} | as_written
    return ", ".join(names.values()) or "default"


def label_among(others: Grid, lone: Grid) -> str:
    """Choose the label to show for the one environment of `lone`, now that it meets others.

    It takes another's label only if it is clearly that environment, and otherwise its default.
    """
    recipe = next(iter(lone.values())).recipe.only("environment")
    cells_of = grouped(others, by=lambda cell: cell.env)
    verdicts = {env: compare(others[cells[0]].recipe, recipe) for env, cells in cells_of.items()}
    alike = [env for env, verdict in verdicts.items() if not verdict.differences]
    if len(alike) > 1:  # a single one may have been edited since, which the caller must see
        alike = [env for env in alike if verdicts[env].answer != "differs"]

    def fits_in_rho(other: Grid) -> bool:
        """Rho tells environments apart where one ran at its own, or where nothing else does."""
        has_rivals, lone_rhos = len(alike) > 1, {entry.env_rho for entry in lone.values()}
        if not has_rivals and lone_rhos <= {entry.env_rho for entry in other.values()} - {None}:
            return True
        if has_rivals or _own_rhos(lone) or _own_rhos(other):
            return {cell.rho for cell in lone} <= (_own_rhos(other) or {x.rho for x in other})
        return True

    equal = [env for env in alike if fits_in_rho({x: others[x] for x in cells_of[env]})]
    return equal[0] if len(equal) == 1 else default_label(recipe.description("environment"))


def _own_rhos(grid: Grid) -> set[float]:
    """Return the values of rho at which an environment ran because they were its own."""
    return {cell.rho for cell, entry in grid.items() if cell.rho == entry.env_rho}
