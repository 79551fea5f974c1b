"""Index policies that are random, keep statistics, or grow. The first few are the manual's own."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import ROOT, blocks, drawn_from, own_loop

import jaxrot
from jaxrot.backend import draws
from jaxrot.testing import PolicyError, check_policy

KEY, ENV, HORIZON = jax.random.key(0), jaxrot.Env(0.003), 700
EXAMPLES = blocks(ROOT / "docs" / "your-own-policy.md", "python")


def example(name):
    (block,) = (block for block in EXAMPLES if f"class {name}(" in block)
    return block


def from_the_manual(name):
    (source,) = re.findall(rf"^class {name}\(.*\n(?:(?: .*)?\n)+", example(name), re.M)
    exec(source, namespace := {"jax": jax, "jnp": jnp, "jaxrot": jaxrot})
    return namespace[name]


class AllAtOnce(jaxrot.IndexPolicy):
    """UCB over a window of the last 50 steps, perturbed, on a growing sample."""

    def arms_at(self, t):
        return t / 40 - 1

    def init_stats(self, arms):
        return {"arm": jnp.full(50, -1), "reward": jnp.zeros(50)}

    def update_stats(self, stats, t, arm, reward):
        new = {"arm": arm, "reward": reward}
        return {name: old.at[t % 50].set(new[name]) for name, old in stats.items()}

    def index(self, n, total, t, uniform, *, stats, normal):
        its = jnp.arange(len(n))[:, None] == stats["arm"]
        return ((its * stats["reward"]).sum(1) + uniform) / (its.sum(1) + 1) + normal / n


def all_at_once(bandit):
    def index(arm, rewards):
        window = zip(bandit.arms[-50:], bandit.rewards[-50:], strict=True)
        recent, drawn = [r for a, r in window if a == arm], bandit.draws.of_index(bandit.t)
        mean = (sum(recent) + drawn.uniform[arm]) / (len(recent) + 1)
        return mean + drawn.normal[arm] / len(rewards)

    reference.by_index(bandit, index, arms=12, arms_at=lambda t: t / 40 - 1)


def discounted_ucb(bandit):
    @functools.lru_cache(1)
    def weights(t):
        return 0.99 ** np.arange(t - 2, -1, -1)

    def index(arm, rewards):
        its = weights(bandit.t)[np.equal(bandit.arms, arm)]
        return its @ rewards / its.sum() + math.sqrt(
            2 * math.log(weights(bandit.t).sum()) / its.sum()
        )

    reference.by_index(bandit, index)


def growing_ucb(bandit):
    def index(arm, rewards):
        return sum(rewards) / len(rewards) + math.sqrt(2 * math.log(bandit.t) / len(rewards))

    reference.by_index(bandit, index, arms_at=lambda t: t ** (1.1 / 2.1))


def beta_thompson(bandit):
    sample = jax.jit(lambda words, a, b: jax.random.beta(draws.as_key(words), a, b))

    @functools.lru_cache(1)
    def posterior_draws(t):
        wins = np.bincount(bandit.arms, bandit.rewards)
        with jax.enable_x64(True):
            return sample(
                bandit.draws.of_index(t).words, 1 + wins, 1 + np.bincount(bandit.arms) - wins
            ).tolist()

    reference.by_index(bandit, lambda arm, rewards: posterior_draws(bandit.t)[arm])


CASES = {
    "Thompson": ({"scale": 0.5}, functools.partial(reference.ss_thompson, scale=0.5)),
    "DiscountedUCB": ({"discount": 0.99}, discounted_ucb),
    "GrowingUCB": ({"beta": 1.1}, growing_ucb),
    "BetaThompson": ({}, beta_thompson),
    "AllAtOnce": ({"arms": 12}, all_at_once),
}
MARKS = {"AllAtOnce": [], "BetaThompson": pytest.mark.slow}


@pytest.mark.parametrize("form", ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=MARKS.get(name, pytest.mark.end_to_end)) for name in CASES],
)
def test_each_pulls_the_references_arms(name, form, request):
    if form == "accelerator":
        request.getfixturevalue("accelerator_form")
    parameters, loop = CASES[name]
    policy = (AllAtOnce if name == "AllAtOnce" else from_the_manual(name))(**parameters)
    env, model = ENV, {}
    if name == "BetaThompson":
        env = jaxrot.Env(ENV.rho, noise=jaxrot.noise.Bernoulli())
        model = {"reward": lambda mean, _, uniform: float(uniform < mean), "floor": 0}
    for key in KEY, jax.random.key(1):
        bandit = reference.Bandit(drawn_from(key), HORIZON, env.rho, **model).play(loop)
        with jax.enable_x64(True):
            np.testing.assert_array_equal(jaxrot.trace(key, policy, env, HORIZON).arm, bandit.arms)
        assert len(bandit.means) == policy.slots(HORIZON)  # a growing sample has met its limit


@pytest.mark.parametrize("name", ["Thompson", "DiscountedUCB", "GrowingUCB"])
def test_the_manuals_examples_are_short(name):
    assert len(example(name).splitlines()) <= 15


@pytest.mark.end_to_end
def test_the_numbers_differ_between_steps_arms_and_seeds():
    seen = []

    class Watching(jaxrot.IndexPolicy):
        def index(self, n, total, t, normal, uniform, key):
            seen.append([normal, uniform, jax.random.uniform(key, n.shape)])
            return n

    policy = Watching(arms=5)
    with jax.disable_jit():
        for key in KEY, jax.random.key(1), jax.random.PRNGKey(0):
            for t in 6, 7:
                policy.select(policy.init(key, jaxrot.Problem(100, best=1)), t)
    assert len(np.unique(np.array(seen[:4]))) == 4 * 3 * 5
    np.testing.assert_array_equal(seen[4:], seen[:2])


@pytest.mark.end_to_end
def test_a_sweep_and_the_users_own_loop_play_the_same_run():
    policy, key = AllAtOnce(arms=12), jax.random.fold_in(KEY, 1)
    check_policy(policy, horizon=200)
    runs = jaxrot.sweep(policy, env=ENV, horizon=300, seeds=2, key=KEY).runs
    loop = own_loop(key, policy, ENV, 300)
    assert runs["regret"][1] == pytest.approx(float(loop.outcomes.regret.sum()), rel=1e-5)
    assert runs["arms_drawn"].tolist() == [7, 7]


def test_an_index_that_asks_for_nothing_is_given_nothing():
    class Plain(jaxrot.IndexPolicy):
        def index(self, pulls, sums, step, normal=False, *more, stats=None, **options):
            assert (normal, more, stats, options) == (False, (), None, {})
            return pulls

    policy = Plain(arms=2)
    n, _total = state = policy.init(None, jaxrot.Problem(9, best=1))
    assert policy.select(state._replace(n=n.at[1].set(1)), 3).slot == 1


def with_methods(**methods):
    return type("Own", (jaxrot.IndexPolicy,), {"index": lambda self, n, total, t: n} | methods)()


def takes_stats(self, n, total, t, stats):
    return n


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"index": lambda self, n, total, t, rng: n}, "rng, .* only these: normal, uniform, key"),
        ({"index": takes_stats}, r"takes stats, so it must define init_stats\(arms\)"),
        ({"index": takes_stats, "init_stats": lambda *_: 0.0}, "must define update_stats"),
        ({"arms_at": lambda self, t: jnp.ones(2)}, r"one number, got shape \(2,\)"),
    ],
)
def test_errors_name_their_cause(methods, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        jaxrot.simulate(KEY, with_methods(**methods), ENV, 9)


@pytest.mark.end_to_end
def test_a_nan_number_of_arms_is_explained():
    with pytest.raises(PolicyError, match=r"arms_at .*NaN.*step 10"):
        check_policy(with_methods(arms_at=lambda self, t: jnp.sqrt(9 - t)))
