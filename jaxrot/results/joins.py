"""Join the results of several sweeps, once it is clear that they belong together."""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list
from jaxrot.messages import warn
from jaxrot.provenance.recipes import Recipe, compare
from jaxrot.results.cells import (
    Cell,
    Grid,
    function_labels,
    grouped,
    hidden_label,
    merged_grid,
    require_recipes,
    with_env_label,
)
from jaxrot.results.environments import label_among
from jaxrot.results.results import Results, warn_of_faults
from jaxrot.results.runs import Ledger
from jaxrot.rules import PARTS

_IF_TUNED = (
    "Give each its own label. If it is one policy, tuned to the horizon or the environment, run "
    "those sweeps again with it as a function: their saved runs are kept"
)
_IF_REWORDED = "If an edit changed nothing, run the older sweep again, which checks that"


def join(results: Iterable[Results]) -> Results:
    """All the runs of several results, as one. A run that comes twice counts once.

    They may differ in their seeds, rho, horizons, policies or environments. Another key or dtype,
    other measures, or one label with two meanings, is a ValueError. A gap in the seeds gives a
    warning.

    Examples:
        >>> import jaxrot
        >>> parts = [
        ...     jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=100, seeds=seeds)
        ...     for seeds in (range(0, 3), range(2, 5))
        ... ]
        >>> jaxrot.join(parts).runs["seed"]
        array([0, 1, 2, 3, 4])
    """
    parts = as_list("results", results)
    for part in parts:
        checks.instance("each of results", part, Results)
    whole = join_named({f"results[{place}]": part for place, part in enumerate(parts)})
    warn_of_faults(whole)
    return whole


