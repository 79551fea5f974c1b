"""The benchmark's peers: each policy as the scalar float64 loop that a skilled user would write.

They use NumPy's fastest generator, fast-math, squares in place of square roots, and a table of
SSUCB's logarithms that all runs share. Run as a script, this does the runs of
`jaxrot paper --released`.
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")
ONE = np.uint64(1)  # unsigned indices skip the check for negative ones


@compiled
def noise(rng, horizon, rho):
    total = 0.0
    for _ in range(horizon):
        total += rng.standard_normal()
    return total


@compiled
def ucb_tp(rng, horizon, rho, delta, width):
    regret, gap, n, deficit = 0.0, rng.random(), 0.0, 0.0
    for _ in range(horizon):
        regret += gap
        n += 1
        deficit += gap - rng.standard_normal() - delta + rho * n
        gap += rho
        if deficit * abs(deficit) > width * n:
            gap, n, deficit = rng.random(), 0.0, 0.0
    return regret


@compiled
def _choose(rng, weights, alpha):
    left, scale = rng.random(), (1 - alpha) / weights.sum()
    for choice in range(len(weights)):
        probability = scale * weights[choice] + alpha / len(weights)
        left -= probability
        if left <= 0:
            break
    return choice, probability


@compiled
def _reweigh(weights, choice, probability, alpha, gain):
    weights[choice] *= math.exp(alpha / (len(weights) * probability) * (0.5 + gain))
    if weights[choice] > 1e100:
        weights *= 1e-100


@compiled
def aucb_tp(rng, horizon, rho, width, fresh_blocks, length, alpha, reward_range, rates):
    weights, deltas = np.ones(len(rates)), np.cbrt(rates)
    regret, gap = 0.0, rng.random()
    for first in range(0, horizon, length):
        choice, probability = _choose(rng, weights, alpha)
        beta, delta, n, deficit, earned = rates[choice], deltas[choice], 0.0, 0.0, 0.0
        if fresh_blocks:
            gap = rng.random()
        for _ in range(min(length, horizon - first)):
            shortfall = gap - rng.standard_normal()
            regret += gap
            earned += 1 - shortfall
            n += 1
            deficit += shortfall - delta + beta * n
            gap += rho
            if deficit * abs(deficit) > width * n:
                gap, n, deficit = rng.random(), 0.0, 0.0
        _reweigh(weights, choice, probability, alpha, earned / reward_range)
    return regret


@compiled
def _windows(rng, steps, rho, delta, margins, history):
    """The regret and the reward of the sliding-window test over `steps` steps."""
    regret, earned, gap, n, deficit = 0.0, 0.0, rng.random(), np.uint64(0), 0.0
    for _ in range(steps):
        shortfall = gap - rng.standard_normal()
        regret += gap
        earned += 1 - shortfall
        gap += rho
        history[n] = deficit
        n += ONE
        deficit += shortfall - delta
        w, j, failed = ONE, np.uint64(0), False
        while w <= n:
            failed |= deficit - history[n - w] > margins[j]
            w <<= ONE
            j += ONE
        if failed:
            gap, n, deficit = rng.random(), np.uint64(0), 0.0
    return regret, earned


@compiled
def ucbt_asw(rng, horizon, rho, delta, margins):
    return _windows(rng, horizon, rho, delta, margins, np.empty(horizon))[0]


@compiled
def aucbt_asw(rng, horizon, rho, margins, length, alpha, reward_range, deltas):
    weights, history, regret = np.ones(len(deltas)), np.empty(length), 0.0
    for first in range(0, horizon, length):
        choice, probability = _choose(rng, weights, alpha)
        steps = min(length, horizon - first)
        lost, earned = _windows(rng, steps, rho, deltas[choice], margins, history)
        regret += lost
        _reweigh(weights, choice, probability, alpha, earned / reward_range)
    return regret


@compiled
def tree(rng, horizon, rho, arms, widths):
    """The released SSUCB, or SS-Greedy if `widths` is empty, on a binary tournament tree."""
    size = 1
    while size < arms:
        size *= 2
    gaps, pulls, sums = rng.random(arms), np.zeros(arms), np.zeros(arms)
    scores, winners = np.full(2 * size, -1e300), np.zeros(2 * size, np.uint32)
    regret, winner = 0.0, np.uint32(0)
    for t in range(horizon):
        winner = np.uint32(t) if t < arms else winner
        regret += gaps[winner]
        pulls[winner] += 1
        sums[winner] += 1 - gaps[winner] + rng.standard_normal()
        gaps[winner] += rho
        score = sums[winner] / pulls[winner]
        if len(widths):
            score += math.sqrt(widths[t] / pulls[winner])
        node = np.uint64(winner + size)
        while node > ONE:
            scores[node], winners[node] = score, winner
            rival_score, rival = scores[node ^ ONE], winners[node ^ ONE]
            if rival_score > score:
                score, winner = rival_score, rival
            node >>= ONE
    return regret


@compiled
def full_scan(rng, horizon, rho, arms, widths):
    """The text's SSUCB: every arm's index at every step."""
    gaps, pulls, sums = rng.random(arms), np.zeros(arms), np.zeros(arms)
    means, spreads, regret = np.zeros(arms), np.zeros(arms), 0.0
    for t in range(horizon):
        arm = t
        if t >= arms:
            radius, best = math.sqrt(widths[t]), -1e300
            for other in range(arms):
                index = means[other] + radius * spreads[other]
                if index > best:
                    best, arm = index, other
        regret += gaps[arm]
        pulls[arm] += 1
        sums[arm] += 1 - gaps[arm] + rng.standard_normal()
        gaps[arm] += rho
        means[arm], spreads[arm] = sums[arm] / pulls[arm], 1 / math.sqrt(pulls[arm])
    return regret


@compiled
def ss_thompson(rng, horizon, rho, arms):
    gaps, pulls, sums = rng.random(arms), np.zeros(arms), np.zeros(arms)
    means, spreads, regret = np.zeros(arms), np.zeros(arms), 0.0
    for t in range(horizon):
        arm = t
        if t >= arms:
            best = -1e300
            for other in range(arms):
                index = means[other] + rng.standard_normal() * spreads[other]
                if index > best:
                    best, arm = index, other
        regret += gaps[arm]
        pulls[arm] += 1
        sums[arm] += 1 - gaps[arm] + rng.standard_normal()
        gaps[arm] += rho
        means[arm], spreads[arm] = sums[arm] / pulls[arm], 1 / math.sqrt(pulls[arm])
    return regret


@compiled
def always_fresh(rng, horizon, rho):
    """No reward is drawn, since none is read. jaxrot's compiler drops them too."""
    regret = 0.0
    for _ in range(horizon):
        regret += rng.random()
    return regret


