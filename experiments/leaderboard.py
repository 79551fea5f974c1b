"""Every policy's regret per pull against rho, beside the lowest possible.

python experiments/leaderboard.py [DIR]
"""

import sys

from harness.tables import HORIZON, SEEDS, header, per_pull, row, sweep
from matplotlib.figure import Figure

import jaxrot
from jaxrot import rotting, theory

RHO = [1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
OTHERS = [
    jaxrot.MarginalValue(),
    jaxrot.Forager(),
    jaxrot.UCBTP(),
    jaxrot.AUCBTP(),
    jaxrot.UCBTASW(),
    jaxrot.AUCBTASW(),
    jaxrot.SSUCB(),
    jaxrot.SSGreedy(),
    jaxrot.SSThompson(),
    jaxrot.CBT(),
    jaxrot.Blackbox(),
    jaxrot.Elimination(),
    jaxrot.AlwaysFresh(),
]
DUELS = {
    "constant": (rotting.Constant(), [0, *(f"T^-{tenths / 10}" for tenths in range(10, 2, -1))]),
    "random": (rotting.Random(), RHO),
    "harmonic": (rotting.Harmonic(), [0.01, "1/log(T)", 1]),
    "abrupt": (rotting.Abrupt(range(50_000, HORIZON, 100_000)), [0.01, 0.1, 1]),
}


def leaderboard(out, env, rho, ticks, limits, title):
    parts = {"reservoir": env.reservoir, "noise": env.noise}
    policies = [jaxrot.OptimalStopping(**parts), *OTHERS]
    results = sweep(policies, env=env, rho=rho, out=f"{out}/all")
    header("ϱ", *(f"{value:g}" for value in rho))
    row("λ*", *(f"{theory.optimal_rate(value, **parts):.4f}" for value in rho))
    for policy in policies:
        row(policy.name, *per_pull(results.select(policy.name).summary()))

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    ax = results.plot(figure.subplots(), log=True, per_pull=True, baselines=True, legend=False)
    ax.set(ylim=limits, title=f"{title}\nT = {HORIZON:,}, {SEEDS} seeds, 95% intervals")
    ax.set_yticks(ticks, map(str, ticks))
    ax.set_yticks([], minor=True)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    figure.savefig(f"{out}/leaderboard.png", dpi=130)


def duels(out):
    """The two policies that are not told rho, under each kind of rotting."""
    header("rotting", "ϱ", "marginal_value", "aucb_tp", "paired difference")
    for name, (part, rho) in DUELS.items():
        policies = [jaxrot.MarginalValue(), jaxrot.AUCBTP()]
        results = sweep(policies, rho=rho, env=jaxrot.Env(rotting=part), out=f"{out}/{name}")
        difference = results.compare("marginal_value", "aucb_tp")
        tables = [*(results.select(policy.name).summary() for policy in policies), difference]
        for value, *cells in zip(difference["rho"], *map(per_pull, tables), strict=True):
            row(name, f"{value:.3g}", *cells)


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else "results/leaderboard"
    ticks = [0.05, 0.1, 0.2, 0.5, 1, 2]
    leaderboard(folder, jaxrot.Env(), RHO, ticks, (0.03, 3), "The 2022 paper's environment")
    print()
    duels(folder)
