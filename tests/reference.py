"""A slow reference: plain float64 loops, written from the papers' formulas.

It shares no logic with the package. Arms live in a dictionary, means are lowered in place, and
every index is worked out from all of an arm's rewards.
"""

import collections
import itertools
import math
from types import SimpleNamespace

NOTED_STEPS = 500  # notes on every arm are slow to take


class Over(Exception):
    """The horizon is reached."""


class Bandit:
    """`draws` has the random numbers. The three functions default to the 2022 paper's model.

    An `adversary` takes the place of `share`. Given the pull, it returns the arm's next mean.
    """

    def __init__(
        self,
        draws,
        horizon,
        rho,
        share=None,
        initial=None,
        reward=None,
        best=1.0,
        floor=-math.inf,
        adversary=None,
    ):
        self.draws, self.horizon, self.rho, self.best, self.floor = draws, horizon, rho, best, floor
        self.share = share or (lambda t, count, mean, chance: 1.0)
        self.initial = initial or (lambda u: u)
        self.reward = reward or (lambda mean, normal, uniform: mean + normal)
        self.adversary = adversary or self.without_memory
        self.means, self.counts, self.restarts = {}, {}, 0
        self.arms, self.paid_means, self.rewards = [], [], []
        self.notes = collections.defaultdict(dict)  # by step, what the policy had worked out

    @property
    def t(self):
        """The step about to be played."""
        return len(self.arms) + 1

    def new_arm(self):
        arm = len(self.means)
        self.means[arm], self.counts[arm] = self.initial(self.draws.arms[arm]), 0
        return arm

    def without_memory(self, pull):
        return pull.losing(self.share(pull.t, pull.n, pull.mean, pull.chance))

    def pull(self, arm):
        t, mean = self.t, self.means[arm]
        reward = self.reward(mean, self.draws.normal[t - 1], self.draws.uniform[t - 1])
        self.counts[arm] += 1

        def losing(share):
            return min(self.best, max(self.floor, mean - self.rho * min(1, max(-1, share))))

        pull = SimpleNamespace(
            t=t,
            n=self.counts[arm],
            mean=mean,
            chance=self.draws.chance[t - 1],
            rho=self.rho,
            reward=reward,
            arm=arm,
            initial_mean=self.initial(self.draws.arms[arm]),
            trait=self.draws.traits[arm],
            losing=losing,
        )
        self.means[arm] = self.adversary(pull)
        self.arms.append(arm)
        self.paid_means.append(mean)
        self.rewards.append(reward)
        if t == self.horizon:
            raise Over
        return reward

    def play(self, policy, **parameters):
        try:
            policy(self, **parameters)
        except Over:
            return self
        raise AssertionError("the policy stopped early")


def budget(adversary, total=math.inf, changes=math.inf):
    sizes = []

    def next_mean(pull):
        change = adversary(pull) - pull.mean
        size = min(abs(change), total - math.fsum(sizes))
        if size < 1e-14 or len(sizes) == changes:
            return pull.mean
        sizes.append(size)
        return pull.mean + math.copysign(size, change)

    return next_mean


def ceiling(level):
    return lambda pull: max(min(pull.mean, level), pull.losing(1))


def uneven(pull):
    return pull.losing(pull.trait)


def ambush(income, wait):
    strikes = []

    def next_mean(pull):
        if pull.n < wait or pull.rho * (len(strikes) + 1) > income * pull.t:
            return pull.mean
        strikes.append(pull.t)
        return pull.losing(1)

    return next_mean


def rotting_bound(rewards, rho, width):
    n = len(rewards)
    initial_mean = sum(r + rho * earlier for earlier, r in enumerate(rewards)) / n
    return initial_mean - rho * n + math.sqrt(width / n)


def window_bound(rewards, width):
    windows = [2**j for j in range(40) if 2**j <= len(rewards)]
    return min(sum(rewards[-w:]) / w + math.sqrt(width / w) for w in windows)


def hold_until(bandit, drop):
    while True:
        arm = bandit.new_arm()
        rewards = [bandit.pull(arm)]
        while not drop(rewards):
            rewards.append(bandit.pull(arm))


def ucb_tp(bandit, delta=None, rho=None, confidence=10, floor_delta=True):
    rho = bandit.rho if rho is None else rho
    if delta is None:
        delta = max(rho ** (1 / 3), 1 / math.sqrt(bandit.horizon) if floor_delta else 0)
    width = confidence * math.log(bandit.horizon)

    def drop(rewards):
        index, threshold = rotting_bound(rewards, rho, width), bandit.best - delta
        bandit.notes[bandit.t - 1].update(pulls=len(rewards), index=index, threshold=threshold)
        return index < threshold

    hold_until(bandit, drop)


