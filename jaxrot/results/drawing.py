"""Turn series of runs into the plain curves that `plots` draws. This loads Matplotlib."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrot.inputs.checks import warn
from jaxrot.measures import REGRET
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.plots import lettering, panels
from jaxrot.plots.lettering import Name
from jaxrot.plots.lines import BaselineCurves, Curve, View, draw
from jaxrot.provenance.descriptions import rebuild
from jaxrot.results import stats
from jaxrot.results.cells import Grid
from jaxrot.results.series import Series
from jaxrot.results.tables import distinct_texts

_SYMBOLS = {"horizon": lettering.HORIZON, "rule": lettering.RHO, "rho": lettering.RHO}


def _names(lines: list[Series], with_env: bool) -> list[Name]:
    """Name each line by its policy, and by whatever else tells it apart."""
    varying = [key for key in _SYMBOLS if len({line.fixed.get(key) for line in lines}) > 1]
    rho = distinct_texts([line.fixed.get("rho", 0) for line in lines], digits=6)
    written: dict[str, Any] = {"horizon": "{:,}".format, "rule": str, "rho": rho.get}
    names = []
    for line in lines:
        name: Name = (line.policy, ", ", line.env) if with_env else (line.policy,)
        for key in varying:
            name += (", ", _SYMBOLS[key], f" = {written[key](line.fixed[key])}")
        names.append(name)
    return names


def curves(lines: list[Series], per_pull: bool = False, with_env: bool = False) -> list[Curve]:
    """Turn each line's runs into means with 95% intervals."""
    if not lines:
        raise ValueError("there is no finished run to plot")
    found = []
    for name, line in zip(_names(lines, with_env), lines, strict=True):
        divisor = line.pulls if per_pull else np.ones(len(line.x))
        estimates = [stats.estimate(totals) for totals in line.totals]
        found.append(
            Curve(
                policy=line.policy,
                name=name,
                is_level=line.is_level,
                x=line.x,
                mean=np.array([estimate.mean for estimate in estimates]) / divisor,
                low=np.array([estimate.low for estimate in estimates]) / divisor,
                high=np.array([estimate.high for estimate in estimates]) / divisor,
                last_totals=line.totals[-1].astype(float) / divisor[-1],
            )
        )
    return found


def _environments(lines: list[Series]) -> list[str]:
    return list(dict.fromkeys(line.env for line in lines))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Drawing:
    """Some results, ready to be drawn."""

    lines: list[Series]
    grid: Grid
    gaps: dict[str, Gaps]
    shows_env: bool
    view: View
    baselines: bool

    def __post_init__(self) -> None:
        if self.baselines and self.view.kind == "spread":
            raise ValueError("baselines need a line plot, and not the spread")
        if self.baselines and self.view.measure != REGRET:
            raise ValueError(f"baselines are of the regret, and not of {self.view.measure!r}")

    @property
    def labels(self) -> list[str]:
        """The labels of the policies, which choose the styles."""
        return [x.policy for x in (self.lines if self.view.kind == "parameter" else self.grid)]

    def on_axes(self, ax: Axes | None) -> Axes:
        """Draw all lines together."""
        together = curves(self.lines, self.view.per_pull, len(_environments(self.lines)) > 1)
        return draw(ax, together, self.labels, self.view, self._baselines_of(self.lines))

    def in_panels(self, figure: Figure | None, columns: int | None) -> Figure:
        """Draw each environment's lines in a panel of their own."""
        named_together = list(zip(self.lines, curves(self.lines, self.view.per_pull), strict=True))
        contents = [
            panels.Panel(
                title=env if self.shows_env else "",
                curves=[curve for line, curve in named_together if line.env == env],
                baselines=self._baselines_of([line for line in self.lines if line.env == env]),
            )
            for env in _environments(self.lines)
        ]
        return panels.draw(figure, contents, self.labels, self.view, columns)

    def _baselines_of(self, lines: list[Series]) -> BaselineCurves | None:
        """Work out one pair of baselines for all the lines that differ only in their policy."""
        if not self.baselines:
            return None
        envs = dict.fromkeys(env for line in lines for env in line.envs)
        of_env = {env: self._gaps_and_noise(env) for env in envs}
        if any(line.rho.min() < stopping.LEAST_RHO for line in lines):
            warn(f"λ* is not drawn where rho is below {stopping.MIN_RHO:g}, the solver's limit")
        points: dict[Any, set[tuple[Any, ...]]] = {}
        for line in lines:
            its_points = zip(line.x, line.pulls, line.rho, line.envs, strict=True)
            points.setdefault((line.env, *line.fixed.values()), set()).update(its_points)

        found = BaselineCurves(lowest=[], always_fresh=[])
        for together in dict.fromkeys(map(frozenset, points.values())):
            lowest, always_fresh = [], []
            for x, pulls, rho, env in sorted(together):
                gaps, noise = of_env[env]
                factor = 1 if self.view.per_pull else pulls
                lowest.append((x, _lowest_rate(rho, gaps, noise) * factor))
                always_fresh.append((x, gaps.mean * factor))
            found.lowest.append(np.array(lowest))
            found.always_fresh.append(np.array(always_fresh))
        return found

    def _gaps_and_noise(self, env: str) -> tuple[Gaps, Gaussian | Bernoulli]:
        """Return what an environment's baselines follow from, or say why it has none."""
        recipe = next(entry.recipe for cell, entry in self.grid.items() if cell.env == env)
        described = recipe.description("environment")
        needs = f"the baselines of env {env!r} need" if self.shows_env else "baselines need"
        rotting, noise = (
            rebuild(described[x]) or described[x]["name"] for x in ("rotting", "noise")
        )
        stopping.check_parts(needs, rotting, noise)
        if (reservoir := rebuild(described["reservoir"])) is not None:
            return Gaps.of(reservoir), noise
        if env not in self.gaps:
            raise ValueError(
                f"{needs} the gaps of the reservoir {described['reservoir']['name']}, which "
                "a sweep records as it ends if they are finite: run the same sweep again"
            )
        return self.gaps[env], noise


def _lowest_rate(rho: float, gaps: Gaps, noise: Gaussian | Bernoulli) -> float:
    """Return λ*, or NaN below the solver's range."""
    if rho < stopping.LEAST_RHO:
        return np.nan
    return stopping.solve(max(rho, stopping.MIN_RHO), gaps, noise).rate
