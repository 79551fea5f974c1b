"""How near Forager comes to λ_T, and how it fares outside the environments that it was fitted on.

python experiments/forager_trials.py [near] [elsewhere] [limits] [--captions FILE]

The tables are measured on the leaderboard's key, which the fit never saw.
"""

import argparse
import dataclasses

import captions
import clicks
import jax.numpy as jnp
import numpy as np
from harness.held_out import HORIZON, SEEDS, print_ratios, sweep
from leaderboard import PUBLISHED

import jaxrot
from jaxrot import Env, rotting
from jaxrot.noise import Bernoulli, Gaussian, Noise
from jaxrot.reservoirs import BetaRegular


class ParetoTails(Noise):
    """Symmetric noise with P(|noise| > x) = (1 + x/scale)^-1.5. It has a mean, but no variance."""

    scale: float

    def reward(self, mean, normal, uniform):
        return mean + self.scale * jnp.sign(normal) * (uniform ** (-1 / 1.5) - 1)


class Misinformed(jaxrot.Forager):
    """Is told `factor` times the best mean."""

    factor: float = 1.0

    def init(self, key, problem):
        return super().init(key, problem._replace(best=self.factor * problem.best))


FORAGERS = [jaxrot.Forager(), jaxrot.Forager.for_clicks()]
NEAR = {
    **{f"σ = {scale}": Env(1e-3, noise=Gaussian(scale)) for scale in (0.1, 0.3, 1, 3)},
    **{f"β = {beta}": Env(1e-3, reservoir=BetaRegular(beta)) for beta in (0.5, 2, 3)},
    **{f"ϱ = {rho}": Env(rho) for rho in (1e-5, 1e-4, 1e-2, 0.1)},
}
ELSEWHERE = {  # with the horizon
    "clicks, no rotting": (Env(0, noise=Bernoulli()), HORIZON),
    "no rotting": (Env(0), HORIZON),
    "no noise": (Env(1e-3, noise=Gaussian(0)), HORIZON),
    "random": (Env(1e-3, rotting.Random()), HORIZON),
    "harmonic": (Env(0.1, rotting.Harmonic()), HORIZON),
    "abrupt ten times": (Env(1, rotting.Abrupt(range(50_000, HORIZON, 10**5))), HORIZON),
    "plateau": (Env(1e-2, rotting.Plateau()), HORIZON),
    "adversary": (Env(1e-3, rotting.Adversary()), HORIZON),
    "short": (Env(1e-3), 10**4),
    "short, slow rotting": (Env(1e-5), 10**4),
}
LIMITS = {
    "no rotting": (Env(0), 10**8),
    "Pareto, scale 1": (Env(1e-3, noise=ParetoTails(1)), HORIZON),
    "Pareto, scale 2": (Env(1e-3, noise=ParetoTails(2)), HORIZON),
}


def with_captions(path):
    """The cases of `NEAR`, and three more if there is a file of captions."""
    if path is None:
        return NEAR
    env = captions.environment(path)
    return NEAR | {
        f"captions, ϱ = {rho}": dataclasses.replace(env, rho=rho) for rho in (1e-3, 1e-4, 1e-5)
    }


def near(cases):
    print_ratios(sweep([jaxrot.MarginalValue(), *FORAGERS], env=cases))


def elsewhere():
    """The best published policy is picked on a few seeds, as some are slow. It then plays all."""
    published = {cls.name: cls() for cls in PUBLISHED}
    sweeps = []
    for title, (env, horizon) in ELSEWHERE.items():
        trial_seeds = 2 if horizon == HORIZON else SEEDS
        trial = sweep(published, env=env, horizon=horizon, seeds=trial_seeds).summary()
        rival = published[trial["policy"][np.argmin(trial["mean"])]]
        print(f"{title}: the best published policy is {rival.name}")
        policies = {
            "forager": jaxrot.Forager(),
            "marginal_value": jaxrot.MarginalValue(),
            "best published": lambda horizon, env, rival=rival: rival,
        }
        sweeps.append(sweep(policies, env={title: env}, horizon=horizon))
    print(jaxrot.join(sweeps).table(columns="policy"))


def limits():
    """Where both sets of weights do badly. Runs vary widely there, so it takes more seeds."""
    policies = [*FORAGERS, jaxrot.MarginalValue(), jaxrot.AlwaysFresh()]
    sweeps = [
        sweep(policies, env={title: env}, horizon=horizon, seeds=4 * SEEDS)
        for title, (env, horizon) in LIMITS.items()
    ]
    print(jaxrot.join(sweeps).table(columns="policy"), end="\n\n")

    weights = jaxrot.Forager.for_clicks().weights
    told = {
        f"told the best mean times {x:g}": Misinformed(weights=weights, factor=x)
        for x in (1, 1.25, 2)
    }
    results = sweep(
        told | {"always_fresh": jaxrot.AlwaysFresh()},
        env=clicks.environment("headlines", rho=1e-6),
        measures={"click rate": lambda step: step.reward / step.horizon},
    )
    print(results.table(value="click rate", higher_is_better=True))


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
