"""A measure's `change`, against the means of a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Restless, Stay, quick_for

import jaxrot
from jaxrot import Env, cli
from jaxrot.cli.choices import MEASURES
from jaxrot.noise import Bernoulli
from jaxrot.rotting import Adaptive, Budget, Ceiling, Constant, Random

KEY, HORIZON = jax.random.key(3), 60
SPENT = {name: MEASURES[name] for name in ("rotted", "changes")}


class Tide(Adaptive):
    """Twelve rises and twelve falls in turn, which is more than a mean has room for."""

    def step(self, memory, pull):
        return None, jnp.where((pull.t - 1) // 12 % 2 == 0, -1.0, 1.0)


class TwoInTurn(Stay):
    def slots(self, horizon):
        return 2

    def select(self, state, t):
        return jaxrot.Action(slot=t % 2, fresh=t <= 2)


ENVIRONMENTS = {
    "both ends": Env(0.23, Tide(), noise=Bernoulli()),
    "a rise alone stops": Env(0.23, Tide()),
    "constant": Env(0.07),
    "constant to 0": Env(0.07, noise=Bernoulli()),
    "random to 0": Env(0.2, Random(), noise=Bernoulli()),
    "a total": Env(0.07, Budget(Constant(), total=0.5)),
    "a total of rises": Env(0.23, Budget(Tide(), total=3), noise=Bernoulli()),
    "a ceiling": Env(1, Budget(Ceiling(0.01), changes=1)),
}


def change_at_each_step(policy, env):
    def only(t):
        measures = {"it": lambda step: jnp.where(step.t == t, step.change, 0)}
        return jaxrot.simulate(KEY, policy, env, HORIZON, measures=measures).measures["it"]

    return np.asarray(jax.vmap(only)(np.arange(1, HORIZON + 1)))


@pytest.mark.parametrize("form", quick_for("", among=["", "accelerator"]))
@pytest.mark.parametrize("name", quick_for("both ends", among=ENVIRONMENTS))
def test_it_is_the_arms_next_mean_less_this_one(name, form, monkeypatch):
    monkeypatch.setenv("JAXROT_FORM", form)
    env = ENVIRONMENTS[name]
    means = np.asarray(jaxrot.trace(KEY, TwoInTurn(), env, HORIZON + 2).mean, float)
    expected, found = means[2:] - means[:-2], change_at_each_step(TwoInTurn(), env)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(found != 0, expected != 0)
    if name == "both ends":
        for end in 0, 1:
            stops = expected[(means[2:] == end) & (means[:-2] != end)]
            assert len(stops) > 1
            assert abs(stops).max() < env.rho
            assert (means[2:] == end).sum() > len(stops)  # and it stays there


def test_a_change_below_the_last_bit_of_a_mean_counts():
    run = jaxrot.simulate(KEY, Stay(), Env(1e-12), 1000, measures=SPENT)
    assert run.measures["rotted"] == pytest.approx(1e-9, rel=1e-6)
    assert run.measures["changes"] == 1000
    assert jaxrot.simulate(KEY, Stay(), Env(0.0), 1000, measures=SPENT).measures["changes"] == 0


@pytest.mark.end_to_end
def test_an_empty_slot_has_none():
    run = jaxrot.simulate(KEY, Stay(fill=0), Env(0.1), 5, measures=SPENT)
    assert np.isnan(run.measures["rotted"])


@pytest.mark.end_to_end
def test_the_command_line_shows_what_a_budget_spent(tmp_path):
    rule = "budget(rotting=constant, total=2.6)"
    words = ["sweep", "-q", "--policy", f"helpers:{Restless.__name__}", "--rotting", rule]
    words += (
        f"--rho 0.25 --horizon 8 100 --seeds 2 --measure rotted changes --out {tmp_path}".split()
    )
    assert cli.main(words) == 0
    runs = jaxrot.load(tmp_path).runs
    assert runs["rotted"] == pytest.approx([2, 2, 2.6, 2.6], rel=1e-6)
    assert runs["changes"].tolist() == [8, 8, 11, 11]