def _master(horizon, length, bound, candidates):
    count, spread = len(candidates), length * math.log(max(horizon, 2))
    alpha = math.sqrt(count * math.log(count) / ((math.e - 1) * math.ceil(horizon / length)))
    return length, min(1.0, alpha), 2 * bound * spread + 4 * math.sqrt(spread), candidates


def _loop(name, horizon):
    """The loop of this name, and its further arguments as a function of rho."""
    root, log = math.isqrt(horizon - 1) + 1, math.log(horizon)
    rates = 2.0 ** -np.arange(3, max(3, math.ceil(1.5 * math.log2(root))) + 1)
    deltas = 2.0 ** -np.arange(max(1, math.ceil(math.log2(root))))
    margins = np.sqrt(12 * 2.0 ** np.arange(32))
    t = np.arange(1.0, horizon + 1 if name.startswith("ssucb") else 1)
    widths = 2 * np.log(1 + t * np.log(t) ** 2)
    master = _master(horizon, root, 93, rates)

    def delta(rho):
        return max(rho ** (1 / 3), horizon**-0.5)

    return {
        "noise": (noise, lambda rho: ()),
        "always_fresh": (always_fresh, lambda rho: ()),
        "ucb_tp": (ucb_tp, lambda rho: (delta(rho), 10 * log)),
        "ucb_tp.released": (ucb_tp, lambda rho: (rho ** (1 / 3), 8 * log)),
        "aucb_tp": (aucb_tp, lambda rho: (10 * math.log(root), True, *master)),
        "aucb_tp.released": (aucb_tp, lambda rho: (8 * log, False, *master)),
        "ssucb": (full_scan, lambda rho: (root, widths)),
        "ssucb.released": (tree, lambda rho: (root, widths)),
        "ss_greedy": (tree, lambda rho: (root, widths)),
        "ss_thompson": (ss_thompson, lambda rho: (root,)),
        "ucbt_asw": (ucbt_asw, lambda rho: (delta(rho), margins * math.sqrt(log))),
        "aucbt_asw": (
            aucbt_asw,
            lambda rho: (margins * math.sqrt(math.log(root)), *_master(horizon, root, 50, deltas)),
        ),
    }[name]


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def sweep(name, rhos, horizon, seeds, threads=None):
    """Regret as [rho, seed], with one thread for each core."""
    loop, arguments = _loop(name, horizon)
    jobs = [(rho, arguments(rho)) for rho in rhos for _ in range(seeds)]
    threads, regret = threads or cores(), np.empty(len(jobs))

    def work(thread):
        rng = np.random.Generator(np.random.SFC64(thread))
        for i in range(thread, len(jobs), threads):
            regret[i] = loop(rng, horizon, jobs[i][0], *jobs[i][1])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
    return regret.reshape(len(rhos), seeds)


if __name__ == "__main__":
    for policy in "ucb_tp", "aucb_tp", "ssucb":
        for steps in 1, *range(10**5, 10**6 + 1, 10**5):
            tenths = [5, 6, 15] if steps < 10**6 else [*range(3, 11), 15]
            found = sweep(f"{policy}.released", {steps ** (-x / 10) for x in tenths}, steps, 10)
        print(policy, np.sort(found.mean(axis=1) / steps).round(3))
