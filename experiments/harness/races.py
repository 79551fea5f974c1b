"""Time contestants in turns, and check that they agree. `benchmark.py` says who races."""

import sys
import time

import numpy as np
from harness.contestants import POLICIES
from harness.peers import plain_loops

import jaxrot

CONTESTED = POLICIES | {"noise": plain_loops.NoiseOnly()}


def panel_rhos(horizon):
    """The eight of the paper's panel (a)."""
    return [horizon ** (-tenths / 10) for tenths in range(3, 11)]


def ours(name, rhos, horizon, seeds, **options):
    results = jaxrot.sweep(
        CONTESTED[name], rho=rhos, horizon=horizon, seeds=seeds, progress=False, **options
    )
    return results.runs["regret"].reshape(len(rhos), seeds)


def timed(run):
    began = time.perf_counter()
    return run(), time.perf_counter() - began


def check_agreement(regrets):
    """Entries whose names end alike play one policy, and must agree within 5 standard errors."""
    firsts = {}
    for name, regret in regrets.items():
        first = firsts.setdefault(name.split()[-1], regret)
        error = np.sqrt(first.var(axis=1, ddof=1) * (1 / first.shape[1] + 1 / regret.shape[1]))
        if not name.endswith("noise") and not all(abs(first.mean(1) - regret.mean(1)) < 5 * error):
            sys.exit(f"{name} disagrees: mean regret {regret.mean(1)} against {first.mean(1)}")


def spread(ratios):
    return f"{np.median(ratios):6.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def race(title, horizon, contestants, rounds):
    """Print each one's speed, and how many times as fast the first is."""
    cold = {name: timed(run) for name, run in contestants.items()}
    check_agreement({name: regret for name, (regret, _) in cold.items()})
    seconds = np.array([[timed(run)[1] for run in contestants.values()] for _ in range(rounds)])
    speeds = np.array([regret.size * horizon for regret, _ in cold.values()]) / seconds
    print(f"\n{title}, T = {horizon:,}")
    for i, name in enumerate(contestants):
        ratios, compiling = speeds[:, 0] / speeds[:, i], cold[name][1] - np.median(seconds[:, i])
        print(
            f"  {name:28}{np.median(speeds[:, i]) / 1e6:8.1f} M pulls/s"
            f"   first is {spread(ratios)}   compile {max(0, compiling):4.1f} s",
            flush=True,
        )


def time_ratio(title, first, second, rounds):
    first(), second()
    ratios = [timed(first)[1] / timed(second)[1] for _ in range(rounds)]
    print(f"  {title:46}{spread(ratios)}", flush=True)
