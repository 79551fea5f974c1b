"""The sweep behind the manual's findings. Nothing was fitted or tuned on its key."""

import jax
import pandas as pd

import jaxrot

HORIZON, SEEDS = 10**6, 32
TUNING_KEY = 7  # for whatever is chosen by its results


def sweep(policies, horizon=HORIZON, seeds=SEEDS, **options):
    return jaxrot.sweep(policies, horizon=horizon, seeds=seeds, key=jax.random.key(6), **options)


def optimal_stopping(horizon, env):
    return jaxrot.OptimalStopping(reservoir=env.reservoir, noise=env.noise)


def print_ratios(results):
    """Print each policy's regret over the lower bound in every case, and its mean and its worst."""
    print(results.table(columns="policy", value="over_optimum"), end="\n\n")
    ratios = pd.DataFrame(results.summary(optimum=True)).groupby("policy")["over_optimum"]
    print(ratios.agg(["mean", "max"]).round(3), end="\n\n")
