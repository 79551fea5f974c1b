"""Load results, and join those of several sweeps once it is clear that they belong together."""

import collections
import functools
import itertools
import json
import os
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxrot.inputs import checks
from jaxrot.inputs.checks import warn
from jaxrot.inputs.values import as_list
from jaxrot.provenance import recipes
from jaxrot.provenance.recipes import Ingredient, Recipe
from jaxrot.results.cells import OWN_RULE, Cell, Grid, grouped, merged_grid
from jaxrot.results.results import Results
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.storage.directory import MANIFEST, Directory, PathArgument
from jaxrot.rules import PARTS

_IF_TUNED = (
    "Give each its own label. If it is one environment or policy that depends on the horizon, or a "
    "policy tuned to the environment, run those sweeps again with it as a function: their saved "
    "runs are kept"
)
_IF_EDITED = "To have that checked, run the older sweep again. For other code, use another label"
_IF_CORRECTED = "Run the older sweep again: if its runs have changed, use another directory"


def load(directory: PathArgument | Iterable[PathArgument], *, trust: bool = False) -> Results:
    """The results that a sweep saved in `directory`. If it is unfinished, a warning says so.

    Args:
        directory: one, or a list of them, whose results are then joined as by `join`.
        trust: True says that your code was the same in all, even where its stamps differ.

    Examples:
        >>> import jaxrot
        >>> policy = jaxrot.AlwaysFresh()
        >>> _ = jaxrot.sweep(policy, rho=0, horizon=100, seeds=2, out="job0")
        >>> _ = jaxrot.sweep(policy, rho=0, horizon=100, seeds=range(2, 4), out="job1")
        >>> jaxrot.load("job1").runs["seed"]
        array([2, 3])
        >>> jaxrot.load(["job0", "job1"]).runs["seed"]
        array([0, 1, 2, 3])
    """
    parts = {}
    for given in as_list("directory", directory):
        if not isinstance(given, str | os.PathLike):
            raise TypeError(
                f"directory must be a path or a list of paths, got a {type(given).__name__}: "
                "for results in memory, use jaxrot.join"
            )
        path = Path(given).expanduser()
        if (saved := Directory(path)).is_new:
            has_some = any(path.glob(f"*/{MANIFEST}"))
            advice = f". To join those within it, list them, as in {path / '*'}" if has_some else ""
            raise FileNotFoundError(
                f"{path} is not a results directory: it has no {MANIFEST}{advice}"
            )
        parts[str(path)] = Results(
            grid=saved.manifest.grid,
            cells=saved.ledger.gather(),
            gaps=saved.gaps,
            shows_env=saved.manifest.shows_env,
        )
    results = _join_named(parts, trust)
    if results.missing and len(parts) > 1:
        unfinished = [name for name, part in parts.items() if part.missing]
        warn(f"These directories are unfinished: {', '.join(unfinished)}")
    warn(*results._faults())
    return results


