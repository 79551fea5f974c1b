"""How near MarginalValue comes to λ* in other environments, before and after tuning.

python experiments/tuning.py [--captions FILE]

The constants are tuned on one key, and the table is measured on the leaderboard's.
"""

import argparse
import dataclasses
import itertools

import captions
import jax
import numpy as np
from harness.tables import HORIZON, header, over_the_rate, row, with_margins

import jaxrot
from jaxrot import Env, theory
from jaxrot.noise import Gaussian
from jaxrot.reservoirs import BetaRegular

RHO, TUNING_KEY, TUNING_SEEDS = 1e-3, 7, 4
ENVIRONMENTS = {
    "0.1 | uniform": Env(noise=Gaussian(0.1)),
    "0.3 | uniform": Env(noise=Gaussian(0.3)),
    "3 | uniform": Env(noise=Gaussian(3)),
    "1 | β = 2": Env(reservoir=BetaRegular(2)),
    "1 | β = ½": Env(reservoir=BetaRegular(0.5)),
}


def tuned(env):
    """The best of 5 × 5 × 5 settings, on a grid that closes in on it five times."""
    best, factors = jaxrot.MarginalValue(), np.array([1.3, 4, 8])
    for _ in range(6):
        centre = np.array([best.allowance, best.patience, best.memory])
        policies = {
            str(steps): jaxrot.MarginalValue(*(float(f"{x:.2g}") for x in centre * factors**steps))
            for steps in itertools.product(range(-2, 3), repeat=3)
        }
        options = {"seeds": TUNING_SEEDS, "key": jax.random.key(TUNING_KEY), "progress": False}
        found = jaxrot.sweep(policies, env=env, rho=RHO, horizon=HORIZON, **options).summary()
        best, factors = policies[found["policy"][found["mean"].argmin()]], factors**0.65
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--captions", metavar="FILE", help=f"add a row from {captions.FILE_HELP}")
    if path := parser.parse_args().captions:
        ENVIRONMENTS["0.55 | the captions"] = captions.environment(path)
    header(
        "Noise scale", "Reservoir", "λ*", "OptimalStopping", "MarginalValue", "Tuned", "Constants"
    )
    for name, env in ENVIRONMENTS.items():
        parts = {"reservoir": env.reservoir, "noise": env.noise}
        rate, best = theory.optimal_rate(RHO, **parts), tuned(env)
        policies = [jaxrot.OptimalStopping(**parts), jaxrot.MarginalValue(), best]
        labelled = dict(zip(["optimal", "default", "tuned"], policies, strict=True))
        ratios = with_margins(*over_the_rate(labelled, dataclasses.replace(env, rho=RHO)), places=3)
        row(name, f"{rate:.4f}", *ratios, f"{best.allowance:g}, {best.patience:g}, {best.memory:g}")
