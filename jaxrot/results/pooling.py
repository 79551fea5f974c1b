"""Average cells over their environments or their values of rho, seed by seed.

All cells share their seeds, so their runs are not independent. Each seed's average is one draw.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxrot.inputs.values import as_list, rho_at
from jaxrot.results.cells import OWN_RULE, Cell, rounded


def averaged(cells: pd.DataFrame, over: Any, missing: int) -> pd.DataFrame:
    """Make one row of the cells that differ only along these axes. It lists them as `members`."""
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
    _refuse_holes(groups, cells, axes)
    return rows.drop_duplicates(by, ignore_index=True).assign(
        totals=[np.mean(list(members["totals"]), axis=0) for members in groups],
        members=[list(members["cell"]) for members in groups],
    )


def _refuse_holes(groups: list[pd.DataFrame], cells: pd.DataFrame, axes: list[str]) -> None:
    """Require each row to average every environment, or every rho, at the same seeds."""
    rhos_of = cells.groupby(["env", "horizon"])["rounded_rho"].agg(set).to_dict()
    rules = set(itertools.chain(*cells["rules"])) - {OWN_RULE}
    if "rho" not in axes or all(len(rhos) == 1 for rhos in rhos_of.values()):
        rules = set()  # an environment with a rho of its own need not have the others'
    for members in groups:
        first = next(members.itertuples())
        seeds_of = {(x.env, x.rounded_rho): x.seeds for x in members.itertuples()}
        all_seeds = np.unique(np.concatenate(list(seeds_of.values())))
        by_rule = {rounded(rho_at(x, first.horizon).value, first.recipe.dtype) for x in rules}
        for env in cells["env"].unique() if "env" in axes else [first.env]:
            rhos = rhos_of.get((env, first.horizon), {first.rounded_rho}) | by_rule
            for rho in rhos if "rho" in axes else [first.rounded_rho]:
                if len(absent := np.setdiff1d(all_seeds, seeds_of.get((env, rho), []))):
                    raise ValueError(
                        f"cannot average a grid with holes: policy {first.policy!r} lacks seed "
                        f"{absent[0]} at {Cell(env, '', first.horizon, rho).where()}. Run it, or "
                        'select a part. If each env has its own rho, pass over=["env", "rho"]'
                    )
