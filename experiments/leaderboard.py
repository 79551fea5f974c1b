"""Every policy's regret per pull against rho, beside the lowest possible.

python experiments/leaderboard.py [DIR]
"""

import sys

import jax
from matplotlib.figure import Figure

import jaxrot
from jaxrot import rotting, theory

HORIZON, SEEDS = 10**6, 32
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


def sweep(policies, horizon=HORIZON, seeds=SEEDS, **options):
    return jaxrot.sweep(policies, horizon=horizon, seeds=seeds, key=jax.random.key(6), **options)


def with_margins(means, margins, places):
    """Write each mean as a cell of a table, such as `1.004 ± 0.018`."""
    pairs = zip(means, margins, strict=True)
    return [f"{mean:.{places}f} ± {margin:.{places}f}" for mean, margin in pairs]


def per_pull(table):
    """Each mean, with the half-width of its 95% interval."""
    means, horizons = table["mean"], table["horizon"]
    return with_margins(means / horizons, (table["high"] - means) / horizons, places=4)


def over_the_rate(policies, env, seeds=SEEDS):
    """Each policy's regret per pull over λ*, and the half-width of its 95% interval."""
    rate = theory.optimal_rate(env.rho, reservoir=env.reservoir, noise=env.noise)
    found = sweep(policies, env=env, seeds=seeds, progress=False).summary()
    least = rate * found["horizon"]
    return found["mean"] / least, (found["high"] - found["mean"]) / least


def row(*cells):
    print("|", " | ".join(cells), "|")


def leaderboard(out, env, rho, ticks, limits, title):
    parts = {"reservoir": env.reservoir, "noise": env.noise}
    policies = [jaxrot.OptimalStopping(**parts), *OTHERS]
    results = sweep(policies, env=env, rho=rho, out=f"{out}/all")
    row("ϱ", *(f"{value:g}" for value in rho))
    row(*["---"] * (1 + len(rho)))
    row("λ*", *(f"{theory.optimal_rate(value, **parts):.4f}" for value in rho))
    for policy in policies:
        row(policy.name, *per_pull(results.select(policy.name).summary()))

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    ax = results.plot(figure.subplots(), log=True, per_pull=True, baselines=True)
    ax.set(ylim=limits, title=f"{title}\nT = {HORIZON:,}, {SEEDS} seeds, 95% intervals")
    ax.set_yticks(ticks, map(str, ticks))
    ax.set_yticks([], minor=True)
    legend = ax.get_legend()
    entries = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
    ax.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    figure.savefig(f"{out}/leaderboard.png", dpi=130)


def duels(out):
    """The two policies that are not told rho, under each kind of rotting."""
    row("rotting", "ϱ", "marginal_value", "aucb_tp", "paired difference")
    row(*["---"] * 5)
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
