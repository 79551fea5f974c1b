"""What commit f9838ac pickled still loads, and still works.

The pickle holds the arguments and results of the calls below. It also holds every public class and
function, and every class of `jaxrot.policies.*`, `jaxrot.env` and `jaxrot.results`, by its path.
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

import jaxrot


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads(gzip.decompress((DATA / "format-1.pickle.gz").read_bytes()))


def test_every_path_leads_to_its_object(pickled):
    assert len(pickled["names"]) > 70
    for path, unpickled in pickled["names"].items():
        assert pkgutil.resolve_name(path) is unpickled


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
    chex.assert_trees_all_equal(pickled["run"], jaxrot.simulate(key, policy, env, 100))
    chex.assert_trees_all_equal(pickled["steps"], jaxrot.trace(key, policy, env, 100))


def test_a_policy_driven_by_hand_goes_on_from_its_state_at_step_100(pickled):
    assert len(pickled["states"]) == 10
    for policy, state, actions in pickled["states"]:
        select, update = jax.jit(policy.select), jax.jit(policy.update)
        for t, expected in enumerate(actions, start=101):
            action = select(state, t)
            assert action == expected, (policy, t)
            reward = np.float32(np.random.default_rng(t).normal(1 - t / 150))
            state = update(state, t, action, reward)
