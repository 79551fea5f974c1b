"""The lower bound λ_T beside results, in those environments that have one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.descriptions import rebuild
from jaxrot.results.cells import EnvId


class _Solvable(NamedTuple):
    gaps: Gaps
    noise: Gaussian | Bernoulli


def _solvable(cell: Any, saved_gaps: dict[EnvId, Gaps]) -> _Solvable:
    """Rebuild what the solver needs of a cell's environment, or raise a ValueError with why not."""
    needs = f"in env {cell.own_env!r}, the optimum needs"
    described = cell.recipe.description("environment")
    parts = {name: rebuild(part) or part["name"] for name, part in described.items()}
    stopping.check_parts(needs, parts["rotting"], parts["noise"])
    if not isinstance(parts["reservoir"], str):  # of one that is not built in, only a name is known
        return _Solvable(gaps=Gaps.of(parts["reservoir"]), noise=parts["noise"])
    if cell.env_id not in saved_gaps:
        raise ValueError(
            f"{needs} the gaps of the reservoir {parts['reservoir']}, which a sweep records as it "
            "ends if they are finite: run the same sweep again"
        )
    return _Solvable(gaps=saved_gaps[cell.env_id], noise=parts["noise"])


def with_bounds(cells: pd.DataFrame, saved_gaps: dict[EnvId, Gaps], required: bool) -> pd.DataFrame:
    """Add λ_T for T = `pulls` as `optimum`, and what `AlwaysFresh` loses a pull as `mean_gap`.

    Both are NaN where there is no bound. If one is `required`, it is an error that no cell has one.
    """
    solvable, refusals = {}, []
    for cell in cells.drop_duplicates("env_id").itertuples():
        try:
            solvable[cell.env_id] = _solvable(cell, saved_gaps)
        except ValueError as refusal:
            refusals.append(refusal)
    if required and refusals and not solvable:
        raise refusals[0]

    optimum, mean_gap = np.full((2, len(cells)), np.nan)
    for row, cell in enumerate(cells.itertuples()):
        if env := solvable.get(cell.env_id):
            optimum[row] = stopping.solve(cell.rho, cell.pulls, env.gaps, env.noise).rate
            mean_gap[row] = env.gaps.mean
    return cells.assign(optimum=optimum, mean_gap=mean_gap)


def least_regret(cells: pd.DataFrame) -> pd.Series:
    """Return T·λ_T, to divide by. It is NaN where it is 0, as when all arms are the best."""
    return cells["pulls"] * cells["optimum"].where(cells["optimum"] > 0)
