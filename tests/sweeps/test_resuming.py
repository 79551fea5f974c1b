"""A sweep gives the present code's numbers, or refuses."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Recording, Stay, assert_same_runs, contents, pretend

import jaxrot
from jaxrot.provenance import recipes, revisions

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


@pytest.mark.parametrize(
    "kind", ["method", *(pytest.param(x, marks=pytest.mark.end_to_end) for x in list(RULES)[1:])]
)
def test_an_edit_is_refused_with_the_way_on(kind, tmp_path):
    assert arms(typed_in(RULES[kind])["Mine"](), tmp_path) == 4
    edited = typed_in(RULES[kind], period=20)["Mine"]()
    refused(tmp_path, r"another directory or label: the stamp of policy mine .* trust=True", edited)
    assert arms({"anew": edited}, tmp_path) == 10


@pytest.mark.end_to_end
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


@pytest.mark.end_to_end
def test_an_edit_that_shows_in_one_run_that_is_not_asked_for_is_refused(tmp_path):
    class Lucky(Stay):
        def init(self, key, problem):
            return (jax.random.key_data(key)[0] == unlucky) & (problem.horizon > 100)

        def select(self, state, t):
            return jaxrot.Action(fresh=(t == 1) | (state & (t == 199)))

    unlucky = np.uint32(0)
    sweep(Lucky(), tmp_path, horizon=[100, 200], seeds=200)
    unlucky = np.asarray(jax.random.key_data(jax.random.fold_in(jax.random.key(0), 177)))[0]
    refused(tmp_path, "at horizon 200, rho 0.01, seed 177", Lucky(), horizon=100)


@pytest.mark.end_to_end
def test_comments_and_names_need_no_check_and_a_print_does(tmp_path, replayed):
    first = sweep(typed_in(RULES["helper"])["Mine"](), tmp_path)
    assert_same_runs(sweep(typed_in("(t - 1) % PERIOD == 0  # why\n")["Mine"](), tmp_path), first)
    assert not replayed
    talkative = typed_in("jax.debug.callback(lambda: None) or helper(t)")["Mine"]()
    for times in 1, 2:
        assert_same_runs(sweep(talkative, tmp_path), first)
        assert len(replayed) == 4 * times


def test_a_print_that_is_added_prints(capsys):
    scope = typed_in("helper(t)")
    sweep(scope["Mine"](), horizon=1)
    scope["helper"] = lambda t: jax.debug.print("step") or (t - 1) % 50 == 0
    sweep(scope["Mine"](), horizon=1)
    jax.effects_barrier()
    assert "step" in capsys.readouterr().out


@pytest.mark.end_to_end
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
    refused(tmp_path, "stamp of policy boxed", {"boxed": Boxed(Box(20))})


def test_true_is_not_one_and_the_directory_stays_whole(tmp_path):
    class Flagged(Stay):
        greedy: bool = True

    first = sweep(Flagged(), tmp_path)
    refused(tmp_path, "greedy is true there and 1 here", Flagged(greedy=1))
    assert_same_runs(jaxrot.load(tmp_path), first)


@pytest.mark.end_to_end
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
        refused(tmp_path, f"stamp of environment '{own.name}'", asked, env=env)
    assert (sweep(policy, env=env).runs["regret"] != first.runs["regret"]).all()


def test_retrained_weights_are_refused_at_any_horizon(tmp_path):
    class Trained(Stay):
        def __post_init__(self):
            object.__setattr__(self, "weights", np.float32([weight, 0]))

        def select(self, state, t):
            return jaxrot.Action(fresh=(t == 1) | (t == self.weights[0]))

    weight = 9
    first = sweep(Trained(), tmp_path)
    weight = 8
    refused(tmp_path, "stamp of policy trained", Trained(), horizon=100)
    with pytest.raises(ValueError, match="stamp of policy trained"):
        jaxrot.join([first, sweep(Trained(), horizon=100)])


def test_trust_keeps_the_runs_unplayed_and_is_said_only_once(tmp_path, replayed):
    first, edited = sweep(typed_in("t == 1")["Mine"](), tmp_path), typed_in("t < 3")["Mine"]()
    assert_same_runs(sweep(edited, tmp_path, trust=True), first)
    assert_same_runs(sweep(edited, tmp_path), first)
    assert not replayed
    refused(tmp_path, "key is", edited, key=jax.random.key(1), trust=True)
    refused(tmp_path, "trust must be True or False", edited, trust="no")


def test_cells_that_the_sweep_has_no_part_in_are_left_alone(tmp_path, replayed):
    sweep(typed_in("t == 1")["Mine"](), tmp_path)
    before = json.loads((tmp_path / "manifest.json").read_text())["grid"]
    pretend(Stay(), rho=0.01, horizon=200, out=tmp_path)
    assert json.loads((tmp_path / "manifest.json").read_text())["grid"][:1] == before
    assert not replayed


@pytest.mark.end_to_end
def test_a_built_in_policys_own_callback_is_no_edit(tmp_path, replayed):
    class Pool(jaxrot.reservoirs.Reservoir):
        def quantile(self, u):
            return u**power

    power, env = 2, jaxrot.Env(reservoir=Pool())
    policy = jaxrot.OptimalStopping(reservoir=Pool())
    options = {"env": env, "rho": 0.01, "horizon": 200, "out": tmp_path}
    first = pretend(policy, **options)
    assert_same_runs(jaxrot.join([first, pretend(policy, **options)]), first)
    assert not replayed
    power = 3
    with pytest.raises(
        ValueError, match=r"stamp of environment 'pool' and policy optimal_stopping"
    ):
        pretend(policy, **options)


class TestJaxrotItself:
    @pytest.fixture
    def install(self, monkeypatch):
        return lambda **what: monkeypatch.setattr(
            recipes, "SOURCE", recipes.SOURCE._replace(**what)
        )

    def test_an_upgrade_or_another_back_end_costs_nothing(
        self, tmp_path, install, replayed, monkeypatch
    ):
        policies = [Stay(), jaxrot.UCBTP()]
        first = pretend(policies, rho=0.01, horizon=200, seeds=4, out=tmp_path)
        install(version="9.0", hash="other")
        monkeypatch.setenv("JAXROT_FORM", "accelerator")
        assert_same_runs(sweep(policies, tmp_path), first)
        assert_same_runs(jaxrot.join([first, jaxrot.load(tmp_path)]), first)
        assert not replayed

    def test_an_edited_clone_is_another_stamp(self, tmp_path, install, replayed):
        first = sweep(jaxrot.AlwaysFresh(), tmp_path)
        install(hash="edited")
        later = pretend(Stay(), rho=0.01, horizon=200)
        with pytest.raises(ValueError, match=r"stamp of jaxrot's source.* trust=True"):
            jaxrot.join([first, later])
        assert_same_runs(sweep(jaxrot.AlwaysFresh(), tmp_path), first)
        assert len(replayed) == 4
        assert jaxrot.join([jaxrot.load(tmp_path), later]).missing == 0

    @pytest.mark.parametrize("trust", [False, True])
    def test_trust_never_crosses_a_revision(self, trust, tmp_path, monkeypatch):
        options = {"rho": 0.01, "horizon": 200, "seeds": 4}
        old = pretend(jaxrot.AlwaysFresh(), out=tmp_path, **options)
        monkeypatch.setattr(revisions, "_changes", lambda x, _: type(x) is jaxrot.AlwaysFresh)
        message = "revision of policy always_fresh .* trust does not help"
        refused(tmp_path, message, jaxrot.AlwaysFresh(), trust=trust)
        with pytest.raises(ValueError, match=message):
            jaxrot.join([old, pretend(jaxrot.AlwaysFresh(), **options)], trust=trust)


@pytest.mark.parametrize(
    ("policy", "last_of_revision_1"),
    [
        (jaxrot.UCBTP(), 10**6),
        (type("Mine", (jaxrot.UCBTP,), {})(), 10**6),
        (jaxrot.MarginalValue(), 10**6),
        (jaxrot.Forager(), 10**6),
        (jaxrot.UCBTASW(), 10**5),
        (jaxrot.AUCBTP(block_length=10**7), 10**6),
        (jaxrot.AUCBTASW(block_length=10**7), 10**5),
        (jaxrot.Elimination(last_epoch=20), 10**6),
        (jaxrot.Elimination(), 178_482_300),
    ],
)
def test_a_corrected_policy_has_revision_2_only_where_its_state_changed(policy, last_of_revision_1):
    def arrays(horizon):
        state = jax.eval_shape(lambda key: policy.init(key, jaxrot.Problem(horizon, best=1)), key)
        return str(jax.tree.structure(state)).count("KahanSum")

    key, horizons = jax.random.key(0), [last_of_revision_1, last_of_revision_1 + 1]
    assert [revisions.revision(policy, horizon) for horizon in horizons] == [1, 2]
    assert arrays(horizons[0]) < arrays(horizons[1])


def test_the_others_keep_revision_1_and_a_large_empirical_reservoir_does_not():
    for policy in jaxrot.AUCBTP(), jaxrot.AUCBTASW(), jaxrot.SSUCB(), jaxrot.CBT():
        assert revisions.revision(policy, 2 * 10**9) == 1
    for means, expected in (10**5, 1), (10**5 + 1, 2):
        env = jaxrot.Env(reservoir=jaxrot.reservoirs.Empirical(np.linspace(0, 1, means)))
        assert revisions.revision(env, 100) == expected


class Nervous(jaxrot.AlwaysFresh):
    period = 10

    def select(self, state, t):
        return jaxrot.Action(fresh=t % Nervous.period == 1)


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


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("difference", "message"),
    [
        ((Nervous, "period", 20), "worker, the stamp of policy nervous .* restart .* trust=True"),
        ((Nervous, "select", lambda *_: jax.debug.print("") or jaxrot.Action(0, True)), "nervous"),
        ((jaxrot.reservoirs.Uniform, "best", lambda self: 2.0), "stamp of environment"),
        ((recipes, "SOURCE", recipes.SOURCE._replace(hash="edited")), "jaxrot's source"),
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


def test_a_worker_is_accepted_on_trust_but_not_with_another_revision():
    with Elsewhere(Nervous, "period", 20) as executor:
        assert arms(Nervous(), executor=executor, trust=True) == 10
    revised = Elsewhere(revisions, "_changes", lambda part, horizon: 1)
    with revised, pytest.raises(ValueError, match=r"worker.*revision"):
        sweep(Nervous(), executor=revised, trust=True)


class Coin(jaxrot.Policy):
    def init(self, key, problem):
        return key

    def select(self, state, t):
        toss = jax.random.uniform(jax.random.fold_in(state, t), (2,))[0]
        return jaxrot.Action(fresh=(t == 1) | (toss < 0.1))

    def update(self, state, t, action, reward):
        return state


@pytest.mark.end_to_end
def test_a_setting_reaches_the_threads_the_cache_and_the_directory(tmp_path):
    key, found = jax.random.fold_in(jax.random.key(0), 0), []
    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            found.append(sweep(Coin(), tmp_path / str(partitionable)).runs["regret"][0])
            assert found[-1] == jaxrot.simulate(key, Coin(), jaxrot.Env(0.01), 200).regret
    assert found[0] != found[1]
    refused(tmp_path / "False", "stamp of policy coin", Coin())


@pytest.mark.end_to_end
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
