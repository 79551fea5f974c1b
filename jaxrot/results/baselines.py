"""What regret is set beside: the lowest in the long run, and that of fresh arms."""

from typing import NamedTuple, Self

import numpy as np

from jaxrot.env import Env
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.descriptions import Description, describe, rebuild


def needs_gaps(env: Env) -> bool:
    """Whether it has baselines that its description alone will not give."""
    try:
        stopping.check_parts("baselines need", env.rotting, env.noise)
    except ValueError:
        return False
    return rebuild(describe(env.reservoir)) is None


class Baselines(NamedTuple):
    """Of one environment, per pull."""

    gaps: Gaps
    scale: float

    @classmethod
    def of(cls, described: Description, kept: Gaps | None, label: str) -> Self:
        """From an environment's `describe_parts`, and its gaps if it `needs_gaps`."""
        needs = f"the baselines of env {label!r} need" if label else "baselines need"
        rotting, noise = (
            rebuild(described[x]) or described[x]["name"] for x in ("rotting", "noise")
        )
        stopping.check_parts(needs, rotting, noise)
        if (reservoir := rebuild(described["reservoir"])) is not None:
            kept = Gaps.of(reservoir)
        if kept is None:
            raise ValueError(
                f"{needs} the gaps of the reservoir {described['reservoir']['name']}, which "
                "a sweep records as it ends if they are finite: run the same sweep again"
            )
        return cls(gaps=kept, scale=noise.scale)

    def lowest(self, rho: float) -> float:
        """λ*, or NaN below the solver's range."""
        return (
            stopping.solve(rho, self.gaps, self.scale).rate if rho >= stopping.MIN_RHO else np.nan
        )
