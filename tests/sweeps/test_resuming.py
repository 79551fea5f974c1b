"""A sweep gives the present code's numbers, or refuses."""

import functools
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Recording, Stay, assert_same_runs, contents

import jaxrot
from jaxrot.provenance import recipes
from jaxrot.sweeps import replays

MINE = """
import jax, jax.numpy as jnp, jaxrot, numpy as np
PERIOD, TABLE = {period}, np.full(5000, 50)
TABLE[2500] = PERIOD
def helper(t): return (t - 1) % {period} == 0
jitted = jax.jit(lambda t: (t - 1) % PERIOD == 0)
def closed(period): return lambda t: (t - 1) % period == 0
closure = closed(PERIOD)
def on_host(t): return np.asarray((t - 1) % PERIOD == 0)
class Mine(jaxrot.AlwaysFresh):
    def select(self, state, t):
        return jaxrot.Action(fresh={rule})
"""
RULES = {
    "method": "(t - 1) % {period} == 0",
    "global": "(t - 1) % PERIOD == 0",
    "helper": "helper(t)",
    "closure": "closure(t)",
    "array": "(t - 1) % jnp.asarray(TABLE)[t * 0 + 2500] == 0",
    "callback": "jax.pure_callback(on_host, t > 0, t, vmap_method='expand_dims')",
}


def typed_in(rule, period=50):
    """The namespace of a notebook's cell: its classes have no source."""
    scope = {"__name__": "__main__"}
    exec(MINE.format(rule=rule.format(period=period), period=period), scope)
    return scope


def sweep(policy, out=None, **options):
    return jaxrot.sweep(policy, out=out, **{"rho": 0.01, "horizon": 200, "seeds": 4} | options)


def arms(policy, out=None, **options):
    (count,) = set(sweep(policy, out, **options).runs["arms_drawn"])
    return count


def refused(out, message, policy, **options):
    before = contents(out)
    with pytest.raises(ValueError, match=message):
        sweep(policy, out, **options)
    assert contents(out) == before


@pytest.fixture
def no_replays(monkeypatch):
    for name in "check_all", "check_sample":
        monkeypatch.delattr(replays, name)


@pytest.mark.parametrize(
    "kind", ["method", *(pytest.param(x, marks=pytest.mark.end_to_end) for x in list(RULES)[1:])]
)
def test_an_edit_is_refused_with_the_way_on(kind, tmp_path):
    assert arms(typed_in(RULES[kind])["Mine"](), tmp_path) == 4
    edited = typed_in(RULES[kind], period=20)["Mine"]()
    refused(tmp_path, r"another directory or label: policy mine\.code is not as it was", edited)
    assert arms({"anew": edited}, tmp_path) == 10


@pytest.mark.parametrize("rule", [RULES["global"], "jitted(t)", RULES["callback"]])
def test_a_changed_global_gives_the_new_numbers(rule):
    scope = typed_in(rule)
    assert arms(scope["Mine"]()) == 4
    scope["PERIOD"] = 20
    assert arms(scope["Mine"]()) == 10


def test_a_built_in_policy_that_is_patched_gives_the_new_numbers(monkeypatch):
    assert arms(jaxrot.AlwaysFresh()) == 200
    period = [50]
    monkeypatch.setattr(
        jaxrot.AlwaysFresh, "select", lambda self, s, t: jaxrot.Action(fresh=t % period[0] == 1)
    )
    assert arms(jaxrot.AlwaysFresh()) == 4
    period[0] = 20
    assert arms(jaxrot.AlwaysFresh()) == 10


def test_an_edit_that_shows_in_one_run_that_is_not_asked_for_is_refused(tmp_path):
    class Lucky(Stay):
        def init(self, key, problem):
            return (jax.random.key_data(key)[0] == unlucky) & (problem.horizon > 100)

        def select(self, state, t):
            return jaxrot.Action(fresh=(t == 1) | (state & (t == 199)))

    unlucky = np.uint32(0)
    sweep(Lucky(), tmp_path, horizon=[100, 200], seeds=200)
    unlucky = np.asarray(jax.random.key_data(jax.random.fold_in(jax.random.key(0), 177)))[0]
    refused(tmp_path, "at horizon 200, rho 0.01 and seed 177", Lucky(), horizon=100)


