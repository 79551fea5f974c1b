"""One fingerprint sees every edit that can change a number, and gives up where it cannot see."""

import functools
import gc
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness.contestants import POLICIES as CONTESTANTS
from helpers import ENVIRONMENTS, POLICIES, Recording, Restless, Stay, assert_same_runs
from jax.experimental import io_callback

import jaxrot
from jaxrot.engine import programs
from jaxrot.provenance import fingerprints, jaxprs
from jaxrot.provenance.fingerprints import Snapshot
from jaxrot.sweeps import replays

KEY, ENV = jax.random.key(0), jaxrot.Env(0.01)
LEVELS = np.float32([1, 2])


def fingerprint(function):
    number = jax.ShapeDtypeStruct((), "float32")
    return Snapshot().fingerprint(lambda part, x: function(x), Stay(), number)


def large(edited):
    table = np.zeros(5000, "float32")
    table[2500] = edited
    return table


def with_vjp(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, tangent: (tangent,))
    return wrapped


EDITS = {
    "side": lambda e, x: jnp.searchsorted(LEVELS, x, side="right" if e else "left"),
    "einsum": lambda e, x: jnp.einsum("ji,j" if e else "ij,j", x * jnp.tri(2), LEVELS),
    "last bit": lambda e, x: x * np.float32(1 + e * 2**-23),
    "order": lambda e, x: x - x * x if e else x * x - x,
    "large constant": lambda e, x: x * large(e),
    "large constant in jit": lambda e, x: jax.jit(lambda x: x * large(e))(x),
    "checkpoint": lambda e, x: jax.checkpoint(lambda x: x * large(e))(x),
    "custom_jvp": lambda e, x: (jax.nn.relu if e else jax.nn.relu6)(x),
    "custom_vjp": lambda e, x: with_vjp(lambda x: x + e)(x),
    "branch": lambda e, x: jax.lax.cond(x > 0, lambda: x + e, lambda: x),
    "reduction": lambda e, x: jax.lax.reduce(x * LEVELS, 0.0, lambda a, b: a + b * (1 + e), [0]),
    "index mode": lambda e, x: jnp.take(LEVELS, x.astype(int), mode="clip" if e else "fill"),
    "key": lambda e, x: x + jax.random.normal(jax.random.key(e)),
}
COMING_DEFAULTS = "jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3", "jax_scan3"


@pytest.fixture(params=["present defaults", "coming defaults"])
def defaults(request):
    before = {x: jax.config.values[x] for x in COMING_DEFAULTS if x in jax.config.values}
    for name in before if request.param == "coming defaults" else ():
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_changes_it_and_nothing_else_does(kind, defaults):
    first, again, edited = (fingerprint(functools.partial(EDITS[kind], e)) for e in (0, 0, 1))
    assert first.hash == again.hash != edited.hash
    assert first.cache_key == again.cache_key != edited.cache_key
    assert not first.unreadable


@pytest.mark.parametrize("name", POLICIES)
def test_built_in_code_is_read_in_full(name):
    """Otherwise every resumed sweep would play all its saved runs again."""
    for env in ENV, *ENVIRONMENTS.values():
        program = programs.Program.of(POLICIES[name], env, 100, Snapshot())
        assert not any(each.unreadable or each.reads_host for each in program.fingerprints)


def test_a_parts_arguments_and_range_are_told_apart():
    class Late(jaxrot.rotting.Rotting):
        def share(self, pull):
            return getattr(pull, field) > 5

    class Floored(jaxrot.noise.Gaussian):
        mean_range = None

    env, hashes = jaxrot.Env(0.1, Late(), noise=Floored()), set()
    for field, Floored.mean_range in ("t", None), ("n", None), ("n", (0.0, 1.0)):  # noqa: B007
        hashes.add(fingerprints.of_environment(env, Snapshot())[0].hash)
    assert len(hashes) == 3


