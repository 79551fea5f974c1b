"""Given the same draws, the package and the slow reference pull the same arm at every step."""

import itertools
import math

import jax
import numpy as np
import pytest
import reference
from helpers import LONGEST, ROOT, blocks, drawn_from, own_loop, policy_names

import jaxrot
from jaxrot import noise, reservoirs, rotting
from jaxrot.backend import packed_table
from jaxrot.optimum import gaps, stopping
from jaxrot.policies import forager


def compare(cls, parameters, horizon, rho, seed=0, parts=None, model=None):
    key = jax.random.key(seed)
    drawn = drawn_from(key)
    with jax.enable_x64(True):
        steps = jaxrot.trace(key, cls(**parameters), jaxrot.Env(rho, **(parts or {})), horizon)
    if cls is jaxrot.OptimalStopping:
        policy = cls(**parameters)
        sample = gaps.sample(policy.reservoir)
        law = gaps.UNIFORM if sample is None else gaps.Gaps.merged(sample)
        solved = stopping.solve(rho, horizon, law, policy.noise)
        parameters = {"boundary": solved.at, "rate": solved.rate}
    if cls is jaxrot.Forager:
        parameters = {"weights": forager.FITTED} | parameters
    bandit = reference.Bandit(drawn, horizon, rho, **(model or {}))
    bandit.play(getattr(reference, cls.name), **parameters)
    np.testing.assert_array_equal(steps.arm, bandit.arms)
    np.testing.assert_allclose(steps.mean, bandit.paid_means, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(steps.reward, bandit.rewards, rtol=1e-11, atol=1e-11)
    return bandit


VARIANTS = {
    "ucb_tp": (jaxrot.UCBTP, {}),
    "ucb_tp.released": (jaxrot.UCBTP, {"confidence": 8, "floor_delta": False}),
    "aucb_tp": (jaxrot.AUCBTP, {}),
    "aucb_tp.released": (
        jaxrot.AUCBTP,
        {"confidence": 8, "horizon_width": True, "fresh_blocks": False},
    ),
    "ssucb": (jaxrot.SSUCB, {}),
    "ssucb.released": (jaxrot.SSUCB, {"stale_index": True}),
    "ucbt_asw": (jaxrot.UCBTASW, {}),
    "aucbt_asw": (jaxrot.AUCBTASW, {}),
    "ss_greedy": (jaxrot.SSGreedy, {}),
    "ss_thompson": (jaxrot.SSThompson, {}),
    "always_fresh": (jaxrot.AlwaysFresh, {}),
    "optimal_stopping": (jaxrot.OptimalStopping, {}),
    "marginal_value": (jaxrot.MarginalValue, {}),
    "forager": (jaxrot.Forager, {}),
    "cbt": (jaxrot.CBT, {}),
    "blackbox": (jaxrot.Blackbox, {}),
    "elimination": (jaxrot.Elimination, {}),
}
BERNOULLI = {
    "parts": {"noise": noise.Bernoulli()},
    "model": {"reward": lambda mean, normal, uniform: float(uniform < mean), "floor": 0},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_policy(name):
    cls, parameters = VARIANTS[name]
    if name.endswith("released"):
        assert cls(**parameters) == cls.released()
    for seed, rho in enumerate([1e-4, 0.003, 0.06, 1.0]):
        bandit = compare(cls, parameters, 2311, rho, seed)
    assert len(bandit.means) > 40


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("cls", "parameters"),
    [
        (jaxrot.UCBTP, {}),
        (jaxrot.AUCBTP, {"reward_bound": 0.01, "exploration": 0.3}),
        (jaxrot.SSUCB, {}),
        pytest.param(jaxrot.SSUCB, {"arms": 1, "stale_index": True}, marks=pytest.mark.slow),
        pytest.param(jaxrot.SSGreedy, {"arms": 7}, marks=pytest.mark.slow),
    ],
)
def test_views(cls, parameters):
    key, horizon, rho = jax.random.key(0), reference.NOTED_STEPS, 0.03
    bandit = reference.Bandit(drawn_from(key), horizon, rho)
    notes = bandit.play(getattr(reference, cls.name), **parameters).notes
    with jax.enable_x64(True):
        views = own_loop(key, cls(**parameters), jaxrot.Env(rho), horizon).views
    for name, found in views._asdict().items():
        right = np.array([notes[t][name] for t in range(1, horizon)])
        assert np.shape(found[:-1]) == right.shape
        np.testing.assert_allclose(
            np.asarray(found)[:-1], right, rtol=1e-10, atol=1e-11, err_msg=name
        )


def test_views_before_the_first_step():
    key, problem = jax.random.key(0), jaxrot.Problem(100, rho=0.008, best=1)
    policies = jaxrot.UCBTP(), jaxrot.AUCBTP(), jaxrot.SSUCB()
    ucb_tp, aucb_tp, ssucb = (x.view(x.init(key, problem), problem) for x in policies)
    np.testing.assert_allclose(ucb_tp, [0, np.nan, 0.8], rtol=1e-6)
    np.testing.assert_allclose([aucb_tp.beta, *aucb_tp.probabilities], [np.nan, *[1 / 3] * 3], 1e-6)
    np.testing.assert_array_equal(ssucb, [[0] * 10, [np.nan] * 10])


@pytest.mark.end_to_end
@pytest.mark.parametrize("cls", [jaxrot.SSUCB, jaxrot.SSGreedy])
def test_subsamples_of_many_rows_with_ties(cls):
    compare(cls, {"arms": 203}, 3001, 0.002, **BERNOULLI)


def test_equal_click_rates_tie_in_float32():
    """A GPU's own division would break the ties. At rho = 0, only the mean rewards are rounded."""
    policy, env, horizon = jaxrot.SSGreedy(), jaxrot.Env(0, **BERNOULLI["parts"]), 2311

    def reference_arms(key):
        bandit = reference.Bandit(drawn_from(key), horizon, 0, **BERNOULLI["model"])
        bandit.play(reference.ss_greedy)
        return bandit.arms

    keys = [jax.random.key(seed) for seed in range(8)]
    for key in keys:
        steps = jaxrot.trace(key, policy, env, horizon)
        np.testing.assert_array_equal(steps.arm, reference_arms(key))
    by_hand = own_loop(keys[-1], policy, env, horizon)
    np.testing.assert_array_equal(by_hand.actions.slot, reference_arms(keys[-1]))


@pytest.mark.parametrize(
    ("cls", "parameters"),
    [
        (jaxrot.Blackbox, {"tolerance": 0.008}),
        (jaxrot.Elimination, {"tolerance": 0.05}),
    ],
)
def test_restarts(cls, parameters):
    for seed, rho in enumerate([0, 0.003, 0.06]):
        assert compare(cls, parameters, 2311, rho, seed).restarts > 5


@pytest.mark.slow
@pytest.mark.parametrize(("cls", "small"), [(jaxrot.Blackbox, 0.01), (jaxrot.Elimination, 0.05)])
@pytest.mark.parametrize(("beta", "last_epoch"), [(0.5, 31), (1, 3), (2, 11), (40, None)])
def test_epochs_with_ties(cls, small, beta, last_epoch):
    for tolerance in 0, small, 1:
        parameters = {"beta": beta, "tolerance": tolerance, "last_epoch": last_epoch}
        compare(cls, parameters, 3001, 0.002, **BERNOULLI)


@pytest.mark.end_to_end
def test_forager_under_bernoulli_rewards_and_without_noise():
    noiseless = {"parts": {"noise": noise.Gaussian(0)}, "model": {"reward": lambda mean, *_: mean}}
    for options in BERNOULLI, noiseless:
        for seed, rho in enumerate([0, 0.003, 0.2]):
            compare(jaxrot.Forager, {}, 2311, rho, seed, **options)


@pytest.mark.end_to_end
def test_forager_for_clicks():
    for seed, rho in enumerate([1e-4, 0.003]):
        compare(jaxrot.Forager, vars(jaxrot.Forager.for_clicks()), 2311, rho, seed, **BERNOULLI)


@pytest.mark.end_to_end
def test_optimal_stopping_under_bernoulli_rewards():
    means = [0.002, 0.02, 0.05, 0.3]
    parts = BERNOULLI["parts"] | {"reservoir": reservoirs.Empirical(means)}
    model = BERNOULLI["model"] | {"initial": lambda u: means[int(4 * u)], "best": 0.3}
    slow, _, fast = (
        compare(jaxrot.OptimalStopping, parts, 2311, rho, seed, parts, model)
        for seed, rho in enumerate([1e-4, 0.001, 0.01])
    )
    assert max(slow.counts.values()) > 200  # where the solver takes strides
    assert min(fast.paid_means) == 0


@pytest.mark.end_to_end
def test_cbt_holds_good_arms_under_bernoulli_rewards():
    for seed, beta in enumerate([0.5, 1, 2]):
        bandit = compare(jaxrot.CBT, {"beta": beta}, 2311, 1e-5, seed, **BERNOULLI)
        assert max(bandit.counts.values()) > 100


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "cls",
    [
        jaxrot.CBT,
        *(pytest.param(c, marks=pytest.mark.slow) for c in (jaxrot.Blackbox, jaxrot.Elimination)),
    ],
)
def test_the_shortest_horizons(cls):
    for horizon in 1, 2, 3:
        compare(cls, {}, horizon, 0.1)


