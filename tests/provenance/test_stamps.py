"""A stamp sees every edit that can change a number, and equals no other where it cannot see."""

import functools
import gc
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness.contestants import POLICIES as CONTESTANTS
from helpers import ENVIRONMENTS, POLICIES, Stay, pretend
from jax.extend.core import Jaxpr

import jaxrot
from jaxrot import stamps
from jaxrot.engine.stamping import Stamper

KEY, ENV = jax.random.key(0), jaxrot.Env(0.01)
LEVELS = np.float32([1, 2])


def stamp(function):
    return stamps.stamp(function, stamps.scalar(float), whose="It", instead="")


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
COMING_DEFAULTS = (
    "jax_remat3",
    "jax_custom_jvp3",
    "jax_custom_vjp3",
)  # jax_scan3 loses loops in any jit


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
    first, again, edited = (stamp(functools.partial(EDITS[kind], e)) for e in (0, 0, 1))
    assert first == again != edited


def test_an_argument_that_takes_the_place_of_another_changes_it():
    numbers, words = [stamps.scalar(float)] * 2, {"whose": "It", "instead": ""}
    first, second = (stamps.stamp(lambda *x, i=i: -x[i], *numbers, **words) for i in (0, 1))
    assert first != second


@pytest.mark.parametrize("name", [name for name in POLICIES if "." not in name])
def test_a_built_in_policy_has_none_and_its_subclass_can_be_exported(name):
    """Otherwise every resumed sweep would play all its saved runs again."""
    assert Stamper().policy(POLICIES[name], 100) == ""
    of_subclass = Stamper().policy(type("Mine", (type(POLICIES[name]),), {})(), 100)
    assert of_subclass
    assert stamps.is_unique(of_subclass) == (name == "optimal_stopping")  # it has a callback


@pytest.mark.parametrize("env", ENVIRONMENTS.values(), ids=ENVIRONMENTS)
def test_so_can_any_built_in_part(env):
    assert Stamper().environment(env) == ""
    own = type("Mine", (jaxrot.Env,), {})(**vars(env))
    assert Stamper().environment(own) == Stamper().environment(own) != ""


def test_a_parts_arguments_and_range_are_told_apart():
    class Late(jaxrot.rotting.Rotting):
        def share(self, pull):
            return getattr(pull, field) > 5

    class Floored(jaxrot.noise.Gaussian):
        mean_range = None

    env, found = jaxrot.Env(0.1, Late(), noise=Floored()), set()
    for field, Floored.mean_range in ("t", None), ("n", None), ("n", (0.0, 1.0)):  # noqa: B007
        found.add(Stamper().environment(env))
    assert len(found) == 3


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


def twice(body, x):
    return jax.lax.scan(body, x, length=2)[0]


KEPT_BY_JAX = {
    "init": lambda helper: helper,
    "jit": jax.jit,
    "jit of vmap": lambda helper: jax.jit(jax.vmap(helper, None, None, axis_size=1)),
    "inline jit": lambda helper: jax.jit(helper, inline=True),
    "piecewise": lambda helper: lambda x: jnp.piecewise(x, [x > 0], [helper, 0.0]),
    "cond": lambda helper: lambda x: jax.lax.cond(x > 0, helper, helper, x),
    "checkpoint": jax.checkpoint,
    "scan": lambda helper: functools.partial(twice, lambda x, _: (helper(x), None)),
}


@pytest.mark.parametrize("kind", KEPT_BY_JAX)
def test_one_call_sees_through_what_jax_has_kept(kind, defaults):
    wrapped = KEPT_BY_JAX[kind](lambda x: x * factor)

    class Scaled(Stay):
        def init(self, key, problem):
            return wrapped(problem.rho)

    found = []
    for factor in 2.0, 2.0, 3.0, 2.0:  # noqa: B007
        found.append(Stamper().policy(Scaled(), 9))
    assert found[0] == found[1] == found[3] != found[2]


def test_a_long_loop_in_init_is_not_unrolled():
    class Tabled(Stay):
        def init(self, key, problem):
            return jax.lax.fori_loop(0, 1000, lambda i, x: turns.append(i) or x + 1, 0.0)

    turns = []
    assert not stamps.is_unique(Stamper().policy(Tabled(), 9))
    assert len(turns) < 10


@pytest.mark.end_to_end
@pytest.mark.parametrize("cls", [type(CONTESTANTS["cusum"]), type("Mine", (jaxrot.UCBTP,), {})])
def test_a_tuning_loop_keeps_no_program(cls):
    def programs_after_a_loop():
        for factor in 1, 2, 3:
            arms(jax.tree.map(lambda x, factor=factor: factor * x, cls()))
        gc.collect()
        return sum(type(x) is Jaxpr for x in gc.get_objects())

    assert programs_after_a_loop() >= programs_after_a_loop()


@pytest.mark.end_to_end
def test_a_change_of_slots_alone_is_followed():
    class Second(jaxrot.AlwaysFresh):
        def slots(self, horizon):
            return count

        def select(self, state, t):
            return jaxrot.Action(slot=1, fresh=True)

    for count in 2, 1:
        assert np.isnan(jaxrot.simulate(KEY, Second(), ENV, 1).regret) == (count == 1)


class TestWhatCannotBeExported:
    def test_gets_its_present_callback_at_each_call(self):
        class Logging(Stay):
            def init(self, key, problem):
                jax.debug.callback(functools.partial(logs[-1].append, 1))
                return super().init(key, problem)

        logs = []
        for _ in range(2):
            logs.append([])
            arms(Logging())
            jax.effects_barrier()
        assert logs == [[1], [1]]

    def test_joins_only_itself_or_on_trust(self):
        measures = {"loud": lambda step: jax.debug.print("") or step.t}
        first, second = (pretend(Stay(), rho=0, horizon=9, measures=measures) for _ in range(2))
        assert jaxrot.join([first, first]).missing == 0
        assert jaxrot.join([first, second], trust=True).missing == 0
        with pytest.raises(ValueError, match="stamp of measure loud"):
            jaxrot.join([first, second])

    @pytest.mark.parametrize("transform", [jax.jit, jax.grad])
    @pytest.mark.parametrize("used", [0, 1, 2])
    def test_includes_a_traced_value_whichever_arguments_are_used(self, transform, used):
        def outer(factor):
            def scaled(*args):
                return factor * args[used]

            found.append(stamps.stamp(scaled, *[stamps.scalar(float)] * 3, whose="", instead=""))
            return factor

        found = []
        transform(outer)(2.0)
        assert list(map(stamps.is_unique, found)) == [True]

    def test_includes_a_value_from_the_users_own_trace(self):
        def arms_drawn(period):
            policy = Every({"period": lambda: period})
            return jaxrot.simulate(KEY, policy, ENV, 60).arms_drawn

        assert jax.vmap(arms_drawn)(jnp.array([10, 20])).tolist() == [6, 3]
