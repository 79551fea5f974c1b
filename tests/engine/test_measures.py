"""What a measure is given, how it is added up, and what is said of a faulty one."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import POLICIES, Restless, Stay, assert_same_runs

import jaxrot
from jaxrot.cli.choices import MEASURES

KEY, ENV, HORIZON = jax.random.key(3), jaxrot.Env(0.01), 331
FIELDS, LONGER = jaxrot.Step._fields, pytest.mark.end_to_end


class Hopping(Stay):
    """Returns to old arms, stays with some, and replaces others in the slot that it is at."""

    count: int = jaxrot.static(default=3)

    def slots(self, horizon):
        return self.count

    def select(self, state, t):
        place = (t - 1) // 2 % 5
        slot = (place + 1) * 71 % self.count
        return jaxrot.Action(slot=slot, fresh=((t <= 10) & (t % 2 == 1)) | (t % 7 == 0))


def fields_by_trace(policy):
    """Each field at each step."""
    steps = jax.device_get(jaxrot.trace(KEY, policy, ENV, HORIZON))
    t = np.arange(1, HORIZON + 1)
    n = np.array([(steps.arm[:now] == steps.arm[now - 1]).sum() for now in t])
    return {
        "t": t,
        "horizon": np.full(HORIZON, HORIZON),
        "slot": policy.select(None, t).slot if isinstance(policy, Hopping) else 0 * t,
        "fresh": n == 1,
        "n": n,
        "mean": steps.mean,
        "reward": steps.reward,
        "regret": 1 - steps.mean,
        "switched": np.diff(steps.arm, prepend=0) != 0,
        "change": np.full(HORIZON, -ENV.rho),
    }


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("form", "policy"),
    [
        ("", jaxrot.UCBTP(confidence=1)),
        ("", Hopping()),
        ("accelerator", Hopping()),
        ("accelerator", jaxrot.UCBTP(confidence=1)),
        ("accelerator", Hopping(count=300)),  # in a packed table
    ],
)
def test_each_field_is_as_in_the_trace_at_every_step(form, policy, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)

    def only(field, t):
        measures = {"it": lambda step: jnp.where(step.t == t, jnp.array(step, float)[field], 0)}
        return jaxrot.simulate(KEY, policy, ENV, HORIZON, measures=measures).measures["it"]

    fields, steps = np.mgrid[: len(FIELDS), 1:385]  # to the end of the last chunk
    found = jax.vmap(only)(fields.ravel(), steps.ravel()).reshape(fields.shape)
    expected = fields_by_trace(policy)
    assert 0 < expected["switched"].sum() < HORIZON - 1
    for name, values in zip(FIELDS, np.asarray(found), strict=True):
        in_run, beyond = np.split(values, [HORIZON])
        np.testing.assert_allclose(in_run, expected[name], rtol=0, atol=1e-6, err_msg=name)
        assert not beyond.any()


@pytest.mark.parametrize("form", ["", pytest.param("accelerator", marks=LONGER)])
def test_a_sweep_has_the_sums_of_simulate_and_the_runs_that_it_has_without(form, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)
    measures = MEASURES | {"average": lambda step: step.reward * step.mean / step.horizon}
    options = {"rho": [0.01, 0.1], "horizon": HORIZON, "seeds": 40, "key": KEY}
    results = jaxrot.sweep(jaxrot.UCBTP(), measures=measures, **options)
    run = jaxrot.simulate(
        jax.random.fold_in(KEY, 7), jaxrot.UCBTP(), jaxrot.Env(0.1), HORIZON, measures=measures
    )
    for name in measures:
        np.testing.assert_array_equal(results.curves(name)[1][47], run.measure_curves[name])
        assert results.runs[name][47] == run.measures[name]
    plain = jaxrot.sweep(jaxrot.UCBTP(), **options)
    assert list(results.runs) == [*plain.runs, *measures]
    np.testing.assert_array_equal(results.curves()[1], plain.curves()[1])
    np.testing.assert_array_equal(results.runs["switches"], plain.runs["arms_drawn"] - 1)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["", "accelerator"])
@pytest.mark.parametrize("name", POLICIES)
def test_every_policys_switches_and_pulls(name, form, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)
    measures = {"switched": lambda step: step.switched, "n": lambda step: step.n}
    run = jaxrot.simulate(KEY, POLICIES[name], ENV, HORIZON, measures=measures)
    expected = fields_by_trace(POLICIES[name])
    for field, curve in run.measure_curves.items():
        np.testing.assert_array_equal(curve, expected[field].cumsum()[run.times - 1])


def test_sums_are_as_accurate_as_the_regret():
    measures = {
        "again": operator.attrgetter("regret"),
        "one": lambda step: True,
        "whole": lambda step: 1 / step.horizon,
    }
    run = jaxrot.simulate(KEY, Stay(), jaxrot.Env(1e-9), 2 * 10**7, measures=measures)
    np.testing.assert_array_equal(run.measure_curves["again"], run.curve)
    assert run.measures["one"] == 2 * 10**7  # a plain sum would stop at 2²⁴
    assert run.measures["whole"] == pytest.approx(1, rel=1e-6)


def test_x64_mode_has_all_its_digits():
    with jax.enable_x64():
        measures = {"whole": lambda step: 1 / step.horizon}
        run = jaxrot.simulate(KEY, Stay(), ENV, 30, measures=measures)
        assert float(run.measures["whole"]) == pytest.approx(1, rel=1e-14)


@pytest.mark.parametrize("measures", [None, {}])
def test_without_measures_a_run_has_four_fields(measures):
    run = jaxrot.simulate(KEY, Stay(), ENV, 9, measures=measures)
    assert (type(run), len(run)) == (jaxrot.Run, 4)


def test_it_has_derivatives_under_jit():
    def paid(rho):
        measures = {"paid": lambda step: step.reward}
        return jaxrot.simulate(KEY, Stay(), jaxrot.Env(rho), 10, measures=measures).measures["paid"]

    assert jax.jit(jax.jacfwd(paid))(0.01) == -45


@pytest.mark.end_to_end
def test_only_an_edit_is_compiled_again(compilations):
    def total():
        measures = {"late": lambda step: step.t > late}
        results = jaxrot.sweep(Stay(), rho=0, horizon=9, seeds=1, measures=measures)
        run = jaxrot.simulate(KEY, Stay(), ENV, 9, measures=measures)
        return results.runs["late"].item(), run.measures["late"].item()

    late = 2
    assert total() == (7, 7)
    compilations.clear()
    assert (total(), compilations) == ((7, 7), [])
    late = 5
    assert total() == (4, 4)


@pytest.mark.end_to_end
def test_with_jit_disabled_a_sweep_is_the_same():
    options = {"rho": 0.125, "horizon": 5, "seeds": 1, "measures": MEASURES}
    with jax.disable_jit():
        eager = jaxrot.sweep(Restless(period=2), **options)
    assert_same_runs(eager, jaxrot.sweep(Restless(period=2), **options))


CALLS = {
    "simulate": lambda measures: jaxrot.simulate(KEY, Stay(), ENV, 9, measures=measures),
    "sweep": lambda measures: jaxrot.sweep(Stay(), rho=0, horizon=9, seeds=1, measures=measures),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"mine": lambda step: jnp.ones(2)}, r"measure 'mine' must be one .* shape \(2,\)"),
        ({"mine": lambda step: (step.t, step.n)}, "measure 'mine' must be one"),
        ({"mine": lambda step: 1j * step.t}, "measure 'mine' must be one real number"),
        ({"mine": lambda step: None}, "measure 'mine' must be a number .* None"),
        ({"mine": lambda step: "3"}, "measure 'mine' must be a number"),
        ({"mine": lambda step: 1 if step.fresh else 0}, "measure 'mine' .* if.*jnp.where"),
        ({"mine": lambda step: np.sqrt(step.t)}, "measure 'mine' .* jax.numpy"),
        ({"mine": lambda step: step.arm}, "measure 'mine' raised AttributeError.*arm"),
        ({"mine": lambda: 1}, "measure 'mine' raised TypeError"),
        ({"mine": 1}, "measure 'mine' must be a function"),
        *(({name: abs}, f"measure '{name}' .* column") for name in ("regret", "env", "seed")),
        ({"": abs}, "measures .*one line"),
        ([abs], "dictionary"),
    ],
)
def test_a_fault_is_named(call, measures, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CALLS[call](measures)


@pytest.mark.parametrize("call", CALLS)
def test_numpys_random_numbers_are_refused(call):
    with pytest.raises(ValueError, match=r"'mine' .*outside JAX"):
        CALLS[call]({"mine": lambda step: np.random.default_rng().random()})


@pytest.mark.end_to_end
def test_a_nan_is_named():
    measures = {"fine": lambda step: step.t, "root": lambda step: jnp.sqrt(5.0 - step.t)}
    with pytest.warns(UserWarning, match=r"'root' .*finite.*'stay'"):
        CALLS["sweep"](measures)
    with jax.debug_nans(), pytest.raises(FloatingPointError, match="measure 'root' is NaN"):
        CALLS["simulate"](measures)