@pytest.mark.usefixtures("accelerator_form")
class TestTheAcceleratorForm:
    @pytest.mark.end_to_end
    @pytest.mark.parametrize("name", policy_names("aucbt_asw", "ssucb", "marginal_value"))
    def test_every_policy(self, name):
        test_every_policy(name)

    @pytest.mark.end_to_end
    @pytest.mark.parametrize(
        ("cls", "small"),
        [pytest.param(jaxrot.Blackbox, 0.008, marks=pytest.mark.slow), (jaxrot.Elimination, 0.05)],
    )
    def test_restarts(self, cls, small):
        test_restarts(cls, {"tolerance": small})

    @pytest.mark.slow
    def test_a_tpus_masks(self, monkeypatch):
        monkeypatch.setattr(packed_table, "swap_by_index", packed_table.swap_by_mask)
        compare(jaxrot.SSUCB, {"arms": 203}, 1999, 0.002)  # a horizon that nothing has compiled

    @pytest.mark.slow
    def test_an_index_policy_of_many_arms(self):
        compare(jaxrot.SSThompson, {"arms": 257}, 1999, 0.002)

    @pytest.mark.end_to_end
    def test_optimal_stopping_under_bernoulli_rewards(self):
        test_optimal_stopping_under_bernoulli_rewards()

    @pytest.mark.end_to_end
    def test_ties(self):
        test_subsamples_of_many_rows_with_ties(jaxrot.SSGreedy)

    @pytest.mark.slow
    def test_long_windows(self):
        test_window_history_wraps_around()

    @pytest.mark.end_to_end
    @pytest.mark.parametrize(
        ("cls", "parameters"),
        [
            (jaxrot.AUCBTP, {"block_length": 191, "confidence": 0.3, "reward_bound": 0.01}),
            pytest.param(jaxrot.AUCBTP, {"block_length": 128}, marks=pytest.mark.slow),
            pytest.param(jaxrot.AUCBTP, {"block_length": 5}, marks=pytest.mark.slow),
            pytest.param(jaxrot.AUCBTASW, {"block_length": 321}, marks=pytest.mark.slow),
        ],
    )
    def test_routine_chunks_between_blocks(self, cls, parameters):
        """`trace` has no routine chunks. In `simulate`, a wrong arm would show in the regret."""
        bandit = compare(cls, parameters, LONGEST - 1, 0.003)
        with jax.enable_x64(True):
            run = jaxrot.simulate(
                jax.random.key(0), cls(**parameters), jaxrot.Env(0.003), LONGEST - 1
            )
        so_far = np.cumsum(1 - np.array(bandit.paid_means))
        np.testing.assert_allclose(run.curve, so_far[np.asarray(run.times) - 1], rtol=1e-12)
        assert run.arms_drawn == len(bandit.means)