def join(results: Iterable[Results], *, trust: bool = False) -> Results:
    """All the runs of several results, as one. A run that comes twice counts once.

    They may differ in their seeds, rho, horizons, policies or environments. Another key or dtype,
    other measures, one label with two meanings, or one run with two outcomes, is a ValueError. A
    gap in the seeds gives a warning.

    What a function returned may differ between its arguments: an environment between horizons, and
    a policy between environments, horizons and rho. So may `OptimalStopping`. Your code must have
    the same stamp. To have an edit checked, run the older sweep again.

    Args:
        results: those to join.
        trust: True says that your code was the same in all, even where its stamps differ.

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
    whole = _join_named({f"results[{place}]": part for place, part in enumerate(parts)}, trust)
    warn(*whole._faults())
    return whole


def _join_named(parts: dict[str, Results], trust: bool) -> Results:
    """Join results, and call them by these names in a refusal."""
    checks.flag("trust", trust)
    if len(parts) == 1:
        return next(iter(parts.values()))
    _check_recipes(parts, trust)

    grid = merged_grid(x for part in parts.values() for x in part._grid.items())
    ledger, gaps = Ledger(), {}
    for part in parts.values():
        for cell in part._cells.keys() - ledger.pieces.keys():  # a mere plan may have stale stamps
            grid[cell] = grid[cell]._replace(recipe=part._grid[cell].recipe)
        ledger.add(part._cells)
        gaps.update(part._gaps)
    gathered = ledger.gather()
    _check_repeats(parts, gathered)
    shows_env = any(part._shows_env for part in parts.values())
    return Results(_in_a_sweeps_order(grid), gathered, gaps=gaps, shows_env=shows_env)


def _check_repeats(parts: dict[str, Results], gathered: dict[Cell, Runs]) -> None:
    """Refuse a run that has other numbers than the one that was kept of its seed."""
    for name, part in parts.items():
        for cell, runs in part._cells.items():
            if mismatch := gathered[cell].mismatch(runs, "earlier in the list", f"in {name}"):
                reason = f"for policy {cell.policy} at {cell.where()}, {mismatch}"
                raise _refusal(reason, "Leave that run out of one of them")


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

    recipe: Recipe  # with only what must agree on that topic
    has_runs: bool  # if not, its stamps mean nothing


def _topics(part: Results) -> Iterator[tuple[Hashable, Cell, Recipe]]:
    """Yield each topic, a cell that it concerns, and as much of its recipe as must agree."""
    entries = part._grid.items()
    varying = {cell.policy for cell, entry in entries if "policy" in entry.from_function}
    varying |= {cell.policy for cell, entry in entries if _is_told_its_env(entry.recipe)}
    for cell, entry in entries:
        recipe = entry.recipe
        blank = Recipe(key=recipe.key, dtype=recipe.dtype)
        yield "all", cell, blank._replace(measures=recipe.measures, source=recipe.source)
        only_env = blank._replace(environment=recipe.environment)
        if "environment" not in entry.from_function:
            yield ("environment", cell.env), cell, only_env
        yield ("environment", cell.env, cell.horizon), cell, only_env
        if OWN_RULE in entry.rules:
            own_rho = Ingredient(description=json.dumps({"rho": entry.typed_rho}))
            yield ("rho", cell.env, cell.horizon), cell, blank._replace(environment=own_rho)
        if cell.policy not in varying:
            at_any_horizon = recipe.policy._replace(revision=1, stamp="")
            yield ("policy", cell.policy), cell, blank._replace(policy=at_any_horizon)
            yield ("policy", cell.policy, cell.horizon), cell, blank._replace(policy=recipe.policy)
        yield cell, cell, blank._replace(policy=recipe.policy)


@functools.lru_cache(256)
def _is_told_its_env(recipe: Recipe) -> bool:
    """Tell whether a policy holds a part of its environment, and so may vary like a function."""
    parameters, env = recipe.parameters("policy"), recipe.parameters("environment")
    return any(parameters.get(name) == env[name] for name in PARTS)


def _check_recipes(parts: dict[str, Results], trust: bool) -> None:
    """Compare every two claims on a topic, so that the order of the results cannot matter."""
    claims: dict[Hashable, dict[_Claim, dict[str, Cell]]] = collections.defaultdict(dict)
    for name, part in parts.items():
        for topic, cell, recipe in _topics(part):
            claim = _Claim(recipe=recipe, has_runs=cell in part._cells)
            claims[topic].setdefault(claim, {}).setdefault(name, cell)

    for topic, makers in claims.items():
        for first, second in itertools.combinations(makers, 2):
            if makers[first].keys() & makers[second].keys():
                continue  # that was settled when those runs were put together
            (name, cell), other = next(iter(makers[first].items())), next(iter(makers[second]))
            if found := recipes.differences(first.recipe, second.recipe):
                reasons = "; ".join(cell.explain(x, f"in {name}", f"in {other}") for x in found)
                is_label = topic in [("environment", cell.env), ("policy", cell.policy)]
                advice = _IF_TUNED if is_label else f"That is at {cell.where()}"
                raise _refusal(reasons, "" if topic == "all" else advice)
            pair = first.recipe, second.recipe
            if first.has_runs and second.has_runs and recipes.other_stamps(*pair, trust):
                reason = f"{cell.name_stamps(*pair)} in {other} is not as in {name}"
                advice = _IF_CORRECTED if recipes.other_revisions(*pair) else _IF_EDITED
                raise _refusal(reason, f"{recipes.way_round(*pair)}. {advice}")


def _refusal(reason: str, advice: str) -> ValueError:
    message = f"these results cannot be joined: {reason}"
    return ValueError(f"{message}. {advice}" if advice else message)
