"""`unpickle` opens the pickles of commits f9838ac, 6a69649, 6bd5771 and 918d90b (formats 1 to 4).

Each pickle holds the arguments and results of the calls below. It also holds, by its path, every
public class and function, and every class that such a result or a policy's state can contain.
Format 4 also has states for long horizons, whose sums were not yet compensated.
"""

import gzip
import importlib
import io
import pickle
import re
import sys

import chex
import jax
import numpy as np
import pytest
from helpers import DATA, assert_same_runs, quick_for
from matplotlib.figure import Figure

import jaxrot

STATES = {"format-1": 10, "format-2": 13, "format-3": 15, "format-4": 22}


def unpickled(name):
    with gzip.open(DATA / f"{name}.pickle.gz") as file:
        return jaxrot.unpickle(file) | {"format": name}


@pytest.fixture(scope="module", params=quick_for("format-4", among=STATES))
def pickled(request):
    return unpickled(request.param)


def test_every_path_leads_to_something_of_its_kind(pickled):
    assert len(pickled["names"]) > 70
    for path, value in pickled["names"].items():
        if (name := re.split("[.:]", path)[-1]) in jaxrot.__all__ and name != "Results":
            assert value is getattr(jaxrot, name), path
        assert callable(value), path


def test_no_former_module_is_made_up():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxrot.rollout")
    ours = [module for name, module in sys.modules.items() if name.startswith("jaxrot.")]
    assert all(module.__file__ for module in ours)


def test_the_policies_and_most_states_of_release_3_need_only_pickle():
    moved = set()

    class Watching(jaxrot.unpickling._Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("jaxrot") and found.__module__ != module:
                moved.add(name)
            return found

    with gzip.open(DATA / "format-4.pickle.gz") as file:
        Watching(file).load()
    of_results = {"Cell", "Code", "Entry", "HiddenLabel", "Recipe", "Results", "Runs", "load"}
    of_epoch_policies = {"BlackboxState", "Epoch"}
    assert {x for x in moved if not x.startswith("_Pickled")} == of_results | of_epoch_policies


def test_a_pickle_of_results_names_no_other_class_and_has_its_format(tmp_path):
    results, named = jaxrot.load(DATA / "format-4"), set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module.partition(".")[0], name))
            return super().find_class(module, name)

    (path := tmp_path / "results.pickle").write_bytes(pickle.dumps(results))
    for again in Watching(io.BytesIO(path.read_bytes())).load(), jaxrot.unpickle(path):
        assert type(again) is jaxrot.Results
        assert_same_runs(jaxrot.join([again, results]), results)
        again.plot_panels(Figure(), baselines=True)
    assert {x for x in named if x[0] != "numpy"} == {("jaxrot", "Results")}
    with pytest.raises(ValueError, match=r"format version 6.* upgrade"):
        again.__setstate__(results.__getstate__() | {"format_version": 6})


def test_a_pickle_of_format_5_needs_only_pickle():
    with gzip.open(DATA / "format-5.pickle.gz") as file:
        results = pickle.load(file)
    assert_same_runs(jaxrot.join([results, jaxrot.load(DATA / "format-5")]), results)


def test_unpickled_results_can_be_saved(pickled, tmp_path):
    pickled["results"].save(tmp_path)
    assert type(pickled["results"]) is jaxrot.Results
    assert str(jaxrot.load(tmp_path)) == str(pickled["results"])
    assert len(pickled["results"].summary(parameters=True)["mean"]) == 1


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
        with pytest.raises(ValueError, match=r"key .*not recorded.*0\.1"):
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


@pytest.mark.parametrize("name", ["blackbox", "elimination"])
def test_an_epoch_policy_goes_on_from_any_step(name):
    """The file has, as one batch, a run's states before steps 1 to 200, and its 300 actions."""
    with gzip.open(DATA / "format-4-epochs.pickle.gz") as file:
        saved = {each[0].name: each for each in jaxrot.unpickle(file)}
    policy, rewards, states, actions = saved[name]
    assert (np.diff(states.epoch.m) < 0).any()  # it restarts
    states = jaxrot.unpickle(io.BytesIO(pickle.dumps(states)))  # today's are left as they are

    def step(state, now):
        t, reward = now
        action = policy.select(state, t)
        return policy.update(state, t, action, reward), action

    places = np.arange(200, dtype="int32")[:, None] + np.arange(100, dtype="int32")
    go_on = jax.vmap(lambda state, steps: jax.lax.scan(step, state, steps)[1])
    found = go_on(states, (places + 1, rewards[places]))
    chex.assert_trees_all_equal(found, jax.tree.map(lambda x: x[places], actions))


def test_an_epoch_policy_refuses_an_old_state_that_was_not_converted():
    with gzip.open(DATA / "format-4-epochs.pickle.gz") as file:
        saved = pickle.load(file)
    assert len(saved) == 2
    for policy, _, states, _ in saved:
        first = jax.tree.map(lambda x: x[0], states)
        with pytest.raises(TypeError, match=r"jaxrot\.unpickle"):
            update(policy, first, 1, jaxrot.Action(0, True), 0.5)