@pytest.mark.end_to_end
def test_window_history_wraps_around():
    for seed in range(3):
        bandit = compare(jaxrot.UCBTASW, {"delta": 0.45}, 4001, 2e-4, seed)
        assert 1024 < max(bandit.counts.values()) < 4001


MEANS = [0.7, 0.1, 0.45, 0.3]
PARTS = [
    ({"rotting": rotting.Random()}, {"share": lambda t, count, mean, chance: chance}),
    ({"rotting": rotting.Harmonic()}, {"share": lambda t, *_: 1 / t}),
    ({"rotting": rotting.Abrupt([3, 64, 65, 700])}, {"share": lambda t, *_: t in (3, 64, 65, 700)}),
    ({"rotting": rotting.Plateau(7)}, {"share": lambda t, count, *_: count > 7}),
    ({"rotting": rotting.Adversary(0.4)}, {"share": lambda t, count, mean, _: mean > 0.4}),
    ({"reservoir": reservoirs.BetaRegular(2)}, {"initial": lambda u: 1 - math.sqrt(1 - u)}),
    (
        {"reservoir": reservoirs.Empirical(MEANS)},
        {"initial": lambda u: sorted(MEANS)[int(4 * u)], "best": 0.7},
    ),
    ({"noise": noise.Gaussian(0.3)}, {"reward": lambda mean, normal, _: mean + 0.3 * normal}),
    ({"noise": noise.Bounded(2)}, {"reward": lambda mean, _, uniform: mean - 2 + 4 * uniform}),
    (
        {"noise": noise.Bernoulli()},
        {"reward": lambda mean, _, uniform: float(uniform < mean), "floor": 0},
    ),
]


