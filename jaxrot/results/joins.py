"""Join the results of several sweeps, once it is clear that they belong together."""

import itertools
from collections.abc import Iterable
from typing import Any

from jaxrot.env import PARTS
from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list
from jaxrot.messages import warn
from jaxrot.results.agreement import Agreement
from jaxrot.results.environments import has_same_parts, label_among
from jaxrot.results.grid import UNLABELLED, Cell, Grid, grouped, joined, with_env_label
from jaxrot.results.ledger import Runs, merged, within
from jaxrot.results.provenance import Provenance
from jaxrot.results.results import Results, known_provenance, warn_of_faults


def join(results: Iterable[Results]) -> Results:
    """All the runs of several results, as one. A run that comes twice counts once.

    They may differ in their seeds, rho, horizons, policies or environments. Another key or dtype,
    or one label with two meanings, is a ValueError. A gap in the seeds gives a warning.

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
    """`join`, where a refusal calls the parts by these names."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    parts = _with_env_labels(
        {name: _with_told_policies_varying(part) for name, part in parts.items()}
    )
    agreement = Agreement()
    for name, part in parts.items():
        agreement.admit(name, part._provenance)
    for doubt in agreement.doubts:
        warn(doubt)

    first = next(iter(parts.values()))._provenance
    provenance, dtype = Provenance(key=first.key, dtype=first.dtype), first.dtype
    pieces: dict[Cell, list[Runs]] = {}
    for part in parts.values():
        provenance.add(part._provenance)
        for cell, runs in part._cells.items():
            pieces.setdefault(cell.as_run(dtype), []).append(runs)
    entries = itertools.chain.from_iterable(part._grid.items() for part in parts.values())
    grid = _in_a_sweeps_order(joined(entries, dtype))
    cells = within(grid, {cell: merged(runs) for cell, runs in pieces.items()}, dtype)
    return Results(grid=grid, cells=cells, provenance=provenance)


def _with_told_policies_varying(part: Results) -> Results:
    """A policy that was told its environment's parts may differ as they do, like a function."""
    provenance = known_provenance(part, needed_by="join")
    for cell in part._grid:
        parameters = provenance.policy_in(cell)["parameters"]
        if any(parameters.get(x) == provenance.environments[cell.env][x] for x in PARTS):
            provenance.let_vary(cell.policy)
    return Results(grid=part._grid, cells=part._cells, provenance=provenance)


def _with_env_labels(parts: dict[str, Results]) -> dict[str, Results]:
    """An environment with no label gets one, unless there is no other to tell it from."""
    described = [part._provenance.environments for part in parts.values()]
    labelled = {label: x for each in described for label, x in each.items() if label != UNLABELLED}
    unlabelled = [each[UNLABELLED] for each in described if UNLABELLED in each]
    if not labelled and all(has_same_parts(x, unlabelled[0]) for x in unlabelled):
        return parts

    def relabelled(part: Results) -> Results:
        if UNLABELLED not in part._provenance.environments:
            return part
        label = label_among(labelled, part._provenance.environments[UNLABELLED])
        return Results(
            grid=with_env_label(part._grid, label),
            cells=with_env_label(part._cells, label),
            provenance=part._provenance.with_env_label(label),
        )

    return {name: relabelled(part) for name, part in parts.items()}


def _in_a_sweeps_order(grid: Grid) -> Grid:
    """By environment, policy and horizon, each in the order in which they first come."""

    def places(field: str) -> dict[Any, int]:
        values = grouped(grid, by=lambda cell: getattr(cell, field))
        return {value: place for place, value in enumerate(values)}

    envs, policies, horizons = places("env"), places("policy"), places("horizon")
    order = sorted(grid, key=lambda x: (envs[x.env], policies[x.policy], horizons[x.horizon]))
    return {cell: grid[cell] for cell in order}
