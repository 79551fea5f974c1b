"""UCB-TP written the obvious way, in JAX and in Python, and jaxrot's noise with no bandit."""

import functools
import math
import random
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxrot
from jaxrot.backend.machine import cores


@functools.partial(jax.jit, static_argnames="horizon")
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _plain_run(key, rho, horizon):
    threshold = 1 - jnp.maximum(jnp.cbrt(rho), horizon**-0.5)

    def step(carry, _):
        key, mean, n, total, regret, drop = carry
        key, arm_key, noise_key = jax.random.split(key, 3)
        mean = jnp.where(drop, jax.random.uniform(arm_key), mean)
        n = jnp.where(drop, 0, n) + 1
        total = jnp.where(drop, 0, total) + mean + jax.random.normal(noise_key)
        index = total / n - rho * (n + 1) / 2 + jnp.sqrt(10 * math.log(horizon) / n)
        return (key, mean - rho, n, total, regret + 1 - mean, index < threshold), None

    return jax.lax.scan(step, (key, 0.0, 0.0, 0.0, 0.0, True), length=horizon)[0][4]


def plain_jax(rho, horizon, seeds):
    """`vmap` of `scan`, splitting the key at each step, with one thread for each core."""
    keys = jax.random.split(jax.random.key(1), (cores(), -(-seeds // cores())))
    with ThreadPoolExecutor(cores()) as pool:
        parts = pool.map(lambda part: np.asarray(_plain_run(part, rho, horizon)), keys)
        return np.concatenate(list(parts))[None]


def plain_python(rho, horizon, seeds):
    """One core, since the interpreter runs one thread at a time."""
    rng, regret = random.Random(1), np.zeros((1, seeds))
    threshold, width = 1 - max(rho ** (1 / 3), horizon**-0.5), 10 * math.log(horizon)
    for seed in range(seeds):
        mean, n, total, lost = rng.random(), 0, 0.0, 0.0
        for _ in range(horizon):
            n, total, lost, mean = n + 1, total + rng.gauss(mean, 1), lost + 1 - mean, mean - rho
            if total / n - rho * (n + 1) / 2 + math.sqrt(width / n) < threshold:
                mean, n, total = rng.random(), 0, 0.0
        regret[0, seed] = lost
    return regret


class NoiseOnly(jaxrot.Policy):
    """The floor: keep one arm, and add up its rewards so that the noise must be drawn."""

    def init(self, key, problem):
        return jnp.zeros(())

    def select(self, state, t):
        return jaxrot.Action(fresh=t == 1)

    def update(self, state, t, action, reward):
        return state + reward