@pytest.mark.parametrize(("parts", "model"), PARTS)
def test_every_environment_part(parts, model):
    compare(jaxrot.UCBTP, {"confidence": 0.5}, 1013, 0.03, parts=parts, model=model)


@pytest.mark.parametrize(
    "cls",
    [
        jaxrot.OptimalStopping,
        *(
            pytest.param(c, marks=pytest.mark.slow)
            for c in (jaxrot.CBT, jaxrot.Blackbox, jaxrot.Elimination, jaxrot.Forager)
        ),
    ],
)
def test_losses_are_from_the_best_mean(cls):
    parts, model = (PARTS[6][i] | PARTS[7][i] for i in (0, 1))
    parameters = {jaxrot.OptimalStopping: parts, jaxrot.Blackbox: {"tolerance": 0.003}}.get(cls, {})
    assert len(compare(cls, parameters, 1013, 0.003, parts=parts, model=model).means) > 20


@pytest.mark.end_to_end
def test_parts_combine_and_regret_is_against_the_best_mean():
    chosen = [PARTS[0], PARTS[6], PARTS[9]]
    parts, model = ({k: v for pair in chosen for k, v in pair[i].items()} for i in (0, 1))
    bandit = compare(jaxrot.SSUCB, {}, 1013, 0.1, parts=parts, model=model)
    assert min(bandit.paid_means) == 0
    with jax.enable_x64(True):
        run = jaxrot.simulate(jax.random.key(0), jaxrot.SSUCB(), jaxrot.Env(0.1, **parts), 1013)
    so_far = np.cumsum(0.7 - np.array(bandit.paid_means))
    np.testing.assert_allclose(run.curve, so_far[np.asarray(run.times) - 1], rtol=1e-12)
    assert run.arms_drawn == len(bandit.means)


class Moody(rotting.Adaptive):
    """Reads every field of its pull, and asks for more than it may have in both directions."""

    def init(self):
        return 0.0

    def step(self, mood, pull):
        mood = mood / 2 + pull.reward - pull.initial_mean + pull.rho
        seen = pull.chance - pull.trait + pull.mean / pull.n
        return mood, mood + seen + (pull.arm + pull.t) % 3 - 1.5


def moody():
    moods = [0.0]

    def next_mean(pull):
        mood, share = Moody().step(moods[-1], pull)
        moods.append(mood)
        return pull.losing(share)

    return next_mean


def manuals_ambush(**parameters):
    (example,) = (x for x in blocks(ROOT / "docs/adversaries.md", "python") if "class Ambush" in x)
    exec(example, namespace := {"__name__": __name__})
    return namespace["Ambush"](**parameters)


ADVERSARIES = {  # each in the package, and in the reference
    "ambush": lambda: (manuals_ambush(income=0.0123456, wait=3), reference.ambush(0.0123456, 3)),
    "uneven": lambda: (rotting.Uneven(), reference.uneven),
    "total": lambda: (
        rotting.Budget(rotting.Random(), total=77.7),
        reference.budget(lambda pull: pull.losing(pull.chance), total=77.7),
    ),
    "changes": lambda: (
        rotting.Budget(rotting.Ceiling(0.55), changes=41),
        reference.budget(reference.ceiling(0.55), changes=41),
    ),
    "moody": lambda: (
        rotting.Budget(rotting.Budget(Moody(), changes=1000), total=140),
        reference.budget(reference.budget(moody(), changes=1000), total=140),
    ),
}
HOLDERS = {1: (jaxrot.UCBTP, {"confidence": 0.1}), 300: (jaxrot.SSUCB, {"arms": 300})}


@pytest.mark.parametrize(
    ("name", "slots", "form"),
    [
        pytest.param(*case, marks=[] if case == ("moody", 1, "cpu") else pytest.mark.end_to_end)
        for case in itertools.product(ADVERSARIES, HOLDERS, ["cpu", "accelerator"])
    ],
)
def test_adaptive_rules(name, slots, form, request):
    if form == "accelerator":
        request.getfixturevalue("accelerator_form")
    clicks = BERNOULLI if name == "moody" else {"parts": {}, "model": {}}
    cls, parameters = HOLDERS[slots]
    for seed, rho in enumerate([0.3, 0.13]):
        rule, adversary = ADVERSARIES[name]()
        parts = clicks["parts"] | {"rotting": rule}
        model = clicks["model"] | {"adversary": adversary}
        bandit = compare(cls, parameters, 1500, rho, seed, parts, model)
        assert len(set(bandit.paid_means)) > len(bandit.means) + 5
        if name == "moody":
            assert {0, 1} <= set(bandit.paid_means)
