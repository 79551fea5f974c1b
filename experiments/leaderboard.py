"""Every policy's regret over the lower bound T·λ_T. Each published one also has a tuned row.

python experiments/leaderboard.py [DIR]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from harness.held_out import HORIZON, SEEDS, TUNING_KEY, optimal_stopping, sweep
from matplotlib.figure import Figure

import jaxrot
from jaxrot import rotting

RHO = [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1]
TUNING_SEEDS = 8


class ScaledThompson(jaxrot.IndexPolicy):
    """`SSThompson`, with the width of its posterior as a constant to tune."""

    name = "ss_thompson"
    scale: float = 1.0

    def index(self, n, total, t, normal):
        return total / n + self.scale * normal / jnp.sqrt(n)


OURS = {
    "optimal_stopping": optimal_stopping,
    "forager": jaxrot.Forager(),
    "marginal_value": jaxrot.MarginalValue(),
}
WIDTHS = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10]
TOLERANCES = [1e-4, 3e-4, *WIDTHS]
PUBLISHED = {  # each with its main constant, and the values to try
    jaxrot.UCBTP: ("confidence", WIDTHS),
    jaxrot.AUCBTP: ("confidence", WIDTHS),
    jaxrot.UCBTASW: ("confidence", WIDTHS),
    jaxrot.AUCBTASW: ("confidence", WIDTHS),
    jaxrot.SSUCB: ("confidence", WIDTHS),
    jaxrot.SSGreedy: ("arms", [1000, 3000, 10_000, 30_000, 100_000]),
    jaxrot.SSThompson: ("scale", [0.1, 0.3, 0.5, 1, 2]),
    jaxrot.CBT: ("beta", [0.1, 0.3, 1, 2, 3, 5, 10]),
    jaxrot.Blackbox: ("tolerance", TOLERANCES),
    jaxrot.Elimination: ("tolerance", TOLERANCES),
}
DUELS = {
    "constant": (rotting.Constant(), [0, *(f"T^-{tenths / 10}" for tenths in range(10, 2, -1))]),
    "random": (rotting.Random(), RHO[1:]),
    "harmonic": (rotting.Harmonic(), [0.01, "1/log(T)", 1]),
    "abrupt": (rotting.Abrupt(range(50_000, HORIZON, 100_000)), [0.01, 0.1, 1]),
}


def tuned(published, env, rho, out):
    """Label the setting with the least geometric mean of regret over all rho, on another key."""
    constant, values = PUBLISHED[published]
    tunable = ScaledThompson if published is jaxrot.SSThompson else published
    settings = {f"{published.name}({constant}={x:g})": tunable(**{constant: x}) for x in values}
    key, folder = jax.random.key(TUNING_KEY), f"{out}/tuning/{published.name}"
    trial = jaxrot.sweep(
        settings, env=env, rho=rho, horizon=HORIZON, seeds=TUNING_SEEDS, key=key, out=folder
    )
    found = pd.DataFrame(trial.summary())
    best = np.log(found["mean"]).groupby(found["policy"]).mean().idxmin()
    return {best: settings[best]}


def leaderboard(out, env, rho, ticks, title):
    as_published, as_tuned, rows = {}, {}, dict(OURS)
    for published in PUBLISHED:
        first, second = {published.name: published()}, tuned(published, env, rho, out)
        as_published |= first
        as_tuned |= second
        rows |= first | second
    rows["always_fresh"] = jaxrot.AlwaysFresh()
    results = sweep(rows, env=env, rho=rho, out=f"{out}/all")
    print(results.table(value="over_optimum"))
    bounds = results.select("forager").summary(optimum=True)["optimum"]
    print("\nλ_T:", ", ".join(f"{bound:.4g}" for bound in bounds))

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for ax, panel in (left, as_published), (right, as_tuned):
        # These runs are saved. Unlike `select`, a sweep gives a tuned policy its usual colour.
        saved = sweep(OURS | panel, env=env, rho=rho, out=f"{out}/all")
        saved.plot(ax, log=True, over_optimum=True, baselines=True, legend=False)
    left.set(title="Published constants", ylim=(0.9, ticks[-1]))
    right.set(title="One constant of each tuned", ylabel="")
    left.set_yticks(ticks, map(str, ticks))
    left.set_yticks([], minor=True)
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(f"{title}: T = {HORIZON:,}, {SEEDS} seeds, 95% intervals")
    figure.savefig(f"{out}/leaderboard.png", dpi=110)


def duels(out):
    """Two policies that are not told rho, under each kind of rotting."""
    policies = [jaxrot.MarginalValue(), jaxrot.AUCBTP()]
    sweeps = [
        sweep(policies, rho=rho, env={name: jaxrot.Env(rotting=part)}, out=f"{out}/duels")
        for name, (part, rho) in DUELS.items()
    ]
    print(jaxrot.join(sweeps).table(columns="policy"))


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else "results/leaderboard"
    ticks = [1, 1.5, 2, 3, 5, 10, 20, 50, 120]
    leaderboard(folder, jaxrot.Env(), RHO, ticks, "The 2022 paper's environment")
    print()
    duels(folder)