def test_comments_names_and_prints_need_no_check(tmp_path, no_replays):
    first = sweep(typed_in(RULES["helper"])["Mine"](), tmp_path)
    talkative = typed_in("jax.debug.print('step') or (t - 1) % PERIOD == 0  # why\n")["Mine"]()
    with Recording() as executor:
        assert_same_runs(sweep(talkative, tmp_path, executor=executor), first)
    assert not executor.tiles


def test_a_print_that_is_added_prints(capsys):
    scope = typed_in("helper(t)")
    sweep(scope["Mine"](), horizon=1)
    scope["helper"] = lambda t: jax.debug.print("step") or (t - 1) % 50 == 0
    sweep(scope["Mine"](), horizon=1)
    jax.effects_barrier()
    assert "step" in capsys.readouterr().out


def test_a_rewrite_that_gives_the_same_runs_resumes_until_it_does_not(tmp_path):
    original, same_so_far = (typed_in(r)["Mine"]() for r in ("t == 1", "(t == 1) | (t == 250)"))
    sweep(original, tmp_path)
    with Recording() as executor:
        sweep(same_so_far, tmp_path, horizon=[200, 300], executor=executor)
    assert {run[1] for run in executor.runs} == {300}
    refused(tmp_path, "at horizon 300", original)


def test_a_parameter_that_no_description_shows_counts(tmp_path):
    @jax.tree_util.register_pytree_node_class
    class Box:
        def __init__(self, period):
            self.period = period

        def tree_flatten(self):
            return [self.period], None

        @classmethod
        def tree_unflatten(cls, _, leaves):
            return cls(*leaves)

    class Boxed(jaxrot.AlwaysFresh):
        box: Any

        def select(self, state, t):
            return jaxrot.Action(fresh=t % self.box.period == 1)

    assert arms({"boxed": Boxed(Box(50))}, tmp_path) == arms({"boxed": Boxed(Box(50))}, tmp_path)
    refused(tmp_path, r"boxed\.code", {"boxed": Boxed(Box(20))})


def test_a_label_of_the_users_is_not_taken_for_a_former_default(tmp_path):
    sweep({"stay(mine)": Stay(fill=2)}, tmp_path)
    assert set(sweep(Stay(fill=2), tmp_path).runs["policy"]) == {"stay(fill=2)"}


def test_true_is_not_one_and_the_directory_stays_whole(tmp_path):
    class Flagged(Stay):
        greedy: bool = True

    first = sweep(Flagged(), tmp_path)
    refused(tmp_path, "greedy is true there and 1 here", Flagged(greedy=1))
    assert_same_runs(jaxrot.load(tmp_path), first)


@pytest.mark.parametrize(
    "part", ["rotting", *(pytest.param(x, marks=pytest.mark.slow) for x in ("reservoir", "noise"))]
)
def test_an_edited_environment_is_refused_for_every_policy(part, tmp_path):
    class Rot(jaxrot.rotting.Rotting):
        def share(self, pull):
            return factor

    class Pool(jaxrot.reservoirs.Reservoir):
        def quantile(self, u):
            return factor * u

    class Scatter(jaxrot.noise.Noise):
        def reward(self, mean, normal, uniform):
            return mean + factor * normal

    own = {"rotting": Rot(), "reservoir": Pool(), "noise": Scatter()}[part]
    factor, env, policy = 1.0, jaxrot.Env(**{part: own}), jaxrot.MarginalValue()
    first = sweep(policy, tmp_path, env=env)
    factor = 0.5
    for asked in policy, Stay():
        refused(tmp_path, rf"environment\.code \({own.name}\) is not as it was", asked, env=env)
    assert (sweep(policy, env=env).runs["regret"] != first.runs["regret"]).all()


def test_a_tile_of_other_code_is_not_mixed_in(tmp_path):
    for period in 20, 50:
        sweep(typed_in(RULES["method"], period)["Mine"](), tmp_path / str(period))
    shutil.copy(next(tmp_path.glob("20/tiles/*")), tmp_path / "50" / "tiles" / "stray.npz")
    with pytest.raises(ValueError, match=r"stray\.npz is from another"):
        jaxrot.load(tmp_path / "50")


