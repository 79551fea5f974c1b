"""Random numbers from outside JAX would be frozen into a trace, so they are refused."""

import itertools
import random
import threading
import time

import jax
import numpy as np
import pytest
from helpers import Stay, crossed

import jaxrot

KEY, GENERATOR, COUNT = jax.random.key(0), np.random.default_rng(0), itertools.count()
CALLS = {
    "simulate": lambda policy, env: jaxrot.simulate(KEY, policy, env, 9),
    "trace": lambda policy, env: jaxrot.trace(KEY, policy, env, 9),
    "vmap": lambda policy, env: jax.vmap(lambda key: jaxrot.trace(key, policy, env, 9))(KEY[None]),
    "sweep": lambda policy, env: jaxrot.sweep(policy, env=env, horizon=9),
}
DRAWS = {
    "generator": lambda: GENERATOR.random(),
    "global": lambda: np.random.rand(),  # noqa: NPY002
    "counter": lambda: next(COUNT),
    "unexportable": lambda: jax.debug.print("") or random.random(),
    "unseeded": lambda: np.random.default_rng().random(),
    "numpy branch": lambda: 1.0 if np.random.rand() < 1e-9 else 0.5,  # noqa: NPY002
    "python branch": lambda: 1.0 if random.random() < 1e-9 else 0.5,
}


def policy_that_calls(draw):
    class Drawing(Stay):
        def update(self, state, t, action, reward):
            return state + draw()

    return Drawing()


@pytest.mark.parametrize(("draw", "call"), crossed(DRAWS, CALLS))
def test_a_policy_is_shown_the_way_with_a_key(draw, call):
    policy = policy_that_calls(DRAWS[draw])
    for _ in range(2):
        with pytest.raises(ValueError, match=r"Drawing takes .* np\.random.*jax\.random\.fold_in"):
            CALLS[call](policy, jaxrot.Env())


class Rot(jaxrot.rotting.Rotting):
    def share(self, pull):
        return GENERATOR.random()


class Pool(jaxrot.reservoirs.Reservoir):
    def quantile(self, u):
        return GENERATOR.random()


class Scatter(jaxrot.noise.Noise):
    def reward(self, mean, normal, uniform):
        return mean + GENERATOR.normal()


@pytest.mark.parametrize("call", [*CALLS.values(), lambda _, env: env.init(KEY)])
@pytest.mark.parametrize("parts", [{"rotting": Rot()}, {"reservoir": Pool()}, {"noise": Scatter()}])
def test_a_part_is_named(parts, call):
    (part,) = parts.values()
    with pytest.raises(ValueError, match=rf"environment \({part.name}\) takes .* pull\.chance"):
        call(jaxrot.AlwaysFresh(), jaxrot.Env(0.1, **parts))


@pytest.mark.end_to_end
@pytest.mark.parametrize("pause", [0, 0.001, 0.02])
def test_the_draws_of_another_thread_are_not_blamed_and_hide_none_of_numpys(pause):
    def draw_for_ever():
        while not stop.is_set():
            random.random()
            time.sleep(pause)

    stop, policy = threading.Event(), policy_that_calls(lambda: 0.5)
    (thread := threading.Thread(target=draw_for_ever)).start()
    try:
        for _ in range(10):
            assert CALLS["simulate"](policy, jaxrot.Env()).arms_drawn == 1
        with pytest.raises(ValueError, match="outside JAX"):
            CALLS["simulate"](policy_that_calls(DRAWS["numpy branch"]), jaxrot.Env())
    finally:
        stop.set()
        thread.join()


@pytest.mark.end_to_end
def test_seeded_constants_and_runs_without_jit_pass():
    seeded = policy_that_calls(lambda: np.random.default_rng(1).random())
    assert jaxrot.simulate(KEY, seeded, jaxrot.Env(), 9).arms_drawn == 1
    with jax.disable_jit():
        results = jaxrot.sweep(policy_that_calls(DRAWS["global"]), rho=0, horizon=1, seeds=1)
        assert jaxrot.Env(0.1, Rot()).init(KEY).steps == 0
    assert results.missing == 0