def arms(policy):
    return int(jaxrot.simulate(KEY, policy, ENV, 60).arms_drawn)


class Every(jaxrot.AlwaysFresh):
    config: Any = jaxrot.static(default=None)

    def select(self, state, t):
        return jaxrot.Action(fresh=t % self.config["period"]() == 1)


def test_simulate_follows_a_modules_helper_a_global_and_a_static_dictionary(compilations):
    helpers = types.ModuleType("helpers")
    exec("PERIOD = 10\ndef period(): return PERIOD", vars(helpers))
    config = {"period": lambda: helpers.period()}
    assert arms(Every(config)) == 6
    helpers.PERIOD = 20
    assert arms(Every(config)) == 3
    compilations.clear()
    exec("def period(): return 10", vars(helpers))  # as importlib.reload does
    assert arms(Every(config)) == 6
    config["period"] = lambda: 20
    assert arms(Every(config)) == 3
    assert not compilations  # each is a program that it has seen


KEPT_BY_JAX = {
    "init": lambda helper: helper,
    "jit": jax.jit,
    "jit of vmap": lambda helper: jax.jit(jax.vmap(helper, None, None, axis_size=1)),
    "inline jit": lambda helper: jax.jit(helper, inline=True),
    "piecewise": lambda helper: lambda x: jnp.piecewise(x, [x > 0], [helper, 0.0]),
    "cond": lambda helper: lambda x: jax.lax.cond(x > 0, helper, helper, x),
    "checkpoint": jax.checkpoint,
}


@pytest.mark.parametrize("kind", KEPT_BY_JAX)
def test_one_call_sees_through_what_jax_has_kept(kind, defaults):
    wrapped = KEPT_BY_JAX[kind](lambda x: x * factor)

    class Scaled(Stay):
        def init(self, key, problem):
            return wrapped(problem.rho)

    hashes = []
    for factor in 2.0, 2.0, 3.0, 2.0:  # noqa: B007
        start, _ = programs.start_and_step(Scaled(), 9, Snapshot())
        hashes.append(start.hash)
    assert hashes[0] == hashes[1] == hashes[3] != hashes[2]


def test_a_helper_that_moves_out_of_sight_with_the_same_program_is_still_followed():
    def named(x):
        return x * factor

    class Scaled(Stay):
        def init(self, key, problem):
            helper = named if is_named else lambda x: x * factor
            return jnp.piecewise(problem.rho, [problem.rho > 0], [helper, 0.0])

    hashes = []
    for is_named, factor in (False, 2.0), (False, 2.0), (True, 2.0), (True, 3.0):  # noqa: B007
        hashes.append(programs.start_and_step(Scaled(), 9, Snapshot())[0].hash)
    assert hashes[0] == hashes[1] == hashes[2] != hashes[3]


def test_a_profiler_is_left_alone_and_hides_no_edit():
    wrapped = jax.jit(lambda x: x * factor)

    def profiler(frame, event, value):
        pass

    hashes = set()
    sys.setprofile(profiler)
    try:
        for factor in 2.0, 2.0, 3.0:  # noqa: B007
            hashes.add(fingerprint(wrapped).hash)
        assert sys.getprofile() is profiler
    finally:
        sys.setprofile(None)
    assert len(hashes) == 2


@pytest.fixture
def no_garbage_collection():
    """Turn off the collector: Hypothesis's callback for it would count among the user's calls."""
    gc.disable()
    yield
    gc.enable()


def test_a_repeated_sweep_fills_none_of_jaxs_caches(monkeypatch, no_garbage_collection):
    def sweep(period):
        return jaxrot.sweep(Restless(period=period), rho=0.01, horizon=200, seeds=4)

    sweep(50)
    monkeypatch.delattr(fingerprints, "reusing_nothing")
    assert set(sweep(20).runs["arms_drawn"]) == {10}