class Nervous(jaxrot.Policy):
    """Leaves an arm by the low binary places of its reward: last bits matter to it."""

    def init(self, key, problem):
        return 0.0

    def select(self, state, t):
        return jaxrot.Action(fresh=(t == 1) | (state * 2**12 % 1 < Nervous.share))

    def update(self, state, t, action, reward):
        return reward * Nervous.scale

    share, scale = 0.1, 1.0


class TestAfterAnUpgrade:
    @pytest.fixture
    def upgrade(self, monkeypatch):
        return functools.partial(monkeypatch.setattr, recipes, "_PACKAGE", "newer")

    def test_the_same_trace_needs_no_check(self, tmp_path, upgrade, no_replays):
        first = sweep(Stay(), tmp_path)
        upgrade()
        assert_same_runs(sweep(Stay(), tmp_path), first)

    def test_another_trace_is_sampled_and_a_later_edit_is_checked_in_full(self, tmp_path, upgrade):
        mine = [typed_in(rule)["Mine"]() for rule in ("t == 1", "t < 2", "t < 3")]
        first = sweep(mine[0], tmp_path, seeds=200)
        upgrade()
        refused(tmp_path, r"mine\.code", mine[2])
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(replays, "check_all")
            assert_same_runs(sweep(mine[1], tmp_path, seeds=200), first)
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(replays, "check_sample")
            assert_same_runs(sweep(mine[0], tmp_path, seeds=200), first)

    @pytest.mark.end_to_end
    def test_last_bits_may_part_the_runs_and_an_edit_may_not(self, tmp_path, upgrade, monkeypatch):
        options = {"horizon": 5000, "seeds": 64, "rho": 0.1}
        first = sweep(Nervous(), tmp_path, **options)
        upgrade()
        monkeypatch.setattr(Nervous, "share", 0.09)
        refused(tmp_path, r"nervous\.code", Nervous(), **options)
        monkeypatch.setattr(Nervous, "share", 0.1)
        monkeypatch.setattr(Nervous, "scale", 1 + 2**-23)
        assert (sweep(Nervous(), **options).runs["regret"] != first.runs["regret"]).sum() > 32
        assert_same_runs(sweep(Nervous(), tmp_path, **options), first)


class TestOnAnotherBackEnd:
    """The accelerator form stands in for one, and a last bit of `scale` for its rounding."""

    def test_an_edit_is_sampled_and_on_the_same_one_is_checked_in_full(self, tmp_path, monkeypatch):
        original, reworded, edited = (typed_in(x)["Mine"]() for x in ("t == 1", "t < 2", "t < 3"))
        first = sweep(original, tmp_path)
        monkeypatch.setenv("JAXROT_FORM", "accelerator")
        refused(tmp_path, r"mine\.code", edited)
        with monkeypatch.context() as patch:
            patch.delattr(replays, "check_all")
            assert_same_runs(sweep(reworded, tmp_path), first)
        sweep(reworded, tmp_path, seeds=8)

        checked = {}
        for name in "check_all", "check_sample":
            monkeypatch.setattr(
                replays, name, lambda _, x, __, name=name: checked.update({name: x})
            )
        sweep(typed_in("t <= 1")["Mine"](), tmp_path)
        seeds = {name: x.gather().popitem()[1].seed.tolist() for name, x in checked.items()}
        assert seeds == {"check_sample": [0, 1, 2, 3], "check_all": [4, 5, 6, 7]}

    @pytest.mark.end_to_end
    def test_rounding_is_not_blamed_on_an_edit(self, tmp_path, monkeypatch):
        options = {"horizon": 5000, "seeds": 64, "rho": 0.1}
        first = sweep(Nervous(), tmp_path, **options)
        monkeypatch.setattr(Nervous, "scale", 1 + 2**-23)
        refused(tmp_path, r"nervous\.code", Nervous(), **options)
        monkeypatch.setenv("JAXROT_FORM", "accelerator")
        assert_same_runs(sweep(Nervous(), tmp_path, **options), first)


