"""UCB-TP in Numba, vectorised across runs: the fastest loop that we could write without jaxrot.

It is in float32, with no compensated sums. Each run has a xoshiro128+ generator (Blackman and
Vigna, 2018), which is far cheaper than JAX's Threefry, but cannot skip to a step or an arm. As in
jaxrot, all values of rho share one seed's random numbers.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from harness.peers.numba_loops import compiled, cores

F, U = np.float32, np.uint32  # Numba widens every number that is not cast
LANES, CHUNK = 128, 64
ROOT_HALF = int(F(0.5**0.5).view(np.int32))


@compiled
def _fill_uniform(state, out):
    for i in range(LANES):
        a, b, c, d = state[0, i], state[1, i], state[2, i], state[3, i]
        out[i] = (F(np.int32(U(a + d) >> U(9))) + F(0.5)) * F(2.0**-23)
        c, d = U(c ^ a), U(d ^ b)
        state[0, i], state[1, i], state[2, i] = a ^ d, b ^ c, c ^ U(b << U(9))
        state[3, i] = U(d << U(11)) | U(d >> U(21))


@numba.njit(inline="always")
def _log(x):
    """Numba's own logarithm and sine do not vectorise, so these are series."""
    bits = F(x).view(np.int32)
    exponent = np.int32(np.int32(bits - ROOT_HALF) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(F)
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    series = F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7)))
    return F(exponent) * F(math.log(2)) + s * series


@compiled
def _box_muller(first, second):
    """Turn two rows of uniforms into two of normals."""
    for i in range(LANES):
        radius = math.sqrt(F(-2) * _log(first[i]))
        half = (second[i] - F(0.5)) * F(math.pi)  # of the angle, so that the series are short
        q = half * half
        sine = half * (F(1) - q * (F(1 / 6) - q * (F(1 / 120) - q * (F(1 / 5040) - q / F(362880)))))
        cosine = F(1) - q * (F(1 / 2) - q * (F(1 / 24) - q * (F(1 / 720) - q / F(40320))))
        first[i], second[i] = radius * (F(1) - F(2) * sine * sine), radius * F(2) * sine * cosine


@compiled
def _step(runs, normal, uniform, rho, delta, width):
    for i in range(LANES):
        initial_gap, n, deficit = runs[0, i], runs[1, i], runs[2, i]
        gap = initial_gap + rho * n
        n += F(1)
        deficit += gap - normal[i] - delta + rho * n
        fails, fresh_gap = deficit * abs(deficit) > width * n, uniform[i]
        runs[0, i] = fresh_gap if fails else initial_gap
        runs[1, i] = F(0) if fails else n
        runs[2, i] = F(0) if fails else deficit
        runs[3, i] += gap


@compiled
def _batch(state, horizon, rhos, deltas, width):
    """Regret as [rho, lane]. The horizon is even."""
    regret, runs = np.zeros((len(rhos), LANES)), np.zeros((len(rhos), 4, LANES), F)
    normals, uniforms = np.empty((2, LANES), F), np.empty((2, LANES), F)
    for group in runs:
        _fill_uniform(state, group[0])
    for first in range(0, horizon, CHUNK):
        for _ in range(min(CHUNK, horizon - first) // 2):
            for j in range(2):
                _fill_uniform(state, normals[j])
                _fill_uniform(state, uniforms[j])
            _box_muller(normals[0], normals[1])
            for k in range(len(rhos)):
                for j in range(2):
                    _step(runs[k], normals[j], uniforms[j], rhos[k], deltas[k], width)
        for k in range(len(rhos)):
            for i in range(LANES):
                regret[k, i] += runs[k, 3, i]
                runs[k, 3, i] = 0
    return regret


def sweep(rhos, horizon, seeds):
    """Regret as [rho, seed], with one thread for each core. `seeds` is a multiple of `LANES`."""
    rhos = np.array(rhos, F)
    deltas, width = np.maximum(np.cbrt(rhos), F(horizon**-0.5)), F(10 * math.log(horizon))
    states = np.random.default_rng(0).integers(1, 2**32, (seeds // LANES, 4, LANES), U)
    with ThreadPoolExecutor(cores()) as pool:
        return np.hstack(list(pool.map(lambda x: _batch(x, horizon, rhos, deltas, width), states)))
