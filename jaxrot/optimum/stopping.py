"""When to leave an arm: the problems that the solver covers, and the one way in to it."""

import math
import threading
from typing import Any

import numpy as np

from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks
from jaxrot.noise import Bernoulli, Gaussian
from jaxrot.optimum import clicks, gaussian
from jaxrot.optimum.gaps import Gaps
from jaxrot.optimum.induction import Solution
from jaxrot.rotting import Constant

_LEAST_LONG_RUN_RHO = float(np.float32(1e-6))  # float32 makes it a little less, which will do

_lock = threading.Lock()


def check_rho(rho: float, horizon: float) -> None:
    """Require a ϱ in the solver's range."""
    checks.number("rho", rho, 0, 1)
    if horizon == math.inf and rho < _LEAST_LONG_RUN_RHO:
        raise ValueError(f"the optimum needs a horizon where rho is below 1e-06, got rho {rho:g}")


def _check_type(needs: str, kind: str, part: Any, *wanted: Any) -> None:
    """A subclass may behave in any way, so it will not do."""
    for cls in wanted:
        if part is cls:  # this check then says that the parentheses were left out
            checks.instance(kind, part, cls)
    if type(part) not in wanted:
        names = " or ".join(cls.name for cls in wanted)
        raise ValueError(f"{needs} {names} {kind}, got {getattr(part, 'name', part)}")


def check_noise(needs: str, noise: Any) -> None:
    """Require noise that the solver covers. `needs` begins the error."""
    _check_type(needs, "noise", noise, Gaussian, Bernoulli)
    if isinstance(noise, Gaussian) and not is_traced(noise.scale) and noise.scale == 0:
        raise ValueError(f"{needs} gaussian noise of a scale above 0, got gaussian(scale=0)")


def check_parts(needs: str, rotting: Any, noise: Any) -> None:
    """Require rotting that it covers, too."""
    _check_type(needs, "rotting", rotting, Constant)
    check_noise(needs, noise)


def solve(
    rho: float, horizon: float, gaps: Gaps, noise: Gaussian | Bernoulli, resolution: float = 1
) -> Solution:
    """The solution for this problem, cached. An infinite horizon stands for the long run."""
    check_rho(rho, horizon)
    checks.number("resolution", resolution, 0.5, 2)
    rho, resolution = float(np.float32(rho)), float(resolution)
    if isinstance(noise, Bernoulli):
        clicks.check_means(gaps)
    if gaps.mean_excess == 0:  # no arm is better than a fresh one, so each is left at once
        return Solution(rate=gaps.values[0], pulls=np.zeros(1), boundary=np.zeros(1))
    if horizon < math.inf and rho >= _LEAST_LONG_RUN_RHO:
        long_run = solve(rho, math.inf, gaps, noise, resolution)
        if long_run.pulls[-1] < horizon:  # no arm lasts so long, so all such horizons share it
            return long_run
    with _lock:  # threads that want the same solution work it out once
        if isinstance(noise, Bernoulli):
            solution = clicks.solve(rho, horizon, gaps, resolution)
        else:
            solution = gaussian.solve(rho, horizon, gaps, float(noise.scale), resolution)
    return solution.shifted(gaps.values[0])
