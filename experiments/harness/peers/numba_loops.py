"""The benchmark's peers: each policy as the scalar float64 loop that a skilled user would write.

They use NumPy's fastest generator, fast-math, squares in place of square roots, and tables of
logarithms and roots that all runs share. Run as a script, this does the runs of
`jaxrot paper --released`.
"""

import functools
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


@numba.njit(inline="always")
def _climb(scores, winners, size, winner, score):
    """Give one arm a new score in a binary tournament tree of `size` leaves. Return the best."""
    node = np.uint64(winner + size)
    while node > ONE:
        scores[node], winners[node] = score, winner
        rival_score, rival = scores[node ^ ONE], winners[node ^ ONE]
        if rival_score > score:
            score, winner = rival_score, rival
        node >>= ONE
    return winner


@compiled
def _leaves(arms):
    size = 1
    while size < arms:
        size *= 2
    return size


@compiled
def tree(rng, horizon, rho, arms, widths):
    """The released SSUCB, or SS-Greedy if `widths` is empty, on a binary tournament tree."""
    size = _leaves(arms)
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
        winner = _climb(scores, winners, size, winner, score)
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


@compiled
def cbt(rng, horizon, rho, target, width):
    regret, gap, n, losses, squares = 0.0, rng.random(), 0.0, 0.0, 0.0
    for _ in range(horizon):
        loss = gap - rng.standard_normal()
        regret += gap
        gap += rho
        n, losses, squares = n + 1, losses + loss, squares + loss * loss
        excess, spread = losses - target * n, max(squares * n - losses * losses, 0.0)
        if (losses > width * target * n) | (excess * abs(excess) * n > width * width * spread):
            gap, n, losses, squares = rng.random(), 0.0, 0.0, 0.0
    return regret


@compiled
def optimal_stopping(rng, horizon, rho, boundary):
    regret, gap, n, shortfall = 0.0, rng.random(), np.uint64(0), 0.0
    for _ in range(horizon):
        regret += gap + rho * n
        shortfall += gap - rng.standard_normal()
        n += ONE
        if shortfall > boundary[n]:
            gap, n, shortfall = rng.random(), np.uint64(0), 0.0
    return regret


@compiled
def marginal_value(rng, horizon, rho, inverse_roots):
    regret, lost, gap, n, credit = 0.0, 0.0, rng.random(), np.uint64(0), 0.0
    for root in inverse_roots:
        loss = gap - rng.standard_normal()
        regret += gap
        gap += rho
        lost += loss
        average = max(lost * root * root, root)
        credit = min(credit + 0.65 * average + 0.4 * inverse_roots[n] - loss, 0.5 / average**2)
        n += ONE
        if credit < 0:
            gap, n, credit = rng.random(), np.uint64(0), 0.0
    return regret


@compiled
def _forager_terms(weights, steps, lost, first_lost, arms, squared_change, changes, ages):
    noise = math.sqrt(squared_change / (2 * max(changes, 1)))
    rate = max(lost / steps, noise / math.sqrt(steps), 1e-30)
    saving, doubt = first_lost / arms - rate, noise / math.sqrt(arms + 1)
    age = 1 + ages / steps
    features = (
        1.0,
        math.log(min(max(noise / rate, 0.02), 50)),
        math.log(min(max((max(saving, 0) + doubt) / rate, 0.02), 50)),
        math.log(min(age, 1e5)),
        math.log(min(1 + steps / arms, 1e5)),
    )
    for_allowance = for_patience = for_cap = 0.0
    for i, feature in enumerate(features):
        for_allowance += weights[0, i] * feature
        for_patience += weights[1, i] * feature
        for_cap += weights[2, i] * feature
    allowance = 1.2 * rate / (1 + math.exp(-for_allowance)) - 10 * max(-saving - doubt, 0)
    return allowance, noise * math.exp(for_patience), noise * math.sqrt(age) * math.exp(for_cap)


@compiled
def forager(rng, horizon, rho, inverse_roots, weights):
    regret, gap, n, credit, last_loss = 0.0, rng.random(), np.uint64(0), 0.0, 0.0
    lost = first_lost = arms = squared_change = changes = ages = 0.0
    allowance = patience = cap = 0.0
    for first in range(0, horizon, 64):
        for _ in range(min(64, horizon - first)):
            loss = gap - rng.standard_normal()
            regret += gap
            gap += rho
            credit = min(credit + allowance + patience * inverse_roots[n] - loss, cap)
            n += ONE
            is_first, counts = n == 1, n >= 3
            lost, first_lost, arms = lost + loss, first_lost + is_first * loss, arms + is_first
            squared_change += counts * (loss - last_loss) ** 2
            changes, ages, last_loss = changes + counts, ages + n, loss
            if credit < 0:
                gap, n, credit = rng.random(), np.uint64(0), 0.0
        allowance, patience, cap = _forager_terms(
            weights, first + 64, lost, first_lost, arms, squared_change, changes, ages
        )
    return regret