def ucbt_asw(bandit, delta=None, total_rotting=None, beta=1, confidence=12):
    T = bandit.horizon
    V = bandit.rho * T if total_rotting is None else total_rotting
    if delta is None:
        delta = max(
            (V / T) ** (1 / (beta + 2)), T ** (-1 / (beta + 1)), (V / T) ** (1 / 3), T**-0.5
        )
    width = confidence * math.log(T)
    hold_until(bandit, lambda rewards: window_bound(rewards, width) < bandit.best - delta)


def exp3_blocks(bandit, H, candidates, drop, C, alpha, fresh_blocks):
    T, B = bandit.horizon, len(candidates)
    if alpha is None:
        alpha = min(1, math.sqrt(B * math.log(B) / ((math.e - 1) * math.ceil(T / H))))
    weights, arm = [1.0] * B, None
    while True:
        p = [(1 - alpha) * w / sum(weights) + alpha / B for w in weights]
        u = bandit.draws.master[bandit.t]
        chosen = next(i for i, total in enumerate(itertools.accumulate(p)) if u <= total)
        arm, rewards, earned = None if fresh_blocks else arm, [], 0
        for _ in range(H):
            bandit.notes[bandit.t].update(
                beta=candidates[chosen], rates=candidates, probabilities=p
            )
            if arm is None:
                arm, rewards = bandit.new_arm(), []
            rewards.append(bandit.pull(arm))
            earned += rewards[-1]
            if drop(rewards, candidates[chosen]):
                arm = None
        scale = 2 * C * H * math.log(T) + 4 * math.sqrt(H * math.log(T))
        weights[chosen] *= math.exp(alpha / (B * p[chosen]) * (0.5 + earned / scale))
        weights = [w / max(weights) for w in weights]


def aucb_tp(
    bandit,
    confidence=10,
    reward_bound=93,
    exploration=None,
    block_length=None,
    fresh_blocks=True,
    rates=None,
    horizon_width=False,
):
    H = block_length or math.ceil(math.sqrt(bandit.horizon))
    rates = rates or [2**-j for j in range(3, math.ceil(1.5 * math.log2(H)) + 1)] or [1 / 8]
    width = confidence * math.log(bandit.horizon if horizon_width else H)

    def drop(rewards, beta):
        return rotting_bound(rewards, beta, width) < bandit.best - beta ** (1 / 3)

    exp3_blocks(bandit, H, rates, drop, reward_bound, exploration, fresh_blocks)


def aucbt_asw(
    bandit, confidence=12, reward_bound=50, exploration=None, block_length=None, deltas=None
):
    H = block_length or math.ceil(math.sqrt(bandit.horizon))
    deltas = deltas or [2**-j for j in range(math.ceil(math.log2(H)))] or [1]

    def drop(rewards, delta):
        return window_bound(rewards, confidence * math.log(H)) < bandit.best - delta

    exp3_blocks(bandit, H, deltas, drop, reward_bound, exploration, True)


def ssucb(bandit, arms=None, confidence=2, stale_index=False):
    K, sums, counts, last = arms or math.ceil(math.sqrt(bandit.horizon)), {}, {}, {}

    def pull(arm):
        last[arm] = bandit.t
        sums[arm] = sums.get(arm, 0) + bandit.pull(arm)
        counts[arm] = counts.get(arm, 0) + 1
        if bandit.t <= NOTED_STEPS:
            bandit.notes[bandit.t - 1].update(
                pulls=[counts.get(i, 0) for i in range(K)],
                means=[sums[i] / counts[i] if i in counts else math.nan for i in range(K)],
            )

    def index(arm):
        t = last[arm] if stale_index else bandit.t
        return sums[arm] / counts[arm] + math.sqrt(
            confidence * math.log(1 + t * math.log(t) ** 2) / counts[arm]
        )

    for _ in range(K):
        pull(bandit.new_arm())
    while True:
        pull(max(sums, key=index))


def ss_greedy(bandit, arms=None):
    ssucb(bandit, arms, confidence=0)


def by_index(bandit, index, arms=None, arms_at=lambda t: math.inf):
    """`index(arm, rewards)` is given all of that arm's rewards."""
    K, seen = arms or math.ceil(math.sqrt(bandit.horizon)), {}
    while True:
        if not seen or len(seen) < min(K, arms_at(bandit.t)):
            arm = bandit.new_arm()
        else:
            arm = max(seen, key=lambda arm: index(arm, seen[arm]))
        seen.setdefault(arm, []).append(bandit.pull(arm))


def ss_thompson(bandit, arms=None, scale=1):
    def index(arm, rewards):
        z = bandit.draws.of_index(bandit.t).normal[arm]
        return sum(rewards) / len(rewards) + scale * z / math.sqrt(len(rewards))

    by_index(bandit, index, arms)


def always_fresh(bandit):
    hold_until(bandit, lambda rewards: True)


