"""Turn series of runs into the plain curves that `plots` draws. This loads Matplotlib."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrot.messages import warn
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.plots import lettering, panels
from jaxrot.plots.lettering import Name
from jaxrot.plots.lines import KINDS, BaselineCurves, Curve, draw
from jaxrot.provenance.descriptions import rebuild
from jaxrot.results import stats
from jaxrot.results.cells import Grid, shown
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


def _environments(lines: list[Series]) -> list[str]:
    return list(dict.fromkeys(line.env for line in lines))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Drawing:
    """Some results, ready to be drawn. `Results.plot` describes the last four fields."""

    lines: list[Series]
    grid: Grid
    gaps: dict[str, Gaps]
    kind: str
    log: bool
    per_pull: bool
    baselines: bool

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, got {self.kind!r}")
        if self.baselines and self.kind == "spread":
            raise ValueError("baselines need a line plot, and not the spread")

    @property
    def labels(self) -> list[str]:
        """The labels of the policies, which choose the styles."""
        return [cell.policy for cell in self.grid]

    def on_axes(self, ax: Axes | None) -> Axes:
        """Draw all lines together."""
        return draw(
            ax,
            curves(self.lines, self.per_pull, with_env=len(_environments(self.lines)) > 1),
            self.labels,
            kind=self.kind,
            log=self.log,
            per_pull=self.per_pull,
            baselines=self._baselines_of(self.lines),
        )

    def in_panels(self, figure: Figure | None, columns: int | None) -> Figure:
        """Draw each environment's lines in a panel of their own."""
        named_together = list(zip(self.lines, curves(self.lines, self.per_pull), strict=True))
        contents = [
            panels.Panel(
                title=shown(env),
                curves=[curve for line, curve in named_together if line.env == env],
                baselines=self._baselines_of([line for line in self.lines if line.env == env]),
            )
            for env in _environments(self.lines)
        ]
        return panels.draw(
            figure,
            contents,
            self.labels,
            kind=self.kind,
            log=self.log,
            per_pull=self.per_pull,
            columns=columns,
        )

    def _baselines_of(self, lines: list[Series]) -> BaselineCurves | None:
        """Work out one pair of baselines for each distinct environment and set of points."""
        if not self.baselines:
            return None
        of_env = {env: self._gaps_and_noise(env) for env in _environments(lines)}
        if any(line.rho.min() < stopping.LEAST_RHO for line in lines):
            warn(f"λ* is not drawn where rho is below {stopping.MIN_RHO:g}, the solver's limit")
        distinct = {(line.env, *line.x, *line.rho, *line.pulls): line for line in lines}
        found = BaselineCurves(lowest=[], always_fresh=[])
        for line in distinct.values():
            gaps, noise = of_env[line.env]
            pulls = np.ones(len(line.x)) if self.per_pull else line.pulls
            rates = np.array([_lowest_rate(rho, gaps, noise) for rho in line.rho])
            found.lowest.append(np.column_stack([line.x, rates * pulls]))
            found.always_fresh.append(np.column_stack([line.x, gaps.mean * pulls]))
        return found

    def _gaps_and_noise(self, env: str) -> tuple[Gaps, Gaussian | Bernoulli]:
        """Return what an environment's baselines follow from, or say why it has none."""
        recipe = next(entry.recipe for cell, entry in self.grid.items() if cell.env == env)
        described = recipe.description("environment")
        needs = f"the baselines of env {env!r} need" if shown(env) else "baselines need"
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
