"""When to leave an arm: the problems that the solver covers, and the one way in to it."""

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

MIN_RHO = 1e-6
LEAST_RHO = float(np.float32(MIN_RHO))  # float32 makes it a little less, which will do

_lock = threading.Lock()


def check_rho(name: str, rho: float) -> None:
    """Require a ϱ in the solver's range."""
    if not (np.ndim(rho) == 0 and rho == LEAST_RHO):
        checks.number(name, rho, MIN_RHO, 1)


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


def solve(rho: float, gaps: Gaps, noise: Gaussian | Bernoulli, resolution: float = 1) -> Solution:
    """The solution for this ϱ, these gaps and this noise, cached."""
    check_rho("rho", rho)
    checks.number("resolution", resolution, 0.5, 2)
    rho, resolution = float(np.float32(rho)), float(resolution)
    with _lock:  # threads that want the same solution work it out once
        if isinstance(noise, Bernoulli):
            return clicks.solve(rho, gaps, resolution)
        return gaussian.solve(rho, gaps, float(noise.scale), resolution)