def test_a_parameter_that_the_class_has_lost_leaves_the_code_to_decide(tmp_path):
    class Spare(Stay):
        name = "stay"
        unused: float = 3.0

    first = sweep(Spare(), tmp_path)
    assert_same_runs(sweep(Stay(), tmp_path), first)
    assert_same_runs(jaxrot.load(tmp_path), first)


class Elsewhere(ThreadPoolExecutor):
    """Stands in for a worker that differs from the client, while it runs a tile."""

    def __init__(self, *difference):
        super().__init__(1)
        self.difference = difference

    def submit(self, function, tile):
        def run():
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(*self.difference)
                return function(tile)

        future = super().submit(run)
        future.exception()  # so that the client never sees the patch
        return future


@pytest.mark.parametrize(
    ("difference", "message"),
    [
        ((Nervous, "share", 0.5), "other code.* for policy nervous .* restart the workers"),
        ((jaxrot.reservoirs.Uniform, "best", lambda self: 2.0), "other code.* for the environment"),
        ((jax, "__version__", "0.1"), "policy nervous with another jaxrot or JAX"),
        ((recipes, "_PACKAGE", "older"), "policy nervous with another jaxrot or JAX"),
    ],
)
def test_a_worker_with_other_code_is_refused_and_taints_nothing(difference, message, tmp_path):
    with Elsewhere(*difference) as executor, pytest.raises(ValueError, match=message):
        sweep(Nervous(), tmp_path / "new" / "out", executor=executor)
    assert not list(tmp_path.iterdir())
    run = jaxrot.simulate(
        jax.random.fold_in(jax.random.key(0), 0), Nervous(), jaxrot.Env(0.01), 200
    )
    assert sweep(Nervous()).runs["regret"][0] == run.regret


def test_a_policy_whose_traces_all_differ_runs_but_does_not_resume(tmp_path):
    class Unsteady(Stay):
        def select(self, state, t):
            return jaxrot.Action(fresh=(t == 1) | (t == next(steps)))

    steps = iter(range(2, 200))
    with pytest.warns(UserWarning, match="Unsteady takes numbers from outside JAX"):
        assert arms(Unsteady(), tmp_path) == 2
    with pytest.warns(UserWarning, match="Unsteady takes numbers from outside JAX"):
        refused(tmp_path, r"unsteady\.code", Unsteady())


class Coin(jaxrot.Policy):
    def init(self, key, problem):
        return key

    def select(self, state, t):
        toss = jax.random.uniform(jax.random.fold_in(state, t), (2,))[0]
        return jaxrot.Action(fresh=(t == 1) | (toss < 0.1))

    def update(self, state, t, action, reward):
        return state


def test_a_setting_reaches_the_threads_the_cache_and_the_directory(tmp_path):
    key, found = jax.random.fold_in(jax.random.key(0), 0), []
    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            found.append(sweep(Coin(), tmp_path / str(partitionable)).runs["regret"][0])
            assert found[-1] == jaxrot.simulate(key, Coin(), jaxrot.Env(0.01), 200).regret
    assert found[0] != found[1]
    refused(tmp_path / "False", r"coin\.code", Coin())


@pytest.mark.parametrize(
    ("setting", "value"), [("default_matmul_precision", "highest"), ("default_prng_impl", "rbg")]
)
def test_other_settings_reach_the_threads(setting, value):
    class Spy(Stay):
        def update(self, state, t, action, reward):
            seen.add((threading.current_thread().name[:4], getattr(jax, setting).value))
            return state + jnp.ones(2) @ jnp.ones(2)

    seen = set()
    with getattr(jax, setting)(value):
        sweep(Spy())
    assert ("jaxr", value) in seen
    assert {found for _, found in seen} == {value}


def test_a_mesh_in_the_callers_thread_is_no_edit():
    mesh = jax.make_mesh((1,), ("seeds",), axis_types=(jax.sharding.AxisType.Auto,))
    with jax.set_mesh(mesh):
        assert arms(typed_in(RULES["helper"])["Mine"]()) == 4


def test_an_unchanged_sweep_compiles_nothing(compilations):
    mine = typed_in(RULES["helper"])["Mine"]
    for _ in range(2):
        compilations.clear()
        sweep([mine(), jaxrot.AlwaysFresh()])
    assert not compilations
