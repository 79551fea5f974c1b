"""How near Forager comes to λ*, and how it fares outside the environments that it was fitted on.

python experiments/forager_trials.py [near] [elsewhere] [limits] [--captions FILE]

The tables are measured on the leaderboard's key, which the fit never saw.
"""

import argparse
import dataclasses

import captions
import jax.numpy as jnp
import numpy as np
from harness.tables import HORIZON, SEEDS, header, over_the_rate, per_pull, row, sweep, with_margins
from leaderboard import OTHERS

import jaxrot
from jaxrot import Env, rotting
from jaxrot.noise import Bernoulli, Gaussian, Noise
from jaxrot.reservoirs import BetaRegular


class ParetoTails(Noise):
    """Symmetric noise with P(|noise| > x) = (1 + x/scale)^-1.5. It has a mean, but no variance."""

    scale: float

    def reward(self, mean, normal, uniform):
        return mean + self.scale * jnp.sign(normal) * (uniform ** (-1 / 1.5) - 1)


NEAR = {  # by noise scale, reservoir and ϱ
    **{(s, "uniform", 1e-3): Env(1e-3, noise=Gaussian(s)) for s in (0.1, 0.3, 1, 3)},
    **{(1, f"β = {beta}", 1e-3): Env(1e-3, reservoir=BetaRegular(beta)) for beta in (0.5, 2, 3)},
    **{(1, "uniform", rho): Env(rho) for rho in (1e-5, 1e-4, 1e-2, 0.1)},
}
ELSEWHERE = {  # with the horizon
    "Bernoulli rewards, ϱ = 0": (Env(0, noise=Bernoulli()), HORIZON),
    "ϱ = 0": (Env(0), HORIZON),
    "no noise, ϱ = 10⁻³": (Env(1e-3, noise=Gaussian(0)), HORIZON),
    "`Random`, ϱ = 10⁻³": (Env(1e-3, rotting.Random()), HORIZON),
    "`Harmonic`, ϱ = 0.1": (Env(0.1, rotting.Harmonic()), HORIZON),
    "`Abrupt` ten times, ϱ = 1": (Env(1, rotting.Abrupt(range(50_000, HORIZON, 10**5))), HORIZON),
    "`Plateau`, ϱ = 10⁻²": (Env(1e-2, rotting.Plateau()), HORIZON),
    "`Adversary`, ϱ = 10⁻³": (Env(1e-3, rotting.Adversary()), HORIZON),
    "T = 10⁴, ϱ = 10⁻³": (Env(1e-3), 10**4),
    "T = 10⁴, ϱ = 10⁻⁵": (Env(1e-5), 10**4),
}
LIMITS = {
    "ϱ = 0, T = 10⁸": (Env(0), 10**8),
    "Pareto noise of scale 1, ϱ = 10⁻³": (Env(1e-3, noise=ParetoTails(1)), HORIZON),
    "Pareto noise of scale 2, ϱ = 10⁻³": (Env(1e-3, noise=ParetoTails(2)), HORIZON),
}


def with_captions(path):
    """The cases of `NEAR`, and three more if there is a file of captions."""
    if path is None:
        return NEAR
    env = captions.environment(path)
    return NEAR | {
        (0.55, "the captions", rho): dataclasses.replace(env, rho=rho) for rho in (1e-3, 1e-4, 1e-5)
    }


def near(cases):
    header("Noise scale", "Reservoir", "ϱ", "MarginalValue", "Forager()", "Forager.for_clicks()")
    policies = [jaxrot.MarginalValue(), jaxrot.Forager(), jaxrot.Forager.for_clicks()]
    all_ratios = []
    for (scale, reservoir, rho), env in cases.items():
        ratios, margins = over_the_rate(policies, env)
        cells = with_margins(ratios, margins, places=3)
        row(f"{scale:g}", reservoir, f"{rho:g}", *cells)
        all_ratios.append(ratios)
    for title, summary in ("mean", np.mean), ("worst", np.max):
        row("", "", title, *(f"{x:.3f}" for x in summary(all_ratios, axis=0)))


def elsewhere():
    """The best other policy is picked on a few seeds, as some are slow. It then plays them all."""
    others = {policy.name: policy for policy in OTHERS if policy.name != "forager"}
    header("Setting", "Forager", "The best other policy", "Its regret", "Forager's, less that")
    for title, (env, horizon) in ELSEWHERE.items():
        trial_seeds = 2 if horizon == HORIZON else SEEDS
        trial = sweep(others, env=env, horizon=horizon, seeds=trial_seeds).summary()
        rivals = [others[name] for name in trial["policy"][np.argsort(trial["mean"])[:3]]]
        results = sweep([jaxrot.Forager(), *rivals], env=env, horizon=horizon)
        ours, *theirs = results.summary()["mean"] / horizon
        best = rivals[np.argmin(theirs)].name
        lead = results.compare("forager", best)
        mean, high = (lead[column][0] / horizon for column in ("mean", "high"))
        row(title, f"{ours:.4f}", best, f"{min(theirs):.4f}", f"{mean:+.4f} ± {high - mean:.4f}")


def limits():
    """Where both sets of weights do badly. Runs vary widely there, so it takes more seeds."""
    foragers = jaxrot.Forager(), jaxrot.Forager.for_clicks()
    policies = [*foragers, jaxrot.MarginalValue(), jaxrot.AlwaysFresh()]
    header("Setting", "Forager()", "Forager.for_clicks()", "MarginalValue", "AlwaysFresh")
    for title, (env, horizon) in LIMITS.items():
        found = sweep(policies, env=env, horizon=horizon, seeds=4 * SEEDS).summary()
        row(title, *per_pull(found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="any of near, elsewhere, limits; by default all")
    parser.add_argument("--captions", metavar="FILE", help=f"add rows from {captions.FILE_HELP}")
    options = parser.parse_args()
    cases = with_captions(options.captions)
    tables = {"near": lambda: near(cases), "elsewhere": elsewhere, "limits": limits}
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table called {unknown.pop()!r}")
    for name in options.tables or tables:
        tables[name]()
        print()
