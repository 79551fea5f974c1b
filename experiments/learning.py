"""Train a small network to keep or leave an arm, and sweep it beside the built-in policies.

python experiments/learning.py [DIR]    # needs Optax

Decisions are discrete, so the gradient is estimated by evolution strategies: play the weights
with a random change added and subtracted, on the same bandits, and compare the regrets.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import jaxrot

RHO, HIDDEN, FEATURES = 1e-3, 8, 4
GENERATIONS, PAIRS, TRAINING_HORIZON = 300, 64, 10**4
SPREAD, LEARNING_RATE = 0.1, 0.03


class Held(NamedTuple):
    """The present arm's pulls, and its losses 1 - reward: their sum, and a recent average."""

    pulls: jax.Array
    total: jax.Array
    recent: jax.Array


class Network(jaxrot.Policy):
    """Leave the arm when a network of one hidden layer gives a positive number."""

    weights: Any

    def init(self, key, problem):
        return Held(pulls=jnp.zeros(()), total=jnp.zeros(()), recent=jnp.zeros(()))

    def select(self, held, t):
        n = jnp.maximum(held.pulls, 1)
        features = [held.total / n, held.total / jnp.sqrt(n), held.recent, jnp.log(n) / 3]
        weighted = sum(x * row for x, row in zip(features, self.weights["in"], strict=True))
        hidden = jnp.tanh(weighted + self.weights["bias"])
        leave = jnp.sum(hidden * self.weights["out"]) + self.weights["offset"] > 0
        return jaxrot.Action(fresh=leave | (held.pulls == 0))

    def update(self, held, t, action, reward):
        pulls, total, recent = (jnp.where(action.fresh, 0, x) for x in held)
        loss = 1 - reward
        return Held(pulls=pulls + 1, total=total + loss, recent=recent + (loss - recent) / 32)


def random_weights(key):
    shapes = {"in": (FEATURES, HIDDEN), "bias": (HIDDEN,), "out": (HIDDEN,), "offset": ()}
    return optax.tree_utils.tree_random_like(key, {k: jnp.zeros(x) for k, x in shapes.items()})


def gradient_estimate(weights, key):
    """From one pair of runs."""
    bandit_key, change_key = jax.random.split(key)
    change = random_weights(change_key)

    def per_pull(step):
        policy = Network(jax.tree.map(lambda w, x: w + step * x, weights, change))
        run = jaxrot.simulate(bandit_key, policy, jaxrot.Env(RHO), TRAINING_HORIZON)
        return run.regret / TRAINING_HORIZON

    # In logarithms, so that one run that never leaves its arm does not swamp the rest.
    ahead, behind = jnp.log(jax.vmap(per_pull)(jnp.array([SPREAD, -SPREAD])))
    return jax.tree.map(lambda x: x * (ahead - behind) / (2 * SPREAD), change)


def train(key, generations=GENERATIONS):
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, generations))

    @jax.jit
    def improve(weights, state, key):
        estimates = jax.vmap(gradient_estimate, (None, 0))(weights, jax.random.split(key, PAIRS))
        updates, state = optimiser.update(jax.tree.map(lambda x: x.mean(0), estimates), state)
        return optax.apply_updates(weights, updates), state

    first_key, *keys = jax.random.split(key, 1 + generations)
    weights = jax.tree.map(lambda x: SPREAD * x, random_weights(first_key))
    state = optimiser.init(weights)
    for key in keys:
        weights, state = improve(weights, state, key)
    return Network(weights)


def main(out="results/learning"):
    published = jaxrot.OptimalStopping(), jaxrot.MarginalValue(), jaxrot.UCBTP(), jaxrot.AUCBTP()
    policies = {x.name: x for x in published} | {"network": train(jax.random.key(1))}
    rho = [RHO / 10, RHO / 3, RHO, 3 * RHO, 10 * RHO]
    # On other bandits than it was trained on, and for longer.
    results = jaxrot.sweep(policies, rho=rho, horizon=1e5, seeds=64, key=jax.random.key(2), out=out)
    print(results.table(value="over_optimum"))
    ax = results.plot(per_pull=True, baselines=True)
    ax.set_title(f"A network trained at a rotting rate of {RHO:g}")
    ax.figure.savefig(f"{out}/plot.png", dpi=150)


if __name__ == "__main__":
    main(*sys.argv[1:])
