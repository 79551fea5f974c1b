"""Turn series of runs into the plain curves that `plots` draws. This loads Matplotlib."""

from typing import Any

import numpy as np

from jaxrot.plots import lettering
from jaxrot.plots.lettering import Name
from jaxrot.plots.lines import BaselineCurves, Curve
from jaxrot.results import stats
from jaxrot.results.baselines import Baselines
from jaxrot.results.series import Series
from jaxrot.results.tables import distinct_texts

_SYMBOLS = {"horizon": lettering.HORIZON, "rule": lettering.RHO, "rho": lettering.RHO}


def _names(lines: list[Series]) -> list[Name]:
    """Each line is named by its policy, and by whatever else tells it apart."""
    varying = [key for key in _SYMBOLS if len({line.fixed.get(key) for line in lines}) > 1]
    rho = distinct_texts([line.fixed.get("rho", 0) for line in lines], digits=6)
    written: dict[str, Any] = {"horizon": "{:,}".format, "rule": str, "rho": rho.get}
    names = []
    for line in lines:
        name: Name = (line.policy,)
        for key in varying:
            name += (", ", _SYMBOLS[key], f" = {written[key](line.fixed[key])}")
        names.append(name)
    return names


def curves(lines: list[Series], per_pull: bool = False) -> list[Curve]:
    """Means with 95% intervals."""
    found = []
    for name, line in zip(_names(lines), lines, strict=True):
        divisor = line.pulls if per_pull else np.ones(len(line.x))
        estimates = [stats.estimate(regret) for regret in line.regret]
        found.append(
            Curve(
                policy=line.policy,
                name=name,
                x=line.x,
                mean=np.array([estimate.mean for estimate in estimates]) / divisor,
                low=np.array([estimate.low for estimate in estimates]) / divisor,
                high=np.array([estimate.high for estimate in estimates]) / divisor,
                last_regrets=line.regret[-1].astype(float) / divisor[-1],
            )
        )
    return found


def baseline_curves(lines: list[Series], baselines: Baselines, per_pull: bool) -> BaselineCurves:
    """Lines that have the same points share their baselines."""
    distinct = {(*line.x, *line.rho, *line.pulls): line for line in lines}
    found = BaselineCurves(lowest=[], always_fresh=[])
    for line in distinct.values():
        pulls = np.ones(len(line.x)) if per_pull else line.pulls
        rates = np.array([baselines.lowest(rho) for rho in line.rho])
        found.lowest.append(np.column_stack([line.x, rates * pulls]))
        found.always_fresh.append(np.column_stack([line.x, baselines.gaps.mean * pulls]))
    return found
