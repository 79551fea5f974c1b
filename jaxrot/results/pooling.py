"""Average cells over their environments or their values of rho, seed by seed.

All cells share their seeds, so their runs are not independent. Each seed's average is one draw.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxrot.inputs.values import as_list, rho_at
from jaxrot.results.cells import OWN_RULE, Cell, rounded

_Place = tuple[str, float]  # an environment's label, and a rounded rho


def averaged(cells: pd.DataFrame, over: Any, missing: int) -> pd.DataFrame:
    """Make one row of the cells that differ only along the axes `over`: its `members`."""
    if over is None:
        return cells.assign(members=[[cell] for cell in cells["cell"]])
    axes = as_list("over", over)
    if not all(axis in ("env", "rho") for axis in axes):
        raise ValueError(f'over must be "env", "rho" or ["env", "rho"], got {over!r}')
    if missing:
        raise ValueError(f"cannot average a grid with holes: {missing:,} runs are unfinished")
    rows = cells.drop(columns=[*axes, "rounded_rho"] if "rho" in axes else axes)
    by = [name for name in ("env", "policy", "horizon", "rounded_rho") if name in rows]
    groups = [members for _, members in cells.groupby(by, sort=False)]
    wanted = _places_to_average(cells, axes)
    for members in groups:
        _refuse_holes(members, wanted)
    rows = rows.drop_duplicates(by, ignore_index=True)
    if "optimum" in rows:
        rows["optimum"] = [members["optimum"].mean(skipna=False) for members in groups]
    return rows.assign(
        totals=[np.mean(list(members["totals"]), axis=0) for members in groups],
        members=[list(members["cell"]) for members in groups],
    )


def _places_to_average(cells: pd.DataFrame, axes: list[str]) -> Callable[[Any], list[_Place]]:
    """Make the function from one cell of a row to every place that the row must have."""
    all_envs = cells["env"].unique()
    rhos_of = cells.groupby(["env", "horizon"])["rounded_rho"].agg(set).to_dict()
    rules = set(itertools.chain(*cells["rules"])) - {OWN_RULE}
    if all(len(rhos) == 1 for rhos in rhos_of.values()):
        rules = set()  # an environment with a rho of its own need not have the others'

    def places(cell: Any) -> list[_Place]:
        envs = all_envs if "env" in axes else [cell.env]
        if "rho" not in axes:
            return [(env, cell.rounded_rho) for env in envs]
        by_rule = {rounded(rho_at(rule, cell.horizon).value, cell.recipe.dtype) for rule in rules}
        # An environment that is absent at this horizon still gets a place, and so shows as a hole.
        rhos = {env: rhos_of.get((env, cell.horizon), {cell.rounded_rho}) for env in envs}
        return [(env, rho) for env in envs for rho in rhos[env] | by_rule]

    return places


def _refuse_holes(members: pd.DataFrame, wanted: Callable[[Any], list[_Place]]) -> None:
    """Require the cells of one row to fill all its places, with the same seeds."""
    first = next(members.itertuples())
    seeds_at = {(cell.env, cell.rounded_rho): cell.seeds for cell in members.itertuples()}
    all_seeds = np.unique(np.concatenate(list(seeds_at.values())))
    for env, rho in wanted(first):
        if len(absent := np.setdiff1d(all_seeds, seeds_at.get((env, rho), []))):
            hole = Cell(env=env, policy=first.policy, horizon=first.horizon, rho=rho)
            raise ValueError(
                f"cannot average a grid with holes: policy {hole.policy!r} lacks seed {absent[0]} "
                f"at {hole.where()}. Run it, or select a part. If each env has its own rho, pass "
                'over=["env", "rho"]'
            )
