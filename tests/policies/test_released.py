"""The policies against the outputs of the authors' scripts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, POLICIES, rows

import jaxrot
from jaxrot.policies.shared import exp3


def replay(name, steps, watch=lambda state: None):
    """Drive a policy by hand with the script's rewards, and check the arms that it pulls."""
    policy = POLICIES[f"{name}.released"]

    def step(state, now):
        action = policy.select(state, now[0])
        state = policy.update(state, now[0], action, now[1])
        return state, (action, watch(state))

    with jax.enable_x64(True):
        state = policy.init(jax.random.key(0), jaxrot.Problem(horizon=4096, rho=2**-9, best=1))
        rewards = jnp.array([float(row["reward"]) for row in steps])
        actions, watched = jax.lax.scan(step, state, (jnp.arange(1, 4097, dtype="int32"), rewards))[
            1
        ]
    held, drawn, arms = {}, 0, []
    for slot, fresh in zip(actions.slot.tolist(), actions.fresh.tolist(), strict=True):
        if fresh:
            held[slot], drawn = drawn, drawn + 1
        arms.append(held[slot])
    assert arms == [int(row["arm"]) for row in steps]
    return watched


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", ["ucb_tp", "ssucb"])
def test_trace(name):
    replay(name, rows(DATA / f"released-trace-{name}.csv"))


def test_aucb_tp_trace(monkeypatch):
    steps = rows(DATA / "released-trace-aucb_tp.csv")
    choices = jnp.array([-round(math.log2(float(row["beta"]))) - 3 for row in steps], "int32")
    monkeypatch.setattr(exp3, "sample", lambda setup, probabilities, t: choices[t - 1])
    probabilities = replay("aucb_tp", steps, lambda state: state.block.probability)
    expected = [float(row["beta_probability"]) for row in steps]
    np.testing.assert_allclose(probabilities, expected, rtol=0, atol=5.01e-10)  # given to 9 places


def assert_agree(results, table):
    ours = results.summary()
    for mean, stderr, row in zip(ours["mean"], ours["stderr"], table, strict=True):
        combined = math.hypot(stderr, float(row["sd"]) / math.sqrt(int(row["runs"])))
        assert abs(mean - float(row["mean"])) < 4 * combined, row


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "name", ["ucb_tp", "aucb_tp", pytest.param("ssucb", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("horizon", "seeds"),
    [(10**4, 192), *(pytest.param(t, 40, marks=pytest.mark.slow) for t in (10**5, 10**6))],
)
def test_mean_regret_2022(name, horizon, seeds):
    table = [
        r
        for r in rows(DATA / "released-regret.csv")
        if (r["policy"], int(r["horizon"])) == (name, horizon)
    ]
    rho = [float(row["rho"]) for row in table]
    assert_agree(
        jaxrot.sweep(POLICIES[f"{name}.released"], rho=rho, horizon=horizon, seeds=seeds), table
    )


@pytest.mark.parametrize(
    "row", rows(DATA / "released-regret-2024.csv"), ids=lambda r: r["policy"] + r["beta"]
)
@pytest.mark.end_to_end
def test_mean_regret_2024(row):
    beta = float(row["beta"])
    policy = jaxrot.UCBTASW(delta=float(row["delta"])) if row["delta"] else jaxrot.AUCBTASW()
    env = jaxrot.Env(
        float(row["rho"]), jaxrot.rotting.Harmonic(), jaxrot.reservoirs.BetaRegular(beta)
    )
    assert_agree(jaxrot.sweep(policy, env=env, horizon=int(row["horizon"]), seeds=192), [row])


def is_quick(row):
    """β is static, so each value compiles anew."""
    return int(row["horizon"]) <= 10**4 and float(row["beta"]) == 1


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=[] if is_quick(row) else pytest.mark.slow)
        for row in rows(DATA / "released-regret-2025.csv")
    ],
    ids=lambda row: "-".join(list(row.values())[:4]),
)
@pytest.mark.end_to_end
def test_mean_regret_2025(row):
    beta, bernoulli = float(row["beta"]), jaxrot.noise.Bernoulli()
    policy = type(POLICIES[row["policy"]])(beta)
    env = jaxrot.Env(
        float(row["rho"]), reservoir=jaxrot.reservoirs.BetaRegular(beta), noise=bernoulli
    )
    assert_agree(jaxrot.sweep(policy, env=env, horizon=int(row["horizon"]), seeds=192), [row])


@pytest.mark.end_to_end
def test_cbt_agrees_with_an_independent_loop():
    figures = [(14.60, 8.55), (51.31, 30.9), (163.4, 100)]
    env = jaxrot.Env(0, noise=jaxrot.noise.Bernoulli())
    results = jaxrot.sweep(jaxrot.CBT(), env=env, horizon=[100, 1000, 10_000], seeds=4096)
    assert_agree(results, [{"mean": mean, "sd": sd, "runs": 20_000} for mean, sd in figures])
