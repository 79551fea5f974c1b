"""Name the rotting, reservoir or noise that the user wrote, and warn if it is impure."""

from collections.abc import Sequence

from jaxrot.provenance import fingerprints
from jaxrot.provenance.authors import has_user_code
from jaxrot.provenance.fingerprints import Fingerprint
from jaxrot.rules import Parts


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