@compiled
def blackbox(rng, horizon, rho, arms_in, limits, radii):
    """An index changes only when its arm is pulled, so each epoch keeps them in a tree."""
    regret, done, epoch = 0.0, 0, 0
    while done < horizon:
        arms, size = arms_in[epoch], _leaves(arms_in[epoch])
        gaps, pulls, sums = rng.random(arms), np.zeros(arms, np.uint64), np.zeros(arms)
        scores, winners = np.full(2 * size, -1e300), np.zeros(2 * size, np.uint32)
        lost, winner, following = 0.0, np.uint32(0), (epoch + 1) % len(arms_in)
        for t in range(min((2 << epoch) - 1, horizon - done)):
            winner = np.uint32(t) if t < arms else winner
            loss = gaps[winner] - rng.standard_normal()
            regret, lost, done = regret + gaps[winner], lost + loss, done + 1
            gaps[winner] += rho
            sums[winner] += 1 - loss
            score = sums[winner] / (pulls[winner] + ONE) + radii[pulls[winner]]
            pulls[winner] += ONE
            winner = _climb(scores, winners, size, winner, score)
            if lost >= limits[epoch]:
                following = 0
                break
        epoch = following
    return regret


@compiled
def elimination(rng, horizon, rho, arms_in, limits):
    """The last live arm takes the place of one that is removed."""
    regret, done, epoch = 0.0, 0, 0
    while done < horizon:
        live, following = arms_in[epoch], (epoch + 1) % len(arms_in)
        gaps, scores = rng.random(live), np.zeros(live)
        for _ in range(min((2 << epoch) - 1, horizon - done)):
            arm = np.uint64(rng.random() * live)
            regret, done = regret + gaps[arm], done + 1
            scores[arm] += (gaps[arm] - rng.standard_normal()) * live
            gaps[arm] += rho
            if scores[arm] >= limits[epoch]:
                live -= 1
                gaps[arm], scores[arm] = gaps[live], scores[live]
                if live == 0:
                    following = 0
                    break
        epoch = following
    return regret


# The next two import jaxrot late, so that the timed cold start of this script does not load JAX.


@functools.cache
def _boundary(rho, horizon):
    """jaxrot's own solution, at every n. To solve for it is timed on neither side."""
    from jaxrot.noise import Gaussian
    from jaxrot.optimum import gaps, stopping

    solution = stopping.solve(rho, horizon, gaps.UNIFORM, Gaussian())
    pulls = np.arange(solution.pulls[-1] + 2)
    return np.maximum(solution.at(pulls), -1e300)  # fast-math has no infinity


def _forager_weights():
    from jaxrot.policies.forager import FITTED

    return np.reshape(FITTED, (3, -1))


@functools.cache
def _inverse_roots(horizon):
    return np.arange(1, horizon + 1) ** -0.5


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

    epochs = np.arange(1, math.ceil(log) + 1)
    arms_in = np.ceil(2 ** (epochs / 2)).astype(int)
    live_in = np.minimum(np.ceil(2 ** ((epochs + 1) / 2)).astype(int), 2**epochs)

    def delta(rho):
        return max(rho ** (1 / 3), horizon**-0.5)

    def radii():
        return math.sqrt(2 * log) * _inverse_roots(2 ** len(epochs))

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
        "cbt": (cbt, lambda rho: (math.sqrt(2 / horizon), math.log(log))),
        "optimal_stopping": (optimal_stopping, lambda rho: (_boundary(rho, horizon),)),
        "marginal_value": (marginal_value, lambda rho: (_inverse_roots(horizon),)),
        "forager": (forager, lambda rho: (_inverse_roots(horizon), _forager_weights())),
        "blackbox": (blackbox, lambda rho: (arms_in, arms_in * log**3, radii())),
        "elimination": (elimination, lambda rho: (live_in, live_in * log)),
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
    arguments_at = {rho: arguments(rho) for rho in rhos}
    jobs = [(rho, arguments_at[rho]) for rho in rhos for _ in range(seeds)]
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
