"""What the scripts behind the manual's tables share: one key, and rows of Markdown."""

import jax

import jaxrot
from jaxrot import theory

HORIZON, SEEDS = 10**6, 32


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


def header(*titles):
    row(*titles)
    row(*["---"] * len(titles))


def print_table(title, columns):
    """Print a dictionary or a data frame of texts, by the titles of its columns."""
    print(f"\n{title}\n")
    header(*columns)
    for cells in zip(*(columns[name] for name in columns), strict=True):
        row(*cells)