def optimal_stopping(bandit, boundary, rate):
    """`boundary(n)` is the solver's. From 32 pulls on, it is read at 16 points in each doubling.

    About each point, it is a line with the slope `rate`.
    """

    def drop(rewards):
        n = len(rewards)
        step = max(1, 2 ** math.floor(math.log2(n)) // 16)
        d = sum(bandit.best - (r + bandit.rho * earlier) for earlier, r in enumerate(rewards))
        first = n - n % step
        middle = (first + min(first + step - 1, bandit.horizon)) / 2
        return d > boundary(middle) + rate * (n - middle)

    hold_until(bandit, drop)


def marginal_value(bandit, allowance=0.65, patience=0.4, memory=0.5):
    while True:
        arm, n, credit = bandit.new_arm(), 0, 0
        while credit >= 0:
            t, shortfall = bandit.t, bandit.best - bandit.pull(arm)
            n += 1
            average = max(bandit.best - sum(bandit.rewards) / t, t**-0.5)
            credit += allowance * average + patience / math.sqrt(n) - shortfall
            credit = min(credit, memory / average**2)


def forager(bandit, weights):
    losses, ages, allowance, patience, cap = [], [], 0, 0, 0

    def terms():
        steps, firsts = len(losses), [x for x, n in zip(losses, ages, strict=True) if n == 1]
        changes = [(losses[i] - losses[i - 1]) ** 2 for i in range(steps) if ages[i] >= 3]
        sigma = math.sqrt(sum(changes) / (2 * len(changes))) if changes else 0
        rate = max(sum(losses) / steps, sigma / math.sqrt(steps))
        phi, d = sum(firsts) / len(firsts), sigma / math.sqrt(len(firsts) + 1)
        g, h = max(phi - rate, 0) + d, max(rate - phi - d, 0)
        A, L = 1 + sum(ages) / steps, 1 + steps / len(firsts)
        ratios = [min(max(x / max(rate, 1e-30), 0.02), 50) for x in (sigma, g)]
        x = [1, *map(math.log, [*ratios, min(A, 1e5), min(L, 1e5)])]
        y = [sum(weights[5 * row + i] * x[i] for i in range(5)) for row in range(3)]
        return (
            1.2 * rate / (1 + math.exp(-y[0])) - 10 * h,
            sigma * math.exp(y[1]),
            sigma * math.sqrt(A) * math.exp(y[2]),
        )

    while True:
        arm, n, credit = bandit.new_arm(), 0, 0
        while credit >= 0:
            if losses and len(losses) % 64 == 0:
                allowance, patience, cap = terms()
            n += 1
            losses.append(bandit.best - bandit.pull(arm))
            ages.append(n)
            credit = min(credit + allowance + patience / math.sqrt(n) - losses[-1], cap)


def cbt(bandit, beta=1):
    T = bandit.horizon
    b = c = math.log(math.log(max(T, 3)))
    target = ((beta + 1) / T) ** (1 / (beta + 1))

    def drop(rewards):
        losses = [bandit.best - r for r in rewards]
        mean = sum(losses) / len(losses)
        deviation = math.sqrt(sum((x - mean) ** 2 for x in losses) / len(losses))
        return max(mean / b, mean - c * deviation / math.sqrt(len(losses))) > target

    hold_until(bandit, drop)


def in_epochs(bandit, last_epoch, restarts):
    """`restarts(m)` plays an epoch, and says whether it ended early."""
    last, m = last_epoch or max(1, math.ceil(math.log(bandit.horizon))), 1
    while True:
        restarted = restarts(m)
        bandit.restarts += restarted
        m = 1 if restarted or m == last else m + 1


def blackbox(bandit, beta=1, tolerance=1, last_epoch=None):
    log_T = math.log(bandit.horizon)

    def restarts(m):
        K = math.ceil(2 ** (m * beta / (beta + 1) if beta >= 1 else m * beta / 2))
        seen, lost = {}, 0

        def index(arm):
            return sum(seen[arm]) / len(seen[arm]) + math.sqrt(2 * log_T / len(seen[arm]))

        for _ in range(2**m - 1):
            arm = bandit.new_arm() if len(seen) < K else max(seen, key=index)
            seen.setdefault(arm, []).append(bandit.pull(arm))
            lost += bandit.best - seen[arm][-1]
            if lost >= tolerance * max(K, 2 ** (m / 2)) * log_T**3:
                return True
        return False

    in_epochs(bandit, last_epoch, restarts)


def elimination(bandit, beta=1, tolerance=1, last_epoch=None):
    def restarts(m):
        K = min(math.ceil(2 ** ((m + 1) * beta / (beta + 1))), 2**m)
        live, arms, scores = list(range(K)), {}, [0] * K
        for _ in range(2**m - 1):
            i = live[int(bandit.draws.master[bandit.t] * len(live))]
            if i not in arms:
                arms[i] = bandit.new_arm()
            scores[i] += (bandit.best - bandit.pull(arms[i])) * len(live)
            if scores[i] >= tolerance * K * math.log(bandit.horizon):
                live.remove(i)
            if not live:
                return True
        return False

    in_epochs(bandit, last_epoch, restarts)
