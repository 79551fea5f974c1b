"""Whether several results belong together: one key, one dtype, and one meaning for each label."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from jaxrot.engine.definitions import Definition
from jaxrot.env import PARTS
from jaxrot.provenance.comparisons import disagreements
from jaxrot.provenance.descriptions import has_users_class
from jaxrot.results.environments import environment_in_words
from jaxrot.results.provenance import Provenance

_IF_TUNED = (
    "Give each its own label. If it is one policy, tuned to the horizon or the environment, run "
    "those sweeps again with it as a function: their saved runs are kept"
)
_IF_REWORDED = "If an edit changed nothing, run the older sweep again, which checks that"


class _Meaning(NamedTuple):
    """What some results say of one thing, such as their key or a label."""

    about: Hashable  # equal where two must agree
    path: str  # the thing, in a message
    description: Any
    advice: str = ""


class _Hash(NamedTuple):
    """Equal code has an equal `code` under one `toolchain`, and may not under two."""

    toolchain: str
    code: str


class _Code(NamedTuple):
    """The hashes that are known to give some runs of a policy or an environment."""

    path: str
    is_users: bool
    hashes: set[_Hash]


def _meanings(provenance: Provenance) -> Iterator[_Meaning]:
    yield _Meaning(about="key", path="key", description=provenance.key)
    yield _Meaning(about="dtype", path="dtype", description=provenance.dtype)
    for label, parts in provenance.environments.items():
        for name in PARTS:
            path = f"{environment_in_words(label)}.{name}"
            yield _Meaning(about=path, path=path, description=parts[name])
    for label, description in provenance.policies.items():
        path = f"policy {label}"
        yield _Meaning(about=path, path=path, description=description, advice=_IF_TUNED)
    for cell in provenance.definitions:
        yield _Meaning(
            about=cell,
            path=f"policy {cell.policy}",
            description=provenance.policy_in(cell),
            advice=f"That is at {cell.where()}",
        )


def _code(provenance: Provenance) -> dict[Hashable, _Code]:
    """By what must have the same code. A policy's hash is that of one horizon."""
    found: dict[Hashable, _Code] = {}

    def hashes_of(about: Hashable, path: str, description: Any) -> set[_Hash]:
        if about not in found:
            is_users = has_users_class(description)
            found[about] = _Code(path=f"{path}.code", is_users=is_users, hashes=set())
        return found[about].hashes

    for cell, history in provenance.definitions.items():
        env, policy = provenance.environments[cell.env], provenance.policy_in(cell)
        is_plain = cell not in provenance.returned
        for definition in map(Definition.parse, history):
            of_env = _Hash(toolchain=definition.toolchain, code=definition.environment)
            hashes_of(cell.env, environment_in_words(cell.env), env).add(of_env)
            of_policy = _Hash(toolchain=definition.toolchain, code=definition.policy)
            for about in [(cell.policy, cell.horizon), cell] if is_plain else [cell]:
                hashes_of(about, f"policy {cell.policy}", policy).add(of_policy)
    return found


def _refusal(reasons: list[str], advice: str) -> ValueError:
    message = f"these results cannot be joined: {'; '.join(reasons)}"
    return ValueError(f"{message}. {advice}" if advice else message)


class Agreement:
    """Takes results one by one, and raises ValueError at the first that contradicts another."""

    def __init__(self) -> None:
        self._meanings: dict[Hashable, tuple[str, _Meaning]] = {}  # with who said so first
        self._hashes: dict[Hashable, dict[_Hash, str]] = {}  # the same
        self._doubts: dict[str, str] = {}  # by path

    @property
    def doubts(self) -> list[str]:
        """Warnings of what could not be compared."""
        return list(self._doubts.values())

    def admit(self, name: str, provenance: Provenance) -> None:
        """Compare the results of this name with all before them."""
        for meaning in _meanings(provenance):
            other, known = self._meanings.setdefault(meaning.about, (name, meaning))
            if known is meaning:
                continue
            found = disagreements(
                known.path, known.description, meaning.description, places=(other, name)
            )
            if found:
                raise _refusal(found, meaning.advice)
        for about, code in _code(provenance).items():
            earlier = self._hashes.setdefault(about, {})
            if earlier:
                self._compare(name, code, earlier)
            for each in code.hashes:
                earlier.setdefault(each, name)

    def _compare(self, name: str, code: _Code, earlier: dict[_Hash, str]) -> None:
        # Format 1 has empty hashes, which show nothing.
        hashes = [each for each in code.hashes if each.code]
        if {each.code for each in hashes} & {each.code for each in earlier}:
            return
        for known, other in earlier.items():
            if any(each.toolchain == known.toolchain for each in hashes):
                raise _refusal([f"{code.path} in {name} is not as in {other}"], _IF_REWORDED)
        if code.is_users:
            doubt = (
                f"{next(iter(earlier.values()))} and {name} are from different releases of jaxrot "
                f"or JAX, so {code.path} is taken on trust: run the older sweep again to check it"
            )
            self._doubts.setdefault(code.path, doubt)
