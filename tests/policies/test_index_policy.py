import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom_policy import UCB

import jaxrot
from jaxrot.backend import best_slot, forms
from jaxrot.cli import specs
from jaxrot.testing import PolicyError, check_policy

KEY, ENV = jax.random.key(0), jaxrot.Env(0.003)


class Greedy(jaxrot.IndexPolicy):
    def index(self, n, total, t):
        return total / n


class Spoilt(jaxrot.IndexPolicy):
    """The third arm's index is NaN at step 70 alone."""

    def index(self, n, total, t):
        return total / n + jnp.sqrt(abs(t - 70) + abs(jnp.arange(len(n)) - 2) - 0.5)


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def form(request):
    if request.param == "accelerator":
        request.getfixturevalue("accelerator_form")


@pytest.mark.end_to_end
def test_ssucb_written_as_an_index_picks_its_arms(form):
    with jax.enable_x64(True):
        for seed, rho in enumerate([0, 1e-4, 0.003, 0.06]):
            ours, theirs = (
                jaxrot.trace(jax.random.key(seed), cls(arms=131), jaxrot.Env(rho), 5000).arm
                for cls in (UCB, jaxrot.SSUCB)
            )
            np.testing.assert_array_equal(ours, theirs)
            assert len(set(ours[-1000:].tolist())) > 20


@pytest.mark.end_to_end
def test_ties_go_to_the_lowest_slot_as_in_ss_greedy():
    env = jaxrot.Env(0.002, noise=jaxrot.noise.Bernoulli())
    results = jaxrot.sweep([Greedy(), jaxrot.SSGreedy()], env=env, horizon=3001, seeds=4)
    np.testing.assert_array_equal(*np.split(results.curves()[1], 2))
    assert set(results.runs["arms_drawn"]) == {55}


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("count", [1, 2, 131])
def test_first_largest_is_argmax(count, accelerator):
    rng = np.random.default_rng(0)
    scores = np.float32([-np.inf, -3, -0.0, 0.0, 2, np.inf])[
        rng.integers(0, rng.integers(1, 7, (600, 1)), (600, count))
    ]
    scores[:100] = rng.normal(size=(100, count))
    scores[-20:, rng.integers(count)] = np.tile([np.nan, -np.nan], 10)
    with forms.using(accelerator):
        found = jax.lax.map(lambda x: best_slot.first_largest(lambda: x, True, x), scores)
    assert found.tolist() == scores[:-20].argmax(axis=1).tolist() + [-1] * 20


def test_by_hand_the_index_sees_each_arm_and_the_step_that_it_decides():
    seen = []

    class Watching(jaxrot.IndexPolicy):
        def index(self, n, total, t):
            seen.append((n.tolist(), total.tolist(), float(t)))
            assert n.dtype == total.dtype == t.dtype == "float32"
            return total > 1

    policy, actions = Watching(arms=3), []
    state = policy.init(KEY, jaxrot.Problem(100, best=1))
    with jax.disable_jit():
        for t, reward in enumerate([0.5, 2, 3, -4, 0], 1):
            actions.append(policy.select(state, t))
            state = policy.update(state, t, actions[-1], reward)
    assert np.array(actions).tolist() == [[0, 1], [1, 1], [2, 1], [1, 0], [2, 0]]
    assert seen == [([1, 1, 1], [0.5, 2, 3], 4), ([1, 2, 1], [0.5, -2, 3], 5)]


def test_counts_and_sums_stay_right_in_float32():
    policy, many = Greedy(arms=1), 2**24
    state = policy.init(KEY, jaxrot.Problem(10**9, best=1))
    state = state._replace(n=state.n + many, total=state.total.add(many))
    for t in range(many + 1, many + 9):
        state = policy.update(state, t, jaxrot.Action(0), 0.5)
    assert (state.n[0], state.total.value[0]) == (many + 8, many + 4)


@pytest.mark.end_to_end
@pytest.mark.parametrize(("arms", "horizon", "drawn"), [(None, 1, 1), (1e3, 9, 9)])
def test_the_smallest_samples(arms, horizon, drawn):
    run = jaxrot.simulate(KEY, UCB(arms=arms), ENV, horizon)
    assert run.arms_drawn == drawn
    assert 0 < run.regret < horizon


@pytest.mark.end_to_end
def test_a_nan_index_spoils_the_run():
    with pytest.warns(UserWarning, match=r"NaN for policy 'spoilt.*', horizon 70"):
        results = jaxrot.sweep(Spoilt(arms=9), rho=0.01, horizon=[69, 70], seeds=1)
    assert np.isnan(results.runs["regret"]).tolist() == [False, True]
    steps = jaxrot.trace(KEY, Spoilt(), ENV, 200)
    assert np.flatnonzero(np.isnan(steps.mean)).tolist() == list(range(69, 200))  # a NaN was paid


@pytest.mark.end_to_end
def test_a_nan_index_is_explained():
    with pytest.raises(PolicyError, match=r"index .*NaN.*step 70"):
        check_policy(Spoilt())
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        jaxrot.simulate(KEY, Spoilt(), ENV, 200)
    assert "At step 70." in caught.value.__notes__
    assert "index" in [frame.name for frame in traceback.extract_tb(caught.tb)]


@pytest.mark.end_to_end
def test_the_contract_and_its_errors():
    check_policy(UCB(), horizon=200)
    assert (UCB(3).confidence, UCB(3).arms) == (3, None)
    assert "index_policy" not in specs.built_in(jaxrot.Policy)
    with pytest.raises(ValueError, match="arms"):
        UCB(arms=0)
    with pytest.raises(NotImplementedError, match=r"must define index\(n, total, t\)"):
        jaxrot.simulate(KEY, jaxrot.IndexPolicy(), ENV, 9)

    class Scalar(jaxrot.IndexPolicy):
        def index(self, n, total, t):
            return jnp.argmax(total / n)

    with pytest.raises(ValueError, match=r"3 arms.*shape \(\)"):
        jaxrot.simulate(KEY, Scalar(), ENV, 9)
