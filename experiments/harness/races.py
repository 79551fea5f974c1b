"""Time contestants in turns, and check that they agree. `benchmark.py` says who races."""

import sys
import time

import numpy as np
from harness.contestants import POLICIES, KeptUCB
from harness.peers import plain_loops

import jaxrot

CONTESTED = POLICIES | {"index.kept": KeptUCB(), "noise": plain_loops.NoiseOnly()}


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


def means_agree(first, second):
    """Whether each row's two means are within 5 standard errors, by the first one's variance."""
    error = np.sqrt(first.var(axis=1, ddof=1) * (1 / first.shape[1] + 1 / second.shape[1]))
    return all(abs(first.mean(axis=1) - second.mean(axis=1)) < 5 * error)


def check_agreement(regrets):
    """Entries whose names end alike play one policy, and must agree."""
    firsts = {}
    for name, regret in regrets.items():
        first = firsts.setdefault(name.split()[-1], regret)
        if not name.endswith("noise") and not means_agree(first, regret):
            sys.exit(f"{name} disagrees: mean regret {regret.mean(1)} against {first.mean(1)}")


def speeds_in_turns(runs, horizon, rounds):
    """Return each one's regrets, its pulls a second in each round, and its seconds to compile."""
    regrets, cold = zip(*map(timed, runs), strict=True)
    seconds = np.array([[timed(run)[1] for run in runs] for _ in range(rounds)])
    speeds = np.array([regret.size * horizon for regret in regrets]) / seconds
    return regrets, speeds, np.maximum(0, cold - np.median(seconds, axis=0))


def spread(ratios):
    return f"{np.median(ratios):6.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def race(title, horizon, contestants, rounds):
    """Print each one's speed, and how many times as fast the first is."""
    regrets, speeds, compiling = speeds_in_turns(contestants.values(), horizon, rounds)
    check_agreement(dict(zip(contestants, regrets, strict=True)))
    print(f"\n{title}, T = {horizon:,}")
    for i, name in enumerate(contestants):
        print(
            f"  {name:28}{np.median(speeds[:, i]) / 1e6:8.1f} M pulls/s"
            f"   first is {spread(speeds[:, 0] / speeds[:, i])}   compile {compiling[i]:4.1f} s",
            flush=True,
        )


def time_ratio(title, first, second, rounds):
    first(), second()
    ratios = [timed(first)[1] / timed(second)[1] for _ in range(rounds)]
    print(f"  {title:46}{spread(ratios)}", flush=True)
