"""A policy of your own, checked, tuned and plotted beside the published ones.

python experiments/custom_policy.py [DIR]
"""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxrot


class State(NamedTuple):
    margin: jax.Array
    suspicion: jax.Array


class Cusum(jaxrot.Policy):
    """Leave an arm once its rewards have fallen short of 1 - margin by `limit` in all."""

    scale: float = 2.0
    limit: float = 8.0

    def init(self, key, problem):
        margin = self.scale * jnp.maximum(jnp.cbrt(problem.rho), problem.horizon**-0.5)
        return State(margin, suspicion=jnp.full((), jnp.inf))  # so the first step takes an arm

    def select(self, state, t):
        return jaxrot.Action(fresh=state.suspicion > self.limit)

    def update(self, state, t, action, reward):
        suspicion = jnp.where(action.fresh, 0.0, state.suspicion) + 1 - state.margin - reward
        return state._replace(suspicion=jnp.maximum(suspicion, -self.limit))


class UCB(jaxrot.IndexPolicy):
    """SSUCB's index, so that the benchmark can set it beside that."""

    confidence: float = 2.0

    def index(self, n, total, t):
        return total / n + jnp.sqrt(self.confidence * jnp.log(1 + t * jnp.log(t) ** 2) / n)


def main(out="results/custom_policy"):
    jaxrot.testing.check_policy(Cusum())

    candidates = {
        f"{s}, {x}": Cusum(scale=s, limit=x) for s in (0.5, 1, 2, 3) for x in (2, 4, 8, 16)
    }
    tuning = jaxrot.sweep(candidates, rho=1e-3, horizon=10**4, seeds=64, key=jax.random.key(1))
    summary = tuning.summary()
    best = candidates[summary["policy"][summary["mean"].argmin()]]

    published = [jaxrot.UCBTP(), jaxrot.AUCBTP(), jaxrot.SSUCB()]
    rho = [1e-5, 1e-4, 1e-3, 1e-2]
    results = jaxrot.sweep([best, *published], rho=rho, horizon=10**4, seeds=64, out=out)
    print(results)
    results.plot(per_pull=True, baselines=True).figure.savefig(f"{out}/plot.png", dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
