"""`jax_debug_nans` and `jax_disable_jit`."""

import threading
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ENVIRONMENTS, POLICIES, Stay, assert_same_runs, policy_names

import jaxrot
from jaxrot import Env

KEY, ENV = jax.random.key(0), Env(0.01)


def sweep(policy, env=ENV, **options):
    return jaxrot.sweep(policy, env=env, **{"horizon": 200, "seeds": 1} | options)


def simulate(policy, env=ENV):
    return jaxrot.simulate(KEY, policy, env, 200)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "name",
    [*policy_names("ucb_tp"), *(pytest.param(n, marks=pytest.mark.slow) for n in ENVIRONMENTS)],
)
def test_a_healthy_sweep_gives_the_usual_numbers(name):
    parts = POLICIES.get(name, POLICIES["ucb_tp"]), ENVIRONMENTS.get(name, ENV)
    with jax.debug_nans(True):
        jaxrot.testing.check_policy(parts[0], horizon=20)
        found = sweep(*parts)
    assert_same_runs(found, sweep(*parts))


class Fleeting(Stay):
    """Its NaN lasts one step, and never reaches the regret."""

    def slots(self, horizon):
        return 3

    def update(self, state, t, action, reward):
        return jnp.log(jnp.where(t == 150, -1.0, 1.0))


class BornBad(Stay):
    def init(self, key, problem):
        return jnp.log(-problem.rho)


class BadRotting(jaxrot.rotting.Rotting):
    def share(self, pull):
        return jnp.log(150.5 - pull.t)


class BadMemory(jaxrot.rotting.Adaptive):
    """Its NaN never reaches a mean."""

    first: float = 1.0

    def init(self):
        return jnp.log(self.first)

    def step(self, memory, pull):
        return jnp.log(150.5 - pull.t), 0


class BadReservoir(jaxrot.reservoirs.Reservoir):
    def quantile(self, u):
        return jnp.log(-u)


class BadNoise(jaxrot.noise.Noise):
    def reward(self, mean, normal, uniform):
        return jnp.log(normal)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("play", "policy", "env", "method", "note"),
    [
        (
            sweep,
            Fleeting(),
            ENV,
            "update",
            "step 150.*policy fleeting, horizon 200, rho 0.01, seed 0",
        ),
        (simulate, BornBad(), ENV, "init", "run of born_bad"),
        (simulate, Stay(), Env(0.01, rotting=BadRotting()), "share", "step 151"),
        (simulate, Stay(), Env(0.01, BadMemory()), "step", "step 151"),
        (simulate, Stay(), Env(0.01, BadMemory(-1)), "init", "stay"),
        *(
            pytest.param(sweep, Stay(), *case, marks=pytest.mark.slow)
            for case in [
                (Env(0.01, reservoir=BadReservoir()), "quantile", r"step 1\b"),
                (Env(0.01, noise=BadNoise()), "reward", "policy stay"),
            ]
        ),
    ],
)
def test_a_nan_is_caught_at_the_line_that_makes_it(play, policy, env, method, note):
    with (
        jax.debug_nans(True),
        pytest.raises(FloatingPointError, match=f"(?s)log.*{note}") as caught,
    ):
        play(policy, env)
    last = [frame for frame in traceback.extract_tb(caught.tb) if frame.filename == __file__][-1]
    assert (last.name, "jnp.log" in last.line) == (method, True)


@pytest.mark.end_to_end
@pytest.mark.parametrize(("policy", "slot"), [(Stay(fill=0), 0), (Stay(slot=1), 1)])
def test_an_empty_slot_is_caught_too(policy, slot):
    message = f"step 1 pulls slot {slot}, which is empty"
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match=message):
        sweep(policy)


@pytest.mark.end_to_end
def test_a_nan_is_caught_under_vmap():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jax.vmap(lambda key: jaxrot.simulate(key, BornBad(), ENV, 9))(jax.random.split(KEY))


@pytest.fixture(params=["context", "flag"])
def disable_jit(request):
    def until_the_test_ends():
        if request.param == "flag":
            jax.config.update("jax_disable_jit", True)
            request.addfinalizer(lambda: jax.config.update("jax_disable_jit", False))
        else:
            (context := jax.disable_jit()).__enter__()
            request.addfinalizer(lambda: context.__exit__(None, None, None))

    return until_the_test_ends


@pytest.mark.end_to_end
def test_without_jit_a_policy_sees_values_in_the_callers_thread(disable_jit):
    class Chatty(Stay):
        def update(self, state, t, action, reward):
            seen.append((threading.current_thread(), int(t)))
            return state

    seen, right = [], sweep({"it": Stay()}, horizon=10, seeds=2)
    disable_jit()
    with jax.debug_nans(True):
        found = sweep({"it": Chatty()}, horizon=10, seeds=2)
    assert seen == [(threading.current_thread(), t) for t in range(1, 11)] * 2
    np.testing.assert_allclose(found.runs["regret"], right.runs["regret"], rtol=1e-6)


@pytest.mark.end_to_end
def test_without_jit_a_nan_that_is_not_kept_is_caught_too():
    class Swallowing(jaxrot.UCBTP):
        def select(self, state, t):
            return jaxrot.Action(fresh=(t == 1) | (jnp.log(3.5 - t) > 9))

        def update(self, *args):
            return super().update(*args)

    with jax.disable_jit(), jax.debug_nans(True):
        sweep(Swallowing(), horizon=2)
        with pytest.raises(FloatingPointError, match="log") as caught:
            sweep(Swallowing(), horizon=4)
    assert "select" in [frame.name for frame in traceback.extract_tb(caught.tb)]


@pytest.mark.parametrize("name", policy_names("ucb_tp"))
@pytest.mark.end_to_end
def test_eager_runs_are_saved_and_extended(name, tmp_path):
    with jax.disable_jit(), jax.debug_nans(True):
        sweep(POLICIES[name], horizon=10, out=tmp_path)
    extended, right = (sweep(POLICIES[name], horizon=10, seeds=2, out=x) for x in (tmp_path, None))
    np.testing.assert_allclose(extended.runs["regret"], right.runs["regret"], rtol=1e-6)


class Splits(jaxrot.Policy):
    """Uses its key up, as most of JAX's examples do."""

    def init(self, key, problem):
        return jax.random.split(key)[0], jnp.bool_(True)

    def select(self, state, t):
        return jaxrot.Action(fresh=state[1])

    def update(self, state, t, action, reward):
        key, for_coin = jax.random.split(state[0])
        return key, jax.random.bernoulli(for_coin)


@pytest.mark.end_to_end
@pytest.mark.parametrize("policy", [jaxrot.AlwaysFresh(), Splits()], ids=lambda x: x.name)
def test_the_check_for_reused_keys_lets_one_key_start_many_runs(policy):
    def paired(key):
        return [play(key, policy, jaxrot.Env(0.25), 7) for play in (jaxrot.simulate, jaxrot.trace)]

    with jax.debug_key_reuse(True):
        run, steps = jax.jit(paired)(jax.random.key(0))
    assert run.arms_drawn == steps.arm[-1] + 1


def test_the_check_for_reused_keys_still_finds_the_users_own_reuse():
    class Reuses(jaxrot.IndexPolicy):
        def index(self, n, total, t, key):
            return jax.random.normal(key, n.shape) + jax.random.uniform(key, n.shape)

    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jaxrot.sweep(Reuses(), rho=0, horizon=7)
