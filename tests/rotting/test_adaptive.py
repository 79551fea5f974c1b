"""What an `Adaptive` rule is given, what it may do, and where it works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Restless, Stay, assert_same_runs, drawn_from, own_loop, pretend
from scipy import stats

import jaxrot
from jaxrot import Action, Env, cli, noise, reservoirs
from jaxrot.cli import commands
from jaxrot.rotting import Adaptive, Budget, Ceiling, Random, Rotting, Uneven

KEY = jax.random.key(0)


class Scripted(Adaptive):
    """Counts its pulls, and asks for the given shares in turn."""

    shares: np.ndarray

    def init(self):
        return 0

    def step(self, done, pull):
        return done + 1, self.shares[done]


def means_of(rule, rho=0.25, initial=0.5, **parts):
    class Only(reservoirs.Reservoir):
        def quantile(self, u):
            return initial

        def best(self):
            return 1.0

    return jaxrot.trace(KEY, Stay(), Env(rho, rule, Only(), **parts), 9).mean


@pytest.mark.end_to_end
def test_a_mean_keeps_to_its_range_and_is_owed_nothing():
    rule = Scripted(np.array([-7, -0.5, -1, -1, 1, 7, 1, 1, 0]))
    right = [0.5, 0.75, 0.875, 1, 1, 0.75, 0.5, 0.25, 0]
    found = means_of(rule)
    np.testing.assert_allclose(found, right, atol=2e-6)
    assert found.max() == 1

    found = means_of(Scripted(-rule.shares), noise=noise.Bernoulli())
    np.testing.assert_allclose(found, 1 - np.array(right), atol=2e-6)
    assert found.min() == 0


@pytest.mark.end_to_end
def test_a_mean_rises_to_exactly_the_best_and_has_no_regret_there():
    class Rising(Adaptive):
        def step(self, memory, pull):
            return memory, -1

    env = Env(0.37, Rising(), reservoirs.Empirical(np.linspace(-0.9, 0.7, 1000)))
    risen = {"off": lambda step: (step.n > 5) & ((step.mean != 0.7) | (step.regret != 0))}
    run = jaxrot.simulate(KEY, Restless(period=8), env, 8000, measures=risen)
    assert run.measures["off"] == 0


@pytest.mark.end_to_end
def test_a_trait_is_uniform_and_belongs_to_the_key_and_the_arm():
    def rates(period, rho):
        steps = jaxrot.trace(KEY, Restless(period), Env(rho, Uneven()), 12_000)
        means = np.reshape(steps.mean, (-1, period))
        return means[:, 0], -np.diff(means) / rho

    initial, often = rates(period=2, rho=1)
    _, seldom = rates(period=4, rho=0.5)
    np.testing.assert_allclose(seldom, often[:3000].repeat(3, axis=1), atol=1e-6)
    assert stats.kstest(often[:, 0], "uniform").pvalue > 1e-4
    drawn = drawn_from(KEY)
    for other in initial, drawn.chance, drawn.uniform, drawn.normal, drawn.master[:-1]:
        assert stats.pearsonr(often[:, 0], other).pvalue > 1e-4


def test_a_pull_of_no_arm_leaves_the_memory():
    env = Env(0.125, Scripted(np.array([1, 0, 0, 0])))
    state, means = env.init(KEY, slots=2), []
    for action in Action(1), Action(2, fresh=True), Action(fresh=True), Action():
        state, outcome = env.step(state, action)
        means.append(outcome.mean)
    assert np.isnan(means[:2]).all()
    assert means[2] - means[3] == 0.125


class Grudge(Adaptive):
    """Has a memory of many kinds, and strikes whenever another arm than the last is pulled."""

    def init(self):
        return {"last": -1, "seen": np.zeros(3), "hit": False, "key": jax.random.key(1)}

    def step(self, memory, pull):
        key, for_share = jax.random.split(memory["key"])
        hit = pull.arm != memory["last"]
        seen = memory["seen"].at[pull.arm % 3].add(1)
        share = hit * jax.random.uniform(for_share) / seen[pull.arm % 3]
        return {"last": pull.arm, "seen": seen, "hit": hit, "key": key}, share


@pytest.mark.end_to_end
def test_every_way_to_play_gives_one_run():
    env, policy = Env(0.3, Budget(Grudge(), total=0.4)), jaxrot.SSUCB(arms=5)
    key = jax.random.fold_in(KEY, 1)
    steps = jaxrot.trace(key, policy, env, 300)
    np.testing.assert_array_equal(own_loop(key, policy, env, 300).outcomes.mean, steps.mean)
    regret = jaxrot.simulate(key, policy, env, 300).regret
    np.testing.assert_allclose(regret, np.sum(1 - steps.mean), rtol=1e-5)
    assert jaxrot.sweep(policy, env=env, horizon=300, seeds=2).runs["regret"][1] == regret
    assert regret != jaxrot.simulate(key, policy, Env(0), 300).regret


@pytest.mark.end_to_end
def test_a_budget_can_be_mapped_and_differentiated():
    def lost(total, rho):
        means = jaxrot.trace(KEY, Stay(), Env(rho, Budget(Ceiling(-9), total)), 9).mean
        return means[0] - means[-1]

    totals, rhos = jnp.array([0, 0.25, 5, 5]), jnp.array([0.1, 0.1, 0.1, 0])
    found, slopes = jax.vmap(jax.value_and_grad(lost, (0, 1)))(totals, rhos)
    np.testing.assert_allclose(found, [0, 0.25, 0.8, 0], atol=1e-6)
    np.testing.assert_allclose(np.array(slopes)[:, 1:], [[1, 0, 0], [0, 8, 8]], atol=1e-5)


def test_a_rule_without_a_memory_keeps_its_four_fields_and_never_raises_a_mean():
    class Unpacking(Rotting):
        def share(self, pull):
            t, _n, _mean, _chance = pull
            return jnp.where(t % 2, 7, -7)

    found = means_of(Budget(Unpacking(), changes=3))
    assert found.tolist() == [0.5, 0.25, 0.25, 0, 0, -0.25, -0.25, -0.25, -0.25]


@pytest.mark.parametrize(
    ("first", "result", "message"),
    [
        (0.0, (np.zeros(2), 1), r"shape .* memory goes from float32\[\] to float32\[2\]"),
        ({"n": 0}, ({"n": 0.5}, 1), r"dtype .* memory\['n'\] goes from int32\[\] to float32\[\]"),
        (None, (1.0, 1), r"changes the shape .* from PyTreeDef\(None\) to .* in init"),
        (None, 1.0, "Faulty.step must return the next memory and a share"),
        (None, (1.0, None), "the memory and then one number"),
        (None, (None, np.ones(2)), "the memory and then one number"),
        ("calm", ("calm", 1), "the memory from Faulty.init must be a number"),
    ],
)
def test_a_faulty_rule_is_named(first, result, message):
    class Faulty(Adaptive):
        def init(self):
            return first

        def step(self, memory, pull):
            return result

    with pytest.raises(TypeError, match=message):
        jaxrot.simulate(KEY, Stay(), Env(0.1, Faulty()), 9)
    with pytest.raises(TypeError, match=message):
        jaxrot.sweep(Stay(), env=Env(0.1, Budget(Faulty(), 1)), horizon=9)


def test_a_method_that_is_missing_or_out_of_order_is_named():
    class Swapped(Adaptive):
        def step(self, pull, memory):
            return memory, 1

    class WrongBase(Rotting):
        step = Uneven.step

    for rule, message in [
        (Adaptive(), r"must define step\(memory, pull\)"),
        (WrongBase(), "or subclass Adaptive"),
        (Budget(Swapped()), "Swapped.step has pull where it is given memory"),
    ]:
        with pytest.raises((TypeError, NotImplementedError), match=message):
            jaxrot.simulate(KEY, Stay(), Env(0.1, rule), 9)


@pytest.mark.end_to_end
@pytest.mark.parametrize("method", ["init", "step"])
def test_an_edit_is_seen_within_a_budget(method, tmp_path):
    class Fading(Adaptive):
        def init(self):
            return factors["init"]

        def step(self, share, pull):
            return share * factors["step"], share

    def sweep(**options):
        return jaxrot.sweep(Stay(), env=Env(0.1, Budget(Fading(), 1)), horizon=9, **options)

    factors = {"init": 1.0, "step": 0.9}
    first = sweep(out=tmp_path)
    assert_same_runs(sweep(out=tmp_path), first)
    factors[method] = 0.5
    with pytest.raises(ValueError, match=r"stamp of environment 'budget.*"):
        sweep(out=tmp_path)
    assert (sweep().runs["regret"] < first.runs["regret"]).all()


def test_a_budget_is_saved_and_is_a_parameter(tmp_path):
    envs = [Env(1, Budget(Random(), changes=count)) for count in (3, 30)]
    pretend(Stay(), env=envs, horizon=9, out=tmp_path)
    assert jaxrot.load(tmp_path).summary(parameters=True)["rotting.changes"].tolist() == [3, 30]


def test_a_cluster_is_sent_the_module_of_a_rule_within_a_budget(monkeypatch):
    def connect(address, modules):
        raise LookupError(*modules)

    monkeypatch.setattr(commands.cluster, "connect", connect)
    words = "sweep --policy ucb_tp --rho 1 --horizon 9 --scheduler tcp://127.0.0.1:1 --rotting"
    with pytest.raises(LookupError, match=__name__):
        cli.main([*words.split(), f"budget(rotting={__name__}:Grudge, total=1)"])


class Cycle(Adaptive):
    shares: np.ndarray

    def step(self, memory, pull):
        return None, self.shares[(pull.t - 1) % len(self.shares)]


@pytest.mark.parametrize(("best", "rho"), [(1, 1e-6), (1, 1e-9), (1000, 1e-3), (1000, 1e-5)])
def test_a_rise_to_the_best_leaves_no_rounding_behind(best, rho):
    env = Env(rho, Cycle(np.array([0.5, -1])), reservoirs.Empirical([best]))
    regret = jaxrot.simulate(KEY, Stay(), env, 10_000).regret
    assert regret == pytest.approx(5000 * rho / 2, rel=1e-5)


def test_nor_for_an_arm_that_began_far_below_it():
    class Low(reservoirs.Reservoir):
        def quantile(self, u):
            return 0.3

        def best(self):
            return 1.0

    env = Env(0.9, Cycle(np.array([-1, 1e-8])), Low())
    regret = own_loop(KEY, Stay(), env, 101).outcomes.regret
    np.testing.assert_allclose(regret[1:], [0, 0.9e-8] * 50, rtol=1e-5)


@pytest.mark.parametrize("rho", [1, 0.77])
@pytest.mark.parametrize("initial", [0.5, 0.1, 0.7])
def test_a_budget_pays_only_for_real_changes_between_the_two_ends(initial, rho):
    rule = Budget(Cycle(np.array([1, 1, -1, -1])), changes=20)
    env = Env(rho, rule, reservoirs.Empirical([initial]), noise.Bernoulli())
    means = jaxrot.trace(KEY, Stay(), env, 64).mean
    assert set(means.tolist()) == {0, np.float32(initial)}
    assert np.count_nonzero(np.diff(means)) == 20
