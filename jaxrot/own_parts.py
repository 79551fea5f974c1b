"""Check a rotting, reservoir or noise that the user wrote."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrot.backend.jax_releases import is_traced
from jaxrot.backend.memo import Memo
from jaxrot.parameters.pytrees import with_array_leaves
from jaxrot.provenance import fingerprints
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.fingerprints import Fingerprint
from jaxrot.reservoirs import Reservoir
from jaxrot.rules import Parts

_ROUNDING = 1e-6
_PROBES = np.linspace(2**-24, 1 - 2**-24, 4097)  # out to the furthest draws
_extremes = Memo(size=256)


def user_part_names(env: Parts) -> str:
    """Return the names of the parts that the user wrote, such as "seasonal, coin"."""
    parts = env.rotting, env.reservoir, env.noise
    return ", ".join(part.name for part in parts if has_user_code(part))


def impurity_warnings(env: Parts, code: Sequence[Fingerprint]) -> list[str]:
    """Return a warning if the environment with these fingerprints draws from outside JAX."""
    if not any(each.impure for each in code):
        return []
    instead = "use the draws that a part is given: pull.chance, u, or normal and uniform"
    return [fingerprints.impurity_warning(f"The environment ({user_part_names(env)})", instead)]


def best_mean_warnings(reservoir: Reservoir, code: Sequence[Fingerprint]) -> list[str]:
    """Return a warning if the reservoir has means above its `best()`."""
    if not has_user_code(reservoir):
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
    """Return the warnings about an environment's best mean and about its impurity."""
    return best_mean_warnings(env.reservoir, code) + impurity_warnings(env, code)
