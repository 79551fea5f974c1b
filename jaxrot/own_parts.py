"""An environment's rotting, reservoir or noise may be the user's own. Follow and check its code."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrot.backend.jax_releases import is_traced
from jaxrot.backend.memo import Memo
from jaxrot.parameters.pytrees import user_classes, with_array_leaves
from jaxrot.provenance import fingerprints
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.fingerprints import Fingerprint, Snapshot
from jaxrot.reservoirs import Reservoir
from jaxrot.rotting import Pull
from jaxrot.rules import Parts

_ROUNDING = 1e-6
_PROBES = np.linspace(2**-24, 1 - 2**-24, 4097)  # out to the furthest draws
_extremes = Memo(size=256)


def names(env: Parts) -> str:
    """Of the parts that have the user's code."""
    parts = env.rotting, env.reservoir, env.noise
    return ", ".join(part.name for part in parts if has_user_code(part))


def _all_that_the_rules_ask(env: Parts, pull: Pull, u: Array, normal: Array, uniform: Array) -> Any:
    """This is far quicker to trace than a whole step of the game."""
    return (
        env.rotting.share(pull),
        env.reservoir.quantile(u),
        env.reservoir.best(),
        env.noise.reward(pull.mean, normal, uniform),
        env.noise.mean_range,
    )


def fingerprint(env: Any, snapshot: Snapshot) -> Fingerprint:
    """Of all three parts of an `Env`."""
    count, number = fingerprints.scalar(jnp.int32), fingerprints.scalar(float)
    pull = Pull(t=count, n=count, mean=number, chance=number)
    return snapshot.fingerprint(_all_that_the_rules_ask, env, pull, number, number, number)


def fingerprints_for_one_call(env: Any) -> Sequence[Fingerprint]:
    """As `fingerprints.for_one_call`."""
    return fingerprints.for_one_call(env, lambda snapshot: [fingerprint(env, snapshot)])


def impurity_warnings(env: Parts, code: Sequence[Fingerprint]) -> list[str]:
    """One, if a part takes numbers from outside JAX. `code` has the environment's fingerprints."""
    if not any(each.impure for each in code):
        return []
    instead = "use the draws that a part is given: pull.chance, u, or normal and uniform"
    return [fingerprints.impurity_warning(f"The environment ({names(env)})", instead)]


def best_mean_warnings(reservoir: Reservoir, code: Sequence[Fingerprint]) -> list[str]:
    """One, if the reservoir has means above its `best()`."""
    if not user_classes(reservoir):
        return []
    reservoir = with_array_leaves(reservoir)
    leaves, structure = jax.tree.flatten(reservoir)
    if any(map(is_traced, leaves)):
        return []

    def probe() -> tuple[float, float]:
        with jax.ensure_compile_time_eval(), fingerprints.reusing_only(*code):
            arrays = jax.tree.map(jnp.asarray, reservoir)
            means = jax.vmap(arrays.quantile)(jnp.asarray(_PROBES, float))
            return float(np.max(np.asarray(means))), float(arrays.best())

    key = *(each.cache_key for each in code), structure, *(leaf.tobytes() for leaf in leaves)
    try:
        highest, best = _extremes.get(key, probe) if code else probe()
    except Exception:  # it may refuse `vmap`; the run itself will show any other fault
        return []
    if not highest > best + _ROUNDING * max(1, abs(best)):
        return []
    return [
        f"{type(reservoir).__name__} has means up to {highest:.6g}, above its best() of "
        f"{best:.6g}, so regret is too low and can be negative: define best()"
    ]


def all_warnings(env: Parts, code: Sequence[Fingerprint]) -> list[str]:
    """Those of both checks."""
    return best_mean_warnings(env.reservoir, code) + impurity_warnings(env, code)
