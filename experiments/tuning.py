"""How near MarginalValue comes to λ_T in other environments, before and after tuning.

python experiments/tuning.py [--captions FILE]

The constants are tuned on one key, and the table is measured on the leaderboard's.
"""

import argparse
import itertools

import captions
import jax
import numpy as np
from harness.held_out import TUNING_KEY, print_ratios, sweep

import jaxrot
from jaxrot import Env
from jaxrot.noise import Gaussian
from jaxrot.reservoirs import BetaRegular

RHO, TUNING_SEEDS = 1e-3, 4
ENVIRONMENTS = {
    "σ = 0.1": Env(noise=Gaussian(0.1)),
    "σ = 0.3": Env(noise=Gaussian(0.3)),
    "σ = 3": Env(noise=Gaussian(3)),
    "β = 2": Env(reservoir=BetaRegular(2)),
    "β = 0.5": Env(reservoir=BetaRegular(0.5)),
}


def tuned(horizon, env):
    """The best of 5 × 5 × 5 settings, on a grid that closes in on it five times."""
    best, factors = jaxrot.MarginalValue(), np.array([1.3, 4, 8])
    for _ in range(6):
        centre = np.array([best.allowance, best.patience, best.memory])
        policies = {
            str(steps): jaxrot.MarginalValue(*(float(f"{x:.2g}") for x in centre * factors**steps))
            for steps in itertools.product(range(-2, 3), repeat=3)
        }
        options = {"seeds": TUNING_SEEDS, "key": jax.random.key(TUNING_KEY), "progress": False}
        found = jaxrot.sweep(policies, env=env, horizon=horizon, **options).summary()
        best, factors = policies[found["policy"][found["mean"].argmin()]], factors**0.65
    print(f"{env.noise}, {env.reservoir.name}: {best}")
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--captions", metavar="FILE", help=f"add a row from {captions.FILE_HELP}")
    if path := parser.parse_args().captions:
        ENVIRONMENTS["captions"] = captions.environment(path)
    print_ratios(sweep([jaxrot.MarginalValue(), tuned], env=ENVIRONMENTS, rho=RHO))
