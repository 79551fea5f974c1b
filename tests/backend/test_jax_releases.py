"""JAX's internals stay in one file, and jaxrot works on when an optional one goes."""

import re

import pytest
from helpers import ROOT, python

import jaxrot

INTERNALS = re.compile(
    r"jaxlib\.|jax\.config\b|jax\.(core|extend|interpreters|experimental|_src)\b"
    r"|jax\.\w+\.value\b|\.(jaxpr|eqns|invars|outvars|consts|aval|out_avals)\b"
)


def test_one_file_looks_inside_jax():
    files = (ROOT / "jaxrot").rglob("*.py")
    found = {path.name for path in files if INTERNALS.search(path.read_text("utf-8"))}
    assert found == {"jax_releases.py"}


REMOVALS = {
    "xla_metadata": "sys.modules['jax.experimental.xla_metadata'] = None",
    "threefry_partitionable": (
        "del jax.threefry_partitionable, type(jax.config).jax_threefry_partitionable"
    ),
}
SCRIPT = """
import sys, chex, jax
{removal}
import jaxrot
from jaxrot.backend import jax_releases
jax_releases._JAXLIB = 0, 10  # a release that asks for xla_metadata

class Coin(jaxrot.AlwaysFresh):
    def init(self, key, problem):
        jax.random.fold_in(key, 1)

def regret(rho):
    return jaxrot.simulate(jax.random.key(0), Coin(), jaxrot.Env(rho), 9).regret

print(jaxrot.sweep(Coin(), rho=0, horizon=9, seeds=1).runs["regret"][0])
print(jax.eval_shape(lambda: jax.jvp(regret, (0.1,), (1.0,))[1]).dtype)
"""


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", REMOVALS)
def test_losing_something_optional_breaks_nothing(name):
    usual = jaxrot.sweep(jaxrot.AlwaysFresh(), rho=0, horizon=9, seeds=1).runs["regret"][0]
    assert python("-c", SCRIPT.format(removal=REMOVALS[name])).split() == [str(usual), "float32"]
