"""A recipe is all that decides a cell's runs. `compare` says whether two give the same runs.

Resuming, joining, loading a tile and accepting a worker's tile all ask `compare`, and differ only
in what they do with its answer.
"""

import functools
import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import jax

from jaxrot.parameters.pytrees import PytreeDataclass, with_array_leaves
from jaxrot.provenance.descriptions import (
    Description,
    array_digest,
    digest,
    is_of_a_part,
    up_to_date,
)
from jaxrot.provenance.fingerprints import Fingerprint

Ingredient = Literal["environment", "policy"]
INGREDIENTS: tuple[Ingredient, ...] = "environment", "policy"

Cause = Literal[
    "another release",  # of jaxrot or JAX, under which equal code may hash apart
    "no hashes",  # neither side recorded any
    "another back end",  # the code may differ, and so may the rounding that would show it
    "unreadable",  # the hashes agree, but lack a part of the program
    "callback",  # the hashes agree, but not all data is in the program
]

# A hash of jaxrot's source, since an edited copy still has its release's number. It is read on
# import, because the files may change under a running process.
_PACKAGE = digest(
    sorted(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("[!.]*.py"))
)


def present_release() -> str:
    """Hash the jaxrot and the JAX of this process."""
    return digest([_PACKAGE, jax.__version__])


def hash_of(part: PytreeDataclass, fingerprints: Sequence[Fingerprint]) -> str:
    """Hash a policy's or an environment's fingerprints with its traced parameters."""
    parameters = jax.tree.leaves(with_array_leaves(part))
    return digest([*(each.hash for each in fingerprints), *map(array_digest, parameters)])


def measure_subject(name: str) -> str:
    """Return what a `Verdict`, and so a message, calls a measure."""
    return f"measure {name}"


class Code(NamedTuple):
    """The hashes of the code behind a run. A directory calls their text a definition."""

    release: str
    environment: str
    policy: str
    measures: tuple[str, ...] = ()  # in the order of their sorted names

    def __str__(self) -> str:
        hashes = self.release, self.environment, self.policy, *self.measures
        return "-".join(hashes) if self.release else ""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a definition. An empty one has three empty hashes, which match no others."""
        release, environment, policy, *rest = text.split("-") if text else ("", "", "")
        return cls(release=release, environment=environment, policy=policy, measures=tuple(rest))


class Recipe(NamedTuple):
    """All that decides one cell's runs, but for its horizon and rho. What is empty is not compared.

    Attributes:
        key: its two words. None if results that were pickled long ago do not record it.
        environment: the description of its parts, as JSON text, so that a recipe can be hashed.
        policy: its description, as JSON text.
        code: each version that is known to give the runs, the latest last.
        backend: what ran them, or would.
        blind_spot: why its hashes cannot vouch for the code. Only code at hand can show that.
        measures: their names. Like the key and the dtype, they are always compared.
    """

    key: tuple[int, ...] | None
    dtype: str
    environment: str = ""
    policy: str = ""
    code: tuple[Code, ...] = ()
    backend: str = ""
    blind_spot: Cause | None = None
    measures: tuple[str, ...] = ()

    def description(self, ingredient: Ingredient) -> Description:
        """Return the description of the environment's parts, or of the policy."""
        return json.loads(getattr(self, ingredient))

    @property
    def measure_subjects(self) -> list[str]:
        """The measures as subjects, in the order of their hashes."""
        return [measure_subject(name) for name in sorted(self.measures)]

    def is_users_code(self, subject: str) -> bool:
        """Tell whether a subject is a measure, or has a class of the user's at any depth."""
        return subject not in INGREDIENTS or '"code": ' in getattr(self, subject)

    def only(self, *kept: Ingredient) -> Self:
        """Return the recipe with its measures, and only these of its ingredients."""
        other: dict[str, Any] = {name: "" for name in INGREDIENTS if name not in kept}
        return self._replace(code=tuple(code._replace(**other) for code in self.code), **other)

    def also_given_by(self, code: Code) -> Self:
        """Return the recipe with this as the latest code that is known to give its runs."""
        return self._replace(code=(*(known for known in self.code if known != code), code))

    def hashes(self, subjects: Sequence[str] | None = None) -> set[tuple[str, ...]]:
        """Return the hashes of these subjects, or of all, in each version of the code."""
        found = set()
        for code in (code for code in self.code if code.release):
            hashes = {"environment": code.environment, "policy": code.policy}
            hashes |= dict(zip(self.measure_subjects, code.measures, strict=True))
            found.add(tuple(hashes[subject] for subject in subjects or hashes))
        return found


