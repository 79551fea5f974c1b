"""An environment that was given alone takes another's label only if it is clearly that one."""

import jax.numpy as jnp
import pytest
from helpers import Stay, pretend

import jaxrot
from jaxrot import Env
from jaxrot.noise import Gaussian

SLOW, FAST, LOUD = Env(1e-4), Env(1e-2), Env(1e-2, noise=Gaussian(2))
SPEEDS = {"slow": SLOW, "fast": FAST}


def level(mean):
    """Environments that only their code tells apart."""

    class Level(jaxrot.reservoirs.Reservoir):
        def quantile(self, u):
            return jnp.full_like(u, mean)

    return Env(reservoir=Level())


def sweep(options, **more):
    return pretend(Stay(), horizon=100, **options | more)


CASES = {  # the sweep with labels, the one with none, and the label that it must get
    "its equal": ({"env": SPEEDS}, {"env": FAST}, "fast"),
    "its rho from rho=": ({"env": SPEEDS}, {"rho": 1e-2}, "fast"),
    "a third rho": ({"env": SPEEDS}, {"env": Env(0.5)}, "default"),
    "both values of rho": ({"env": SPEEDS}, {"rho": [1e-4, 1e-2]}, "default"),
    "the only one has another rho": ({"env": {"slow": SLOW}}, {"env": FAST}, "default"),
    "the only one has its own rho": ({"env": {"still": Env()}}, {"rho": 1e-2}, "default"),
    "two equals": ({"env": {"a": FAST, "b": FAST}}, {"env": FAST}, "default"),
    "its equal at another rho": ({"env": {"loud": LOUD}}, {"env": LOUD, "rho": 0.5}, "loud"),
    "rho is the sweep's": ({"env": {"plain": Env()}, "rho": 0.1}, {"rho": 0.5}, "plain"),
    "its code": (
        {"env": {"low": level(0.25), "high": level(0.5)}, "rho": 0.1},
        {"env": level(0.5), "rho": 0.1},
        "high",
    ),
}


@pytest.mark.parametrize("way", ["join", "saved first", "saved second"])
@pytest.mark.parametrize("case", CASES)
def test_the_label(case, way, tmp_path):
    labelled, lone, expected = CASES[case]
    sweeps = [(labelled, range(2)), (lone, range(2, 3))]
    if way == "join":
        results = jaxrot.join([sweep(options, seeds=seeds) for options, seeds in sweeps])
    else:
        for options, seeds in sweeps if way == "saved second" else reversed(sweeps):
            sweep(options, seeds=seeds, out=tmp_path)
        results = jaxrot.load(tmp_path)
    assert set(results.runs["env"][results.runs["seed"] == 2]) == {expected}


@pytest.mark.parametrize("envs", [SPEEDS, [SLOW, FAST], SPEEDS | {"loud": LOUD}])
def test_a_rho_that_overrides_the_only_difference_is_refused(envs):
    with pytest.raises(ValueError, match=r"rho= replaces .* differ in nothing else"):
        jaxrot.sweep(Stay(), env=envs, rho="1/T", horizon=100, seeds=4)


def test_a_rho_for_environments_that_differ_otherwise_is_not():
    results = sweep({"env": {"slow": SLOW, "loud": LOUD}, "rho": 0.5})
    assert results.summary()["rho"].tolist() == [0.5, 0.5]