@pytest.mark.parametrize("name", ["cusum", "index"])
def test_a_repeated_call_fills_none_of_jaxs_caches(name, monkeypatch, no_garbage_collection):
    first = programs.start_and_step(CONTESTANTS[name], 9, Snapshot())
    monkeypatch.delattr(fingerprints, "reusing_nothing")
    assert programs.start_and_step(CONTESTANTS[name], 9, Snapshot()) == first


def test_a_change_of_slots_alone_is_followed():
    class Second(jaxrot.AlwaysFresh):
        def slots(self, horizon):
            return count

        def select(self, state, t):
            return jaxrot.Action(slot=1, fresh=True)

    for count in 2, 1:
        assert np.isnan(jaxrot.simulate(KEY, Second(), ENV, 1).regret) == (count == 1)


class TestCallbacks:
    @pytest.mark.parametrize(
        "call", [jax.debug.callback, lambda function, x: io_callback(function, None, x)]
    )
    def test_a_compiled_program_is_reused_only_for_the_same_function(self, call):
        def key(log):
            return fingerprint(lambda x: call(lambda x: log.append(x), x)).cache_key

        log = []
        assert key(log) == key(log) != key([])

    def test_each_log_gets_its_own_run(self, compilations):
        class Logging(Stay):
            def init(self, key, problem):
                jax.debug.callback(self.write)
                return super().init(key, problem)

            def write(self):
                logs[-1].append(1)

        logs = []
        for _ in range(2):
            logs.append([])
            compilations.clear()
            arms(Logging())
            jax.effects_barrier()
        assert logs == [[1], [1]]
        assert not compilations

    def test_an_edited_helper_of_a_callback_changes_the_hash(self):
        def hash_with(step):
            exec(f"def helper(x): return x + {step}\ndef host(x): return helper(x)", scope := {})
            return fingerprint(lambda x: jax.pure_callback(scope["host"], x, x)).hash

        assert hash_with(1) == hash_with(1) != hash_with(2)


class Opaque(jaxrot.AlwaysFresh):
    """No program shows what its rule for `vmap` does."""

    period = 50

    def init(self, key, problem):
        @jax.custom_batching.custom_vmap
        def period(word):
            return jnp.int32(50)

        period.def_vmap(lambda size, batched, words: (jnp.full(size, Opaque.period), True))
        return period(jax.random.key_data(key)[0])

    def select(self, state, t):
        return jaxrot.Action(fresh=t % state == 1)

    def update(self, state, t, action, reward):
        return state


class TestWhatCannotBeRead:
    def test_is_never_unchanged(self, tmp_path, monkeypatch):
        sweep = functools.partial(jaxrot.sweep, Opaque(), rho=0, horizon=100, seeds=2000)
        first = sweep(out=tmp_path)
        assert set(first.runs["arms_drawn"]) == {2}
        monkeypatch.delattr(replays, "check_sample")  # all runs are to be checked
        with Recording() as executor:
            assert_same_runs(sweep(out=tmp_path, executor=executor), first)
        assert not executor.tiles
        monkeypatch.setattr(Opaque, "period", 20)
        with pytest.raises(ValueError, match=r"opaque\.code is not as it was"):
            sweep(out=tmp_path)

    def test_includes_a_program_whose_fields_jax_has_renamed(self, monkeypatch):
        read = jaxprs.read
        monkeypatch.setattr(jaxprs, "read", lambda jaxpr: read(types.SimpleNamespace(eqns=[])))
        first, again = fingerprint(jnp.sin), fingerprint(jnp.sin)
        assert first.unreadable
        assert first.cache_key != again.cache_key

    def test_includes_a_value_from_the_users_own_trace(self):
        def arms_drawn(period):
            policy = Every({"period": lambda: period})
            return jaxrot.simulate(KEY, policy, ENV, 60).arms_drawn

        assert jax.vmap(arms_drawn)(jnp.array([10, 20])).tolist() == [6, 3]
