"""What commits f9838ac, 6a69649, 6bd5771 and 918d90b (formats 1 to 4) pickled still works.

Each pickle holds the arguments and results of the calls below. It also holds, by its path, every
public class and function, and every class that such a result or a policy's state can contain.
Format 4 also has states for long horizons, whose sums were not yet compensated.
"""

import gzip
import importlib.util
import pickle
import pkgutil

import chex
import jax
import numpy as np
import pytest
from helpers import DATA, assert_same_runs, python
from matplotlib.figure import Figure

import jaxrot
from jaxrot.backend import floats

STATES = {"format-1": 10, "format-2": 13, "format-3": 15, "format-4": 22}


def unpickled(name):
    packed = (DATA / f"{name}.pickle.gz").read_bytes()
    return pickle.loads(gzip.decompress(packed)) | {"format": name}


@pytest.fixture(scope="module", params=STATES)
def pickled(request):
    return unpickled(request.param)


def test_a_path_that_no_release_had_is_an_error():
    for path in (
        "jaxrot.core.flots",
        "jaxrot.results.floats",
        "jaxrot.locks.exp3",
        "jaxrot.core.env",
    ):
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(path)
    for module, name in (jaxrot, "KahanSum"), (jaxrot.noise, "UCBTP"), (floats, "KahanSun"):
        assert not hasattr(module, name)


def test_every_path_leads_to_its_object(pickled):
    assert len(pickled["names"]) > 70
    for path, value in pickled["names"].items():
        assert pkgutil.resolve_name(path) is value


@pytest.mark.end_to_end
def test_a_former_module_can_be_the_first_import():
    script = "from jaxrot.policies.asw import AUCBTASW; import jaxrot.rollout as r; print(r.Run)"
    assert python("-c", script).strip() == str(jaxrot.Run)
    assert importlib.util.find_spec("jaxrot.rollout").name == "jaxrot.rollout"


def test_results_and_their_arguments(pickled):
    policy, env, key = pickled["policy"], pickled["env"], jax.random.key(0)
    assert policy == jaxrot.UCBTP(confidence=2)
    again = jaxrot.sweep(policy, horizon=100, seeds=3, env=env)
    assert_same_runs(pickled["results"].select(horizon=100), again)
    assert str(pickled["results"]) == str(again)
    assert str(pickle.loads(pickle.dumps(pickled["results"]))) == str(again)
    if pickled["format"] >= "format-3":
        assert_same_runs(jaxrot.join([pickled["results"], again]), again)
    else:
        with pytest.raises(ValueError, match=r"results pickled by jaxrot 0\.1 do not record"):
            jaxrot.join([pickled["results"], again])
    chex.assert_trees_all_equal(pickled["run"], jaxrot.simulate(key, policy, env, 100))
    chex.assert_trees_all_equal(pickled["steps"], jaxrot.trace(key, policy, env, 100))


def test_results_of_several_environments_keep_their_parameters_baselines_and_key():
    pickled = unpickled("format-3")
    whole, saved = pickled["whole"], jaxrot.load(DATA / "format-3")
    assert str(whole) == pickled["whole_text"]
    assert whole.select("tuned").summary(parameters=True)["periods"].tolist() == [100, 300] * 2
    ours, theirs = (
        x.select(env="louder").plot(Figure().subplots(), baselines=True) for x in (whole, saved)
    )
    np.testing.assert_allclose(ours.lines[-2].get_ydata(), theirs.lines[-2].get_ydata(), rtol=1e-6)
    other = jaxrot.sweep(jaxrot.UCBTP(), rho=0, horizon=100, seeds=3, key=jax.random.key(1))
    with pytest.raises(ValueError, match=r"key is \[0, 0\] in results\[0\]"):
        jaxrot.join([whole, other])


@pytest.mark.parametrize("name", ["format-3", "format-4"])
def test_a_bandit_goes_on_from_its_state_at_step_3(name):
    env = jaxrot.Env(0.01, jaxrot.rotting.Random())
    state = env.init(jax.random.key(0), slots=2)
    for action in (0, True), (1, True), (0, False):
        state, _ = env.step(state, jaxrot.Action(*action))
    saved = unpickled(name)["bandit"]
    for action in (1, False), (0, False), (1, True):
        state, expected = env.step(state, jaxrot.Action(*action))
        saved, outcome = env.step(saved, jaxrot.Action(*action))
        assert outcome == expected


select = jax.jit(lambda policy, *args: policy.select(*args))
update = jax.jit(lambda policy, *args: policy.update(*args))


def test_a_policy_driven_by_hand_goes_on_from_its_state_at_step_100(pickled):
    assert len(pickled["states"]) == STATES[pickled["format"]]
    for policy, state, actions in pickled["states"]:
        for t, expected in enumerate(actions, start=101):
            action = select(policy, state, t)
            assert action == expected, (policy, t)
            reward = np.float32(np.random.default_rng(t).normal(1 - t / 150))
            state = update(policy, state, t, action, reward)
