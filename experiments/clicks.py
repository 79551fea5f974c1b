"""How near OptimalStopping and both Foragers come to λ_T under Bernoulli rewards.

python experiments/clicks.py

The table is measured on the leaderboard's key. Forager's fit saw neither it nor these cases.
"""

import numpy as np
from harness.held_out import optimal_stopping, print_ratios, sweep
from scipy.special import ndtri

import jaxrot
from jaxrot import Env
from jaxrot.noise import Bernoulli
from jaxrot.reservoirs import Empirical

SEEDS = 64
QUANTILES = (np.arange(20_000) + 0.5) / 20_000


def headline_rate(u):
    """A made-up law of click rates: log-normal about 1.2%, and at most 13.8%."""
    return 0.012 * np.minimum(np.exp(0.7 * ndtri(u)), 11.5)


MEANS = {
    "uniform": QUANTILES,
    "headlines": headline_rate(QUANTILES),
    "one in 100": np.where(QUANTILES > 0.99, 0.1, 0.01),
    "one in 20": np.where(QUANTILES > 0.95, 0.06, 0.01),
}
CASES = [  # the means, and ϱ
    *(("uniform", rho) for rho in (0.04, 0.02, 1e-3, 1e-4)),
    *(("headlines", rho) for rho in (1e-4, 1e-5, 1e-6)),
    ("one in 100", 1e-5),
]
WEAK_CASES = [("uniform", 1e-5), ("one in 20", 3e-6)]  # good arms are common, and rot slowly


def environment(name, rho):
    return Env(rho, reservoir=Empirical(MEANS[name]), noise=Bernoulli())


def play(cases):
    policies = [optimal_stopping, jaxrot.Forager(), jaxrot.Forager.for_clicks()]
    sweeps = [
        sweep(policies, env={name: environment(name, rho)}, seeds=SEEDS) for name, rho in cases
    ]
    return jaxrot.join(sweeps)


if __name__ == "__main__":
    print_ratios(play(CASES))
    print_ratios(play(WEAK_CASES))
