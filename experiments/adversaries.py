"""The 2024 paper's rates in V, S and T, and the worst ambush that is found for each policy.

python experiments/adversaries.py [DIR]

Means are uniform, so β = 1.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness.held_out import HORIZON, SEEDS, TUNING_KEY, sweep
from matplotlib.figure import Figure

import jaxrot
from jaxrot import Env, theory
from jaxrot.rotting import Adaptive, Budget, Ceiling, Constant

TOTALS = np.array([1, 3, 10, 30, 100, 300, 1000])  # V
CHANGES = np.array([30, 100, 300, 1000, 3000, 10_000]) - 1  # S - 1
HORIZONS = np.array([1e3, 1e4, 1e5, 1e6])
GROWTH = 1 / 2  # a, in V = T^a
EXPONENT_IN_V, EXPONENT_IN_S = 1 / 3, 1 / 2
EXPONENT_IN_T = 1 + (GROWTH - 1) * EXPONENT_IN_V
CHANGES_AND_LEVEL = ["rotting.changes", "rotting.rotting.level"]
SPENT = {"rotted": lambda step: abs(step.change), "changes": lambda step: step.change != 0}

AMBUSH_TOTAL = 100
STRIKES = [3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1]
WAITS = [1, 10, 30, 100, 300, 1000]

UNTOLD = [jaxrot.AUCBTASW(), jaxrot.Blackbox(), jaxrot.Elimination(), jaxrot.Forager()]


class Ambush(Adaptive):
    """The manual's: saves up, and strikes an arm once it has been pulled `wait` times."""

    income: float = AMBUSH_TOTAL / HORIZON
    wait: int = 200

    def init(self):
        return jnp.zeros(())

    def step(self, spent, pull):
        strikes = (pull.n >= self.wait) & (spent + pull.rho <= self.income * pull.t)
        return spent + strikes * pull.rho, strikes


def gap_of(changes):
    """The γ of the lower bound in S, which is also the δ that the paper gives UCBT-ASW."""
    return ((changes + 1) / HORIZON) ** EXPONENT_IN_S


def spoiler(changes):
    """The adversary of the lower bound in S."""
    return Env(1, Budget(Ceiling(1 - gap_of(changes)), changes=changes))


def growing(horizon):
    """The adversary of the lower bound in V, which spreads V = T^a evenly."""
    total = horizon**GROWTH
    return Env(total / horizon, Budget(Constant(), total=total))


def ambush(wait, strike=None):
    return Env(strike, Budget(Ambush(wait=int(wait)), total=AMBUSH_TOTAL))


def told_the_total(horizon, env):
    return jaxrot.UCBTASW(total_rotting=env.rotting.total)


def told_the_changes(horizon, env):
    return jaxrot.UCBTASW(delta=gap_of(env.rotting.changes))


def with_the_untold(ucbt_asw):
    """Label UCBT-ASW, and the four policies that are told nothing of the rotting."""
    return {"ucbt_asw": ucbt_asw} | {policy.name: policy for policy in UNTOLD}


def worst_ambushes(out):
    """Play each policy against its worst ambush, as chosen on another key."""
    policies = with_the_untold(told_the_total)
    search = jaxrot.sweep(
        policies,
        env=list(map(ambush, WAITS)),
        rho=STRIKES,
        horizon=HORIZON,
        seeds=SEEDS,
        key=jax.random.key(TUNING_KEY),
        out=f"{out}/search",
    )
    tried = pd.DataFrame(search.summary(parameters=True))
    worst = tried.loc[tried.groupby("policy")["mean"].idxmax()[list(policies)]]
    sweeps = []
    for label, wait, strike in worst[["policy", "rotting.rotting.wait", "rho"]].to_numpy():
        env = {f"wait {wait:g}": ambush(wait, strike)}
        sweeps.append(sweep({label: policies[label]}, env=env, out=f"{out}/worst"))
    return jaxrot.join(sweeps)


def draw(by_total, by_changes, by_horizon, path):
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharey=True)
    rates = TOTALS / HORIZON
    left.plot(rates, rates**EXPONENT_IN_V, "k:", label="the theorems' orders")
    middle.plot(CHANGES, gap_of(CHANGES), "k:")
    right.plot(HORIZONS, HORIZONS ** (EXPONENT_IN_T - 1), "k:")
    style = {"log": True, "per_pull": True, "legend": False}
    by_total.plot(left, **style)
    by_changes.plot(middle, x=CHANGES_AND_LEVEL, **style)
    by_horizon.plot(right, **style)
    left.set_xticks(rates, map("{:,}".format, TOTALS))
    left.set(title=f"Even rotting, T = {HORIZON:,}", xlabel="V, the total rotting")
    middle.set_xticks(CHANGES, map("{:,}".format, CHANGES))
    middle.set(title=f"Good arms spoiled, T = {HORIZON:,}", ylabel="")
    middle.set_xlabel("S − 1, with the gap γ = √(S/T)")
    right.set(title=f"Even rotting, $V = T^{{{GROWTH:g}}}$", ylabel="")
    ticks = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2]
    left.set_yticks(ticks, map(str, ticks))
    left.set_ylim(ticks[0], ticks[-1])
    handles, names = left.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=len(names), frameon=False)
    for ax in figure.axes:
        ax.minorticks_off()
    figure.suptitle(f"{SEEDS} seeds, 95% intervals")
    figure.savefig(path, dpi=110)


def main(out="results/adversaries"):
    even = with_the_untold(jaxrot.UCBTASW())  # which takes ϱT for V
    by_total = sweep(even, rho=TOTALS / HORIZON, out=f"{out}/total")
    by_changes = sweep(
        with_the_untold(told_the_changes),
        env=list(map(spoiler, CHANGES.tolist())),
        measures=SPENT,
        out=f"{out}/changes",
    )
    by_horizon = sweep(
        with_the_untold(told_the_total), HORIZONS, env=growing, measures=SPENT, out=f"{out}/horizon"
    )
    draw(by_total, by_changes, by_horizon, f"{out}/adversaries.png")

    for name, results, x, exponent in [
        ("V", by_total, "rho", EXPONENT_IN_V),
        ("S − 1", by_changes, CHANGES_AND_LEVEL, EXPONENT_IN_S),
        ("T", by_horizon, "horizon", EXPONENT_IN_T),
    ]:
        slopes = pd.DataFrame(theory.slopes(results, x))[["policy", "slope", "low", "high"]]
        print(f"\nSlopes in {name}, where the theorem has {exponent:.3f}\n{slopes.round(3)}")
    tables = {
        "Changes met": by_changes.table(CHANGES_AND_LEVEL, value="changes"),
        "Rotting met": by_changes.table(CHANGES_AND_LEVEL, value="rotted"),
        "Rotting met as V grows": by_horizon.table("horizon", value="rotted"),
        "Regret per pull under even rotting": by_total.select(rho=AMBUSH_TOTAL / HORIZON).table(),
        "The same under each policy's worst ambush": worst_ambushes(out).table("policy"),
    }
    for title, table in tables.items():
        print(f"\n{title}\n\n{table}")


if __name__ == "__main__":
    main(*sys.argv[1:])
