"""The 2024 paper's rates in V and in S, and the worst ambush that is found for each policy.

python experiments/adversaries.py [DIR]

Means are uniform, so β = 1.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from harness.tables import HORIZON, SEEDS, header, per_pull, row, sweep, with_margins
from matplotlib.figure import Figure

import jaxrot
from jaxrot import Env, theory
from jaxrot.rotting import Adaptive, Budget, Ceiling

TOTALS = np.array([1, 3, 10, 30, 100, 300, 1000])  # V
PHASES = np.array([30, 100, 300, 1000, 3000, 10_000])  # S
EXPONENT_IN_V, EXPONENT_IN_S = 1 / 3, 1 / 2

AMBUSH_TOTAL = 100
STRIKES = [3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1]
WAITS = [1, 10, 30, 100, 300, 1000]
SEARCH_KEY = 7  # the table is measured on the leaderboard's

UNTOLD = [jaxrot.AUCBTASW(), jaxrot.Blackbox(), jaxrot.Elimination(), jaxrot.Forager()]


def gap_of(phases):
    """The γ of the lower bound in S, which is also the δ that the paper gives UCBT-ASW."""
    return (phases / HORIZON) ** EXPONENT_IN_S


class Spoiler(Adaptive):
    """The adversary of the lower bound in S. With S as its one parameter, a plot can follow it."""

    phases: int

    def rule(self):
        return Budget(Ceiling(1 - gap_of(self.phases)), changes=self.phases - 1)

    def init(self):
        return self.rule().init()

    def step(self, memory, pull):
        return self.rule().step(memory, pull)


class Ambush(Adaptive):
    """The manual's: saves up, and strikes an arm once it has been pulled `wait` times."""

    income: float = AMBUSH_TOTAL / HORIZON
    wait: int = 200

    def init(self):
        return jnp.zeros(())

    def step(self, spent, pull):
        strikes = (pull.n >= self.wait) & (spent + pull.rho <= self.income * pull.t)
        return spent + strikes * pull.rho, strikes


def with_the_untold(ucbt_asw):
    """Label UCBT-ASW, and the four policies that are told nothing of the rotting."""
    return {"ucbt_asw": ucbt_asw} | {policy.name: policy for policy in UNTOLD}


def against_total(out):
    """Rot evenly. By default, UCBT-ASW takes ϱT for V."""
    return sweep(with_the_untold(jaxrot.UCBTASW()), rho=TOTALS / HORIZON, out=f"{out}/total")


def against_phases(out):
    def ucbt_asw(horizon, env):
        return jaxrot.UCBTASW(delta=gap_of(env.rotting.phases))

    envs = [Env(1, Spoiler(phases)) for phases in PHASES.tolist()]
    return sweep(with_the_untold(ucbt_asw), env=envs, out=f"{out}/phases")


def worst_ambushes(out):
    """Return each policy's regret, strike and wait at its worst, as chosen on another key."""

    def ambush(wait):
        return Env(rotting=Budget(Ambush(wait=wait), total=AMBUSH_TOTAL))

    policies = with_the_untold(jaxrot.UCBTASW(total_rotting=AMBUSH_TOTAL))
    search = jaxrot.sweep(
        policies,
        env=[ambush(wait) for wait in WAITS],
        rho=STRIKES,
        horizon=HORIZON,
        seeds=SEEDS,
        key=jax.random.key(SEARCH_KEY),
        out=f"{out}/search",
    )
    found = {}
    for name, policy in policies.items():
        table = search.select(name).summary(parameters=True)
        worst = np.argmax(table["mean"])
        strike, wait = table["rho"][worst], int(table["rotting.rotting.wait"][worst])
        (regret,) = per_pull(sweep(policy, env=ambush(wait), rho=strike).summary())
        found[name] = regret, strike, wait
    return found


def slope(results, against):
    """Write one policy's fitted slope, with half of its 95% interval."""
    fit = theory.slopes(results, against)
    (text,) = with_margins(fit["slope"], (fit["high"] - fit["low"]) / 2, places=3)
    return text


def draw(by_total, by_phases, path):
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    rates = TOTALS / HORIZON
    left.plot(rates, rates**EXPONENT_IN_V, "k:", label="the theorems' orders")
    right.plot(PHASES, gap_of(PHASES), "k:")
    by_total.plot(left, log=True, per_pull=True, legend=False)
    by_phases.plot(right, x="rotting.phases", log=True, per_pull=True, legend=False)
    left.set_xticks(rates, [f"{total:,}" for total in TOTALS])
    left.set(title="Even rotting", xlabel="V, the total rotting")
    right.set_xticks(PHASES, [f"{phases:,}" for phases in PHASES])
    right.set(title="The first S − 1 good arms are spoiled", xlabel="S", ylabel="")
    ticks = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1]
    left.set_yticks(ticks, map(str, ticks))
    left.set_ylim(ticks[0], ticks[-1])
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    for ax in left, right:
        ax.minorticks_off()
    figure.suptitle(f"T = {HORIZON:,}, {SEEDS} seeds, 95% intervals")
    figure.savefig(path, dpi=110)


def main(out="results/adversaries"):
    by_total, by_phases = against_total(out), against_phases(out)
    draw(by_total, by_phases, f"{out}/adversaries.png")
    ambushes = worst_ambushes(out)

    header(
        "Policy", "Slope in V", "Slope in S", "Even rotting", "Worst ambush", "Its ϱ", "Its wait"
    )
    row("The theorems", f"{EXPONENT_IN_V:.3f}", f"{EXPONENT_IN_S:.3f}", "", "", "", "")
    for name, (worst, strike, wait) in ambushes.items():
        in_total = slope(by_total.select(name), "rho")
        in_phases = slope(by_phases.select(name), "rotting.phases")
        (even,) = per_pull(by_total.select(name, rho=AMBUSH_TOTAL / HORIZON).summary())
        row(name, in_total, in_phases, even, worst, f"{strike:g}", f"{wait:,}")


if __name__ == "__main__":
    main(*sys.argv[1:])
