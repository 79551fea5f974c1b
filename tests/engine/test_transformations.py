"""`simulate` under the user's own transformations and checks."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness.contestants import POLICIES
from helpers import ENVIRONMENTS, ROOT, Stay, crossed, policy_names, python

import jaxrot
from jaxrot import Env, cli

KEY = jax.random.key(0)

SHARDED = """
import sys, jax, jaxrot, numpy as np
from harness.contestants import POLICIES, Cusum
from helpers import ENVIRONMENTS, Stay, own_loop
from jax.sharding import PartitionSpec as P

class Resetting(Stay):
    def update(self, state, t, action, reward):
        return jax.numpy.zeros(())

mesh = jax.make_mesh((2, 2), ("seeds", "rho"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
keys, rhos = jax.random.split(jax.random.key(0), 4), np.array([0.01, 0.1], "float32")
cases = {name: (policy, jaxrot.Env()) for name, policy in POLICIES.items()}
cases |= {name: (Resetting(), env) for name, env in ENVIRONMENTS.items()}
for policy, env in map(cases.get, sys.argv[1:]):
    def play(how, key, rho):
        return how(key, policy, jaxrot.Env(rho, env.rotting, env.reservoir, env.noise), 200)

    def sharded(function, *specs):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=specs[:-1], out_specs=specs[-1]))

    # What does not depend on an axis must not vary over it.
    by_rho = jax.vmap(lambda rho: play(jaxrot.trace, jax.random.key(0), rho))
    sharded(by_rho, P("rho"), P("rho")).lower(rhos)
    by_key = jax.vmap(lambda key: play(jaxrot.simulate, key, 0.01))
    ours, right = sharded(by_key, P("seeds"), P("seeds"))(keys), by_key(keys)
    jax.tree.map(np.testing.assert_array_equal, ours, right)
    if not isinstance(policy, Cusum):  # whose own first state does not vary
        stepped = sharded(jax.vmap(lambda key: play(own_loop, key, 0.01)), P("seeds"), P("seeds"))
        np.testing.assert_allclose(stepped(keys).outcomes.regret.sum(1), right.regret, rtol=1e-5)
    print("same")
"""


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "names",
    [
        ["aucb_tp", "index", "random", "budget"],
        pytest.param([*POLICIES, *ENVIRONMENTS], marks=pytest.mark.slow),
    ],
    ids=["some", "all"],
)
def test_shard_map_with_its_default_checks(names):
    folders = os.pathsep.join(str(ROOT / name) for name in ("tests", "experiments"))
    printed = python("-c", SHARDED, *names, JAX_NUM_CPU_DEVICES="4", PYTHONPATH=folders)
    assert printed.split() == ["same"] * len(names)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.parametrize(("name", "x64"), crossed([*POLICIES, *ENVIRONMENTS], [False, True]))
def test_everything_traces_under_strict_promotion(name, x64, strict):
    parts = POLICIES.get(name, Stay()), ENVIRONMENTS.get(name, Env(0.01))
    with jax.enable_x64(x64):
        play = jaxrot.trace if x64 else jaxrot.simulate  # each has both forms
        last = jax.eval_shape(lambda: play(KEY, *parts, 200))[-1]
    assert last.dtype == ("float64" if x64 else "float32")


@pytest.mark.parametrize("name", policy_names("ucb_tp"))
@pytest.mark.end_to_end
def test_strict_promotion_changes_no_number(name):
    sweep = functools.partial(jaxrot.sweep, POLICIES[name], rho=0.01, horizon=500, seeds=2)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        jaxrot.testing.check_policy(POLICIES[name], horizon=20)
        found = sweep().runs["regret"]
    np.testing.assert_array_equal(found, sweep().runs["regret"])


def test_strict_promotion_reaches_a_sweeps_policy(strict):
    class Mixing(Stay):
        def update(self, state, t, action, reward):
            return reward * t

    with pytest.raises(ValueError, match="promotion"):
        jaxrot.sweep(Mixing(), rho=0, horizon=1)


@pytest.mark.end_to_end
def test_forward_mode_and_trace_give_the_slope_and_grad_is_an_error():
    def regret(rho):
        return jaxrot.simulate(KEY, Stay(), Env(rho), 100).regret

    def traced(rho):
        return jnp.sum(1 - jaxrot.trace(KEY, Stay(), Env(rho), 100).mean)

    slopes = jax.jvp(regret, (0.01,), (1.0,))[1], jax.jacfwd(regret)(0.01), jax.grad(traced)(0.01)
    assert slopes == (4950,) * 3  # one arm loses 0 + 1 + … + 99 times rho
    for reverse in jax.grad(regret), jax.jit(jax.grad(regret)), jax.jacrev(regret):
        with pytest.raises(ValueError, match="Reverse-mode differentiation"):
            reverse(0.01)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "name", [*policy_names("optimal_stopping"), pytest.param("index", marks=pytest.mark.slow)]
)
def test_the_slope_is_that_of_the_same_pulls(name):
    def regret(rho):
        return jaxrot.simulate(KEY, POLICIES[name], Env(rho), 100).regret

    pulls = np.bincount(jaxrot.trace(KEY, POLICIES[name], Env(0.01), 100).arm)
    assert jax.jvp(regret, (0.01,), (1.0,))[1] == np.sum(pulls * (pulls - 1) // 2)


def test_the_refusal_of_another_kind_of_key_says_how_to_make_one(capsys):
    with jax.default_prng_impl("rbg"):
        for key in jax.random.key(0), jax.random.PRNGKey(0):
            with pytest.raises((TypeError, ValueError), match=r'key\(seed, impl="threefry2x32"\)'):
                jaxrot.simulate(key, Stay(), Env(), 1)
        words = "sweep --policy always_fresh --rho 0 --horizon 9 --key 7"
        assert cli.main(words.split()) == 0
    right = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=9, key=jax.random.key(7))
    assert capsys.readouterr().out.strip() == str(right)