def join_named(parts: dict[str, Results]) -> Results:
    """Join results, and call them by these names in a refusal."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    for part in parts.values():
        require_recipes(part._grid, needed_by="join")
    parts = _with_env_labels_matched(parts)
    doubts: dict[str, str] = {}
    for claims in _claims_by_topic(parts):
        doubts = _check_agreement(claims) | doubts
    warn(*doubts.values())

    entries = itertools.chain.from_iterable(part._grid.items() for part in parts.values())
    grid, ledger, gaps = _in_a_sweeps_order(merged_grid(entries)), Ledger(), {}
    for part in parts.values():
        ledger.add(part._cells)
        gaps.update(part._gaps)
    return Results(grid=grid, cells=ledger.gather(), gaps=gaps)


def _with_env_labels_matched(parts: dict[str, Results]) -> dict[str, Results]:
    """Show a label for each environment that was given alone, unless there is only one."""
    hidden = {name: hidden_label(part._grid) for name, part in parts.items() if part._grid}
    if len(set(hidden.values())) == 1:
        return parts
    labelled = [parts[name]._grid.items() for name, label in hidden.items() if label is None]
    others = merged_grid(itertools.chain.from_iterable(labelled))

    def relabelled(part: Results, old: str) -> Results:
        label = label_among(others, part._grid)
        return Results(
            grid=with_env_label(part._grid, label),
            cells=with_env_label(part._cells, label),
            gaps={label: part._gaps[old]} if old in part._gaps else {},
        )

    return parts | {name: relabelled(parts[name], old) for name, old in hidden.items() if old}


def _in_a_sweeps_order(grid: Grid) -> Grid:
    """Sort by environment, policy and horizon, each in the order in which they first come."""

    def places(field: str) -> dict[Any, int]:
        values = grouped(grid, by=lambda cell: getattr(cell, field))
        return {value: place for place, value in enumerate(values)}

    envs, policies, horizons = places("env"), places("policy"), places("horizon")
    order = sorted(grid, key=lambda x: (envs[x.env], policies[x.policy], horizons[x.horizon]))
    return {cell: grid[cell] for cell in order}


class _Claim(NamedTuple):
    """What some results say of one topic, such as the key or a label."""

    topic: Hashable
    recipe: Recipe  # with only what must agree on that topic
    cell: Cell  # one that it is said of
    source: str
    advice: str = ""  # if parameters differ


def _claims_by_topic(parts: dict[str, Results]) -> list[list[_Claim]]:
    """List the distinct claims on each topic. Topics come in the order of `_claims`."""
    by_topic: dict[Hashable, dict[Recipe, _Claim]] = {}
    for name, part in parts.items():
        for claim in _claims(name, part):
            by_topic.setdefault(claim.topic, {}).setdefault(claim.recipe, claim)
    return [list(claims.values()) for claims in by_topic.values()]


def _claims(source: str, part: Results) -> Iterator[_Claim]:
    """Yield what some results claim, with the widest topics first."""
    of_cells = [
        (cell, recipe)
        for cell, entry in part._grid.items()
        for recipe in (
            part._cells[cell].recipes if cell in part._cells else [entry.recipe._replace(code=())]
        )
    ]
    # Cells that differ only in rho mostly share their recipes.
    distinct = {(cell._replace(rho=0), recipe): None for cell, recipe in of_cells}
    varying = function_labels(part._grid) | {x.policy for x, y in distinct if _is_told_its_env(y)}

    def claim(topic: Hashable, cell: Cell, recipe: Recipe, advice: str = "") -> _Claim:
        return _Claim(topic=topic, recipe=recipe, cell=cell, source=source, advice=advice)

    for cell, recipe in distinct:
        yield claim(
            "key", cell, Recipe(key=recipe.key, dtype=recipe.dtype, measures=recipe.measures)
        )
        if recipe.measures:  # with neither ingredient, only the measures' hashes are left
            yield claim("measures' code", cell, recipe.only())
        yield claim(("env", cell.env), cell, recipe.only("environment"))
        if cell.policy not in varying:
            policy = recipe.only("policy")  # its hashes are those of one horizon
            yield claim(("policy", cell.policy), cell, policy._replace(code=()), _IF_TUNED)
            yield claim(("code", cell.policy, cell.horizon), cell, policy, _IF_TUNED)
    for cell, recipe in of_cells:
        yield claim(cell, cell, recipe, advice=f"That is at {cell.where()}")


def _is_told_its_env(recipe: Recipe) -> bool:
    """Tell whether a policy holds a part of its environment, and so may vary like a function."""
    parameters, env = recipe.description("policy")["parameters"], recipe.description("environment")
    return any(parameters.get(name) == env[name] for name in PARTS)


def _check_agreement(claims: list[_Claim]) -> dict[str, str]:
    """Refuse claims on one topic that contradict each other. Return warnings, by their subject.

    Every pair is compared, so that the order of the results cannot matter.
    """
    doubts: dict[str, str] = {}
    are_all_same = True
    for first, second in itertools.combinations(claims, 2):
        verdict, cell = compare(first.recipe, second.recipe), first.cell
        are_all_same &= verdict.answer == "same"
        if first.source == second.source:  # that was settled when they were put together
            continue
        if verdict.differences:
            places = f"in {first.source}", f"in {second.source}"
            raise _refusal([cell.explain(x, *places) for x in verdict.differences], second.advice)
        # An edit is refused on another back end too: no run can be played again here to excuse it.
        is_edit = verdict.answer == "differs" or verdict.cause == "another back end"
        for subject in verdict.edited:
            code = f"{cell.name_of(subject)}.code"
            if is_edit:
                reason = f"{code} in {second.source} is not as in {first.source}"
                raise _refusal([reason], _IF_REWORDED)
            if second.recipe.is_users_code(subject):
                doubts[code] = (
                    f"{first.source} and {second.source} are from different releases of jaxrot or "
                    f"JAX, so {code} is taken on trust: run the older sweep again to check it"
                )

    # Each pair may share a version of the code, while no one version gives the runs of all.
    hashes = [claim.recipe.hashes() for claim in claims if claim.recipe.code]
    if are_all_same and len(hashes) > 2 and not set.intersection(*hashes):
        sources = ", ".join(dict.fromkeys(claim.source for claim in claims))
        raise _refusal([f"no one version of your code gives the runs of {sources}"], _IF_REWORDED)
    return doubts


def _refusal(reasons: list[str], advice: str) -> ValueError:
    message = f"these results cannot be joined: {'; '.join(reasons)}"
    return ValueError(f"{message}. {advice}" if advice else message)