class Difference(NamedTuple):
    """One value that two recipes do not share."""

    subject: str  # "key", "dtype", an ingredient or a measure
    path: str  # within the subject, such as ".noise.scale"
    there: str
    here: str


class Verdict(NamedTuple):
    """The answer of `compare`.

    Attributes:
        differences: in the key, the dtype, the parameters or the names of the measures. With any,
            code is not compared.
        edited: the ingredients and the measures whose code hashes apart.
        cause: why it cannot tell.
    """

    answer: Literal["same", "differs", "cannot tell"]
    differences: tuple[Difference, ...] = ()
    edited: tuple[str, ...] = ()
    cause: Cause | None = None


@functools.lru_cache(256)  # most cells of a sweep share their recipes with others
def compare(there: Recipe, here: Recipe) -> Verdict:
    """Say whether two recipes give the same runs. Only `here` may be of code that is at hand."""
    ingredients = [name for name in INGREDIENTS if getattr(there, name) and getattr(here, name)]
    differences = [
        *_differences("key", "", there.key, here.key),
        *_differences("dtype", "", there.dtype, here.dtype),
        *_unshared_measures(there, here),
    ]
    for name in ingredients:
        if getattr(there, name) != getattr(here, name):
            differences += _differences(name, "", there.description(name), here.description(name))
    if differences:
        return Verdict("differs", differences=tuple(differences))
    subjects = [*ingredients, *here.measure_subjects]
    if not (subjects and there.code and here.code):
        return Verdict("same")
    return _compare_code(there, here, subjects)


def _unshared_measures(there: Recipe, here: Recipe) -> Iterator[Difference]:
    def status(name: str, recipe: Recipe) -> str:
        return "present" if name in recipe.measures else "absent"

    for name in sorted(set(there.measures) ^ set(here.measures)):
        subject = measure_subject(name)
        yield Difference(
            subject=subject, path="", there=status(name, there), here=status(name, here)
        )


def _compare_code(there: Recipe, here: Recipe, subjects: list[str]) -> Verdict:
    """Compare the hashes jointly: runs may stay the same only because both ingredients changed."""
    shares_hashes = bool(there.hashes(subjects) & here.hashes(subjects))
    if shares_hashes and here.blind_spot is None:
        return Verdict("same")
    if shares_hashes and here.blind_spot == "callback":
        return Verdict("cannot tell", cause="callback")

    edited = tuple(name for name in subjects if not there.hashes([name]) & here.hashes([name]))
    if not (edited or shares_hashes):  # each is known, but not together with the other
        edited = tuple(subjects)
    releases = {code.release for code in there.code} & {code.release for code in here.code}
    if not any(releases):
        cause: Cause = "no hashes" if releases else "another release"
        return Verdict("cannot tell", edited=edited, cause=cause)
    if there.backend and here.backend and there.backend != here.backend:
        return Verdict("cannot tell", edited=edited, cause="another back end")
    if shares_hashes:
        return Verdict("cannot tell", cause="unreadable")
    return Verdict("differs", edited=edited)


def _differences(subject: str, path: str, there: Any, here: Any) -> Iterator[Difference]:
    """Walk two descriptions side by side, down to the values that differ."""
    if _text(_name_and_parameters(there)) == _text(_name_and_parameters(here)):
        return  # as nearly always, and it is slow to bring a description up to date
    there, here = up_to_date(there), up_to_date(here)
    if (pairs := _side_by_side(there, here)) is not None:
        for step, pair in pairs.items():
            yield from _differences(subject, path + step, *pair)
    elif _text(there) != _text(here):
        yield Difference(subject=subject, path=path, there=_short(there), here=_short(here))


def _name_and_parameters(description: Any) -> Any:
    is_part = is_of_a_part(description)
    return {key: description[key] for key in ("name", "parameters")} if is_part else description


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
