"""A recipe is all that decides a cell's runs, and here two of them are compared.

Runs belong together if `differences` and `other_stamps` find nothing. Resuming, joining and a
worker all ask these two, and differ only in what they do about another stamp.
"""

import functools
import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from jaxrot.provenance.descriptions import Description, digest, is_of_a_part, up_to_date
from jaxrot.version import VERSION

Role = Literal["environment", "policy"]
ROLES: tuple[Role, ...] = "environment", "policy"


class Source(NamedTuple):
    """jaxrot's version, and a hash of its files: a clone that was edited keeps its version."""

    version: str = ""
    hash: str = ""


# They are read on import, because they may change under a running process.
_FILES = Path(__file__).parents[1].rglob("[!.]*.py")
SOURCE = Source(version=VERSION, hash=digest(sorted(path.read_text("utf-8") for path in _FILES)))


class Ingredient(NamedTuple):
    """A cell's environment or policy.

    Attributes:
        description: as JSON text, so that a recipe can be hashed.
        revision: of its built-in code.
        stamp: of the user's code in it, if there is any.
        leaves: beside a stamp, a hash of its arrays. A description omits a network's weights.
            Formats 1 to 4 have none.
        outline: beside a stamp, as JSON text: what `labels.outline` gives. It decides no run, but
            tells which cells form a line of a plot.
    """

    description: str = "null"
    revision: int = 1
    stamp: str = ""
    leaves: str = ""
    outline: str = ""


class Recipe(NamedTuple):
    """All that decides one cell's runs, but for its horizon and rho."""

    key: tuple[Any, ...]
    dtype: str
    environment: Ingredient = Ingredient()
    policy: Ingredient = Ingredient()
    measures: tuple[tuple[str, str], ...] = ()  # each one's name and stamp
    source: Source = Source()

    def description(self, role: Role) -> Description:
        """Return the description of the environment's parts, or of the policy."""
        return json.loads(getattr(self, role).description)

    def parameters(self, role: Role) -> Description:
        """Return the environment's parts, or the policy's parameters."""
        return self.description(role)["parameters"] if role == "policy" else self.description(role)

    def outline(self, role: Role) -> Description:
        """Return the outline of the environment or the policy. It is empty if there is none."""
        return json.loads(getattr(self, role).outline or "{}")

    @property
    def measure_names(self) -> tuple[str, ...]:
        return tuple(name for name, _stamp in self.measures)

    @property
    def stamps(self) -> dict[str, str]:
        """Each stamp, by the subject that a message names."""
        of_roles: dict[str, str] = {role: getattr(self, role).stamp for role in ROLES}
        return of_roles | {f"measure {name}": stamp for name, stamp in self.measures}

    def worded_as(self, other: Self) -> Self:
        """Return the recipe with the descriptions of another, and its order of the measures."""
        stamp_of = dict(self.measures)
        return self._replace(
            environment=self.environment._replace(description=other.environment.description),
            policy=self.policy._replace(description=other.policy.description),
            measures=tuple((name, stamp_of[name]) for name in other.measure_names),
        )


def other_revisions(there: Recipe, here: Recipe) -> list[str]:
    """List the roles whose built-in code is of another revision."""
    return [x for x in ROLES if getattr(there, x).revision != getattr(here, x).revision]


def other_stamps(there: Recipe, here: Recipe, trust: bool) -> list[str]:
    """List what has another stamp in two recipes. With `trust`, only a revision counts."""
    if revised := other_revisions(there, here):
        return revised
    found = [subject for subject, stamp in here.stamps.items() if there.stamps[subject] != stamp]
    for role in ROLES:
        leaves = getattr(there, role).leaves, getattr(here, role).leaves
        if role not in found and all(leaves) and leaves[0] != leaves[1]:
            found.append(role)
    if there.source.version == here.source.version and there.source.hash != here.source.hash:
        found.append("jaxrot's source")
    return [] if trust else found


def way_round(there: Recipe, here: Recipe) -> str:
    """Tell the user whether trust would set two recipes' other stamps aside."""
    if other_revisions(there, here):
        return "Those numbers have been corrected, as the changelog says, so trust does not help"
    return "If the code is the same, say so with trust=True (--trust)"


class Difference(NamedTuple):
    """One value that two recipes do not share."""

    subject: str  # "key", "dtype", a role or a measure
    path: str  # within the subject, such as ".noise.scale"
    there: str
    here: str


@functools.lru_cache(256)  # most cells of a sweep share their recipes with others
def differences(there: Recipe, here: Recipe) -> tuple[Difference, ...]:
    """Find where two recipes differ in the key, the dtype, the measures' names or a parameter."""
    found = [*_walk("key", "", there.key, here.key), *_walk("dtype", "", there.dtype, here.dtype)]
    for name in sorted(set(there.measure_names) ^ set(here.measure_names)):
        sides = ("absent", "present") if name in here.measure_names else ("present", "absent")
        found.append(Difference(f"measure {name}", "", *sides))
    for role in ROLES:
        found += _walk(role, "", there.description(role), here.description(role))
    return tuple(found)


def _walk(subject: str, path: str, there: Any, here: Any) -> Iterator[Difference]:
    """Walk two descriptions side by side, down to the values that differ."""
    if _text(there) == _text(here):
        return  # as nearly always, and it is slow to bring a description up to date
    there, here = up_to_date(there), up_to_date(here)
    if (pairs := _side_by_side(there, here)) is not None:
        for step, pair in pairs.items():
            yield from _walk(subject, path + step, *pair)
    elif _text(there) != _text(here):
        yield Difference(subject=subject, path=path, there=_short(there), here=_short(here))


def _side_by_side(there: Any, here: Any) -> dict[str, tuple[Any, Any]] | None:
    """Pair what two descriptions hold, by its step in a path. None if each is one value."""
    if is_of_a_part(there) and is_of_a_part(here):
        if there["name"] != here["name"]:
            return {"": (there["name"], here["name"])}
        theirs, ours = there["parameters"], here["parameters"]
        names = list(theirs | ours)
        if "defaults" in here:
            # The class at hand may have lost a parameter, or gained one that has its default. Its
            # code then decides.
            names = [name for name in ours if name in theirs or name not in here["defaults"]]
        return {f".{name}": (theirs.get(name), ours.get(name)) for name in names}
    if type(there) is not type(here):
        return None
    if isinstance(here, dict) and there.keys() == here.keys() and "hash" not in here:
        return {f".{name}": (there[name], here[name]) for name in here}
    is_nested_list = isinstance(here, list) and any(isinstance(x, dict | list) for x in here)
    if is_nested_list and len(there) == len(here):
        return {f"[{i}]": pair for i, pair in enumerate(zip(there, here, strict=True))}
    return None


def _text(description: Any) -> str:
    """Spell a description out, for comparing: in Python, True == 1."""
    return json.dumps(description, sort_keys=True)


def _short(description: Any) -> str:
    return textwrap.shorten(_text(description)[:200], 60, placeholder=" ...")
