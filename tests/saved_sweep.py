"""The sweep in `data/format-1-own` and `data/format-2`, and what the later formats add to it.

As a script, it writes a directory like `data/format-5`. In `data/format-4`, two seeds of "u²" were
first swept with no label, and `data/format-3` is that without measures.
"""

import sys
from typing import Any

import numpy as np

import jaxrot
from jaxrot.noise import Gaussian


class Timetable(jaxrot.AlwaysFresh):
    when: Any = jaxrot.static(default=None)
    periods: Any = 50

    def select(self, state, t):
        fresh = ((t - 1) % self.periods == 0).any() if self.when is None else self.when(t)
        return jaxrot.Action(fresh=fresh)


class Squared(jaxrot.reservoirs.Reservoir):
    def quantile(self, u):
        return u * u


def every(period):
    return lambda t: (t - 1) % period == 0


POLICIES = [
    jaxrot.AlwaysFresh(),
    Timetable(),
    Timetable(periods=np.arange(100, 200)),
    Timetable(when=every(7)),
    Timetable(when=every(9)),
]
OPTIONS = {"rho": [0.01, "1/T"], "horizon": 300, "env": jaxrot.Env(reservoir=Squared())}
WIDER_POLICIES = {
    "always_fresh": jaxrot.AlwaysFresh(),
    "tuned": lambda horizon, env: Timetable(periods=round(1 / env.rho)),
}
WIDER_OPTIONS = OPTIONS | {
    "env": {"u²": OPTIONS["env"], "louder": jaxrot.Env(0, reservoir=Squared(), noise=Gaussian(2))}
}
MEASURES = {"switches": lambda step: step.switched, "paid, Σ": lambda step: step.reward}

if __name__ == "__main__":
    jaxrot.sweep(
        WIDER_POLICIES, seeds=range(2, 6), measures=MEASURES, out=sys.argv[1], **WIDER_OPTIONS
    )
