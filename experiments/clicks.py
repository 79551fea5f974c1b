"""λ* under Bernoulli rewards, and how near OptimalStopping and both Foragers come to it.

python experiments/clicks.py

The table is measured on the leaderboard's key. Forager's fit saw neither it nor these cases.
"""

import time

import numpy as np
from harness.tables import header, over_the_rate, row, with_margins
from scipy.special import ndtri

import jaxrot
from jaxrot import Env, theory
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


def policies(env):
    optimal = jaxrot.OptimalStopping(reservoir=env.reservoir, noise=env.noise)
    return [optimal, jaxrot.Forager(), jaxrot.Forager.for_clicks()]


def print_row(name, rho):
    """Print one case, and return each policy's regret over λ*."""
    env, began = environment(name, rho), time.perf_counter()
    rate = theory.optimal_rate(rho, reservoir=env.reservoir, noise=env.noise)
    seconds = time.perf_counter() - began
    ratios, margins = over_the_rate(policies(env), env, seeds=SEEDS)
    cells = with_margins(ratios, margins, places=3)
    row(name, f"{rho:g}", f"{rate:.5f}", f"{seconds:.1f} s", *cells)
    return ratios


if __name__ == "__main__":
    header("Means", "ϱ", "λ*", "Solved in", "OptimalStopping", "Forager()", "Forager.for_clicks()")
    all_ratios = [print_row(name, rho) for name, rho in CASES]
    for title, summary in ("mean", np.mean), ("worst", np.max):
        row("", "", "", title, *(f"{x:.3f}" for x in summary(all_ratios, axis=0)))
    for name, rho in WEAK_CASES:
        print_row(name, rho)
