import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import POLICIES, Stay, python

import jaxrot
from jaxrot import Env, simulate, trace

KEY = jax.random.key(3)


@pytest.mark.parametrize("rotting", [jaxrot.rotting.Constant(), jaxrot.rotting.Plateau(0)])
@pytest.mark.end_to_end
def test_float32_keeps_tiny_rotting_over_a_long_run(rotting):
    horizon, rho = 5 * 10**7, 1e-9
    results = jaxrot.sweep(
        Stay(), env=Env(rho, rotting), horizon=horizon, seeds=1, key=KEY, tile_size=1
    )
    gap = 1 - float(trace(jax.random.fold_in(KEY, 0), Stay(), Env(), 9).mean[0])
    assert results.curves()[1].dtype == np.float32
    exact = gap * horizon + rho * horizon * (horizon - 1) / 2
    assert results.runs["regret"][0] == pytest.approx(exact, rel=1e-5)


def test_trace_is_the_same_run_and_legacy_keys_work():
    run = simulate(jax.random.PRNGKey(3), jaxrot.UCBTP(), Env(0.01), 5e3 + 3)
    steps = trace(KEY, jaxrot.UCBTP(), Env(0.01), 5003)
    so_far = np.cumsum(1 - np.asarray(steps.mean, float))
    np.testing.assert_allclose(run.curve, so_far[run.times - 1], rtol=1e-6)
    assert (len(run.times), run.times[-1], run.curve[-1]) == (32, 5003, run.regret)
    assert run.arms_drawn == steps.arm.max() + 1


@pytest.mark.end_to_end
def test_one_key_is_one_bandit():
    fresh = trace(KEY, jaxrot.AlwaysFresh(), Env(), 300)
    other = trace(KEY, jaxrot.SSUCB(), Env(0.1), 201)
    np.testing.assert_array_equal(other.mean[:15], fresh.mean[:15])
    np.testing.assert_allclose(
        other.reward - other.mean, (fresh.reward - fresh.mean)[:201], atol=1e-6
    )


@pytest.mark.parametrize("name", ["aucb_tp", "ssucb", "aucbt_asw", "ss_greedy", "marginal_value"])
def test_a_policy_that_is_not_told_rho_ignores_it(name):
    states = [POLICIES[name].init(KEY, jaxrot.Problem(100, rho, best=1)) for rho in (0.0, 0.5)]
    assert jax.tree.all(jax.tree.map(np.array_equal, *states))


def test_marginal_value_ignores_the_horizon():
    states = [
        jaxrot.MarginalValue().init(KEY, jaxrot.Problem(horizon, best=1)) for horizon in (1, 10**6)
    ]
    assert jax.tree.all(jax.tree.map(np.array_equal, *states))


def test_new_values_cause_no_new_compilation(compilations):
    values = [0, np.float64(0.2), jnp.float32(0.3), 1]
    simulate(jax.random.PRNGKey(0), Stay(), Env(0.1), 9)
    compilations.clear()
    for seed, rho in enumerate(values):
        simulate(jax.random.PRNGKey(seed), Stay(fill=seed + 1), Env(rho), 9.0)
    assert not compilations


def test_vmap_over_a_policys_parameter():
    def regret(confidence):
        return simulate(KEY, jaxrot.UCBTP(confidence=confidence), Env(0.01), 5003).regret

    assert jax.vmap(regret)(jnp.array([1.0, 10.0])).tolist() == [regret(1), regret(10)]


def test_lowering_chooses_the_form():
    def regret(key):
        return simulate(key, jaxrot.SSGreedy(), Env(0.1), 100).regret

    traced = jax.jit(jax.vmap(regret)).trace(jax.random.split(KEY, 4))
    for platform in "cpu", "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("tensor<4x1024x2xf32>" in text) == (platform != "cpu")  # the arms' packed rows
        assert ("stablehlo.scatter" in text) == (platform != "tpu")


def test_a_misspelt_form_is_refused(monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", "gpu")
    with pytest.raises(ValueError, match=r"JAXROT_FORM.*'gpu'"):
        simulate(KEY, Stay(), Env(), 5)


@pytest.mark.end_to_end
def test_an_overridden_update_is_called_and_does_the_rare_updates():
    class Scaled(jaxrot.UCBTASW):
        gain: float = 1.0

        def update(self, state, t, action, reward):
            return super().update(state, t, action, self.gain * reward)

    plain, same, other = (
        simulate(KEY, policy, Env(1e-3), 5003).regret
        for policy in (jaxrot.UCBTASW(), Scaled(), Scaled(gain=0.1))
    )
    assert plain == same != other


def working_bytes(policy, horizon):
    run = jax.jit(functools.partial(simulate, horizon=horizon))
    return run.lower(KEY, policy, Env(0.1)).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.end_to_end
@pytest.mark.parametrize(("name", "per_arm"), [("ucb_tp", 0), ("aucb_tp", 0), ("ssucb", 100)])
def test_memory_does_not_grow_with_the_horizon(name, per_arm):
    assert working_bytes(POLICIES[name], 2e9) < 10_000 + per_arm * math.sqrt(2e9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Env(-0.1), r"rho must be .* at least 0 and at most 1, got -0.1"),
        (lambda: Env(math.nan), "rho must be .* got nan"),
        (lambda: Env(1.5), "rho must be .* got 1.5"),
        (lambda: Env([0.1, 0.2]), "rho must be one"),
        (lambda: simulate(KEY, Stay(), Env(), 0), "horizon must be .* 1 to 2,000,000,000, got 0"),
        (lambda: simulate(KEY, Stay(), Env(), 2.5), "horizon .*whole.* 2.5"),
        (lambda: simulate(KEY, Stay(), Env(), 3e9), "horizon must be .* got 3000000000.0"),
        (lambda: simulate(KEY, Stay(), Env(), True), "horizon must be .* got True"),
        (lambda: trace(KEY, Stay(), Env(), 1e9), "horizon must be .* to 100,000,000"),
        (lambda: simulate(KEY, jaxrot.UCBTP, Env(), 5), r"policy must be an instance.* UCBTP\(\)"),
        (lambda: simulate(KEY, Stay(), 0.1, 5), "env .*Env, got 0.1"),
        (lambda: simulate(np.zeros((4, 2), "uint32"), Stay(), Env(), 5), r"key .* shape \(4,\)"),
        (lambda: simulate(0, Stay(), Env(), 5), "key .*single.* got 0"),
        (lambda: simulate(KEY, Stay(fill="yes"), Env(), 5), "Stay.fill must be numeric"),
        (lambda: jaxrot.sweep(Stay(), rho=0, horizon=5, seeds=0), "seeds must be .* got 0"),
        (lambda: jaxrot.sweep(jaxrot.SSUCB, rho=0, horizon=5), r"write SSUCB\(\)"),
        (lambda: jaxrot.sweep([], rho=0, horizon=5), "policies .*one"),
        (lambda: jaxrot.sweep(Stay(), rho="2/T", horizon=[9, 1]), "rho 2/T at T = 1 must be"),
        (lambda: jaxrot.sweep(Stay(), horizon=5), "give rho"),
        (lambda: jaxrot.UCBTP(confidence=-1), "confidence must be .* at least 0, got -1"),
        (lambda: jaxrot.AUCBTP(rates=[]), "rates must be .* one or more"),
        (lambda: jaxrot.AUCBTP(block_length=0), "block_length must be"),
        (lambda: jaxrot.SSUCB(arms=2.5), "arms must be a whole number"),
        (lambda: jaxrot.UCBTASW(delta=math.inf), "delta must be one finite number"),
        (lambda: jaxrot.MarginalValue(memory=-1), "memory must be"),
    ],
)
def test_bad_input_is_named_before_any_compilation(call, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not [name for name in compilations if "simulate" in name or "batch" in name]


def test_a_batch_of_typed_keys_is_refused():
    with pytest.raises(ValueError, match=r"key.*batch.*\(3,\)"):
        simulate(jax.random.split(KEY, 3), Stay(), Env(), 5)


@pytest.mark.end_to_end
def test_importing_changes_nothing():
    python(
        "-c",
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values)\n"
        "import jaxrot; from jax._src import xla_bridge\n"
        "assert dict(os.environ) == before[0]\n"
        "assert all(jax.config.values[name] == value for name, value in before[1].items())\n"
        "assert not {'matplotlib', 'pandas'} & sys.modules.keys()\n"
        "assert not xla_bridge.backends_are_initialized()",
    )
