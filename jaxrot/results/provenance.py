"""What each label of some results stands for, and which code gave their runs.

A directory needs this to refuse a sweep that does not belong in it, and `join` to refuse results
that do not belong together.
"""

import dataclasses
from collections.abc import Iterable
from typing import Self, TypeVar

from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance.descriptions import Description
from jaxrot.results.grid import Cell, with_env_label

K = TypeVar("K")
V = TypeVar("V")


@dataclasses.dataclass(kw_only=True)
class Provenance:
    """Each cell here is `as_run`.

    Attributes:
        key: None if it is not known, as in a pickle from jaxrot 0.1.
        environments: their descriptions, by label.
        gaps: by label, those of each environment whose description will not give its baselines.
        policies: by label, the descriptions of those that are the same in every cell.
        returned: where a policy is a function, the description of what it returned for each cell.
        definitions: each that is known to give the cell's runs, as text, the latest last.
    """

    key: list[int] | None
    dtype: str
    environments: dict[str, Description] = dataclasses.field(default_factory=dict)
    gaps: dict[str, Gaps] = dataclasses.field(default_factory=dict)
    policies: dict[str, Description] = dataclasses.field(default_factory=dict)
    returned: dict[Cell, Description] = dataclasses.field(default_factory=dict)
    definitions: dict[Cell, list[str]] = dataclasses.field(default_factory=dict)

    def describes(self, cell: Cell) -> bool:
        """Whether it has the cell's environment and policy."""
        has_policy = cell.policy in self.policies or cell.as_run(self.dtype) in self.returned
        return has_policy and cell.env in self.environments

    def policy_in(self, cell: Cell) -> Description:
        """The description of the cell's policy."""
        return self.returned.get(cell.as_run(self.dtype)) or self.policies[cell.policy]

    def history(self, cell: Cell) -> list[str]:
        """The cell's definitions."""
        return self.definitions.get(cell.as_run(self.dtype), [])

    def record(self, cell: Cell, definition: str) -> None:
        """Note that this definition gives all of the cell's runs."""
        earlier = [known for known in self.history(cell) if known != definition]
        self.definitions[cell.as_run(self.dtype)] = [*earlier, definition]

    def let_vary(self, label: str) -> None:
        """From now on this policy may differ between cells. Those that it has keep their own."""
        if description := self.policies.pop(label, None):
            for cell in self.definitions:
                if cell.policy == label:
                    self.returned.setdefault(cell, description)

    def add(self, other: Self) -> None:
        """Take in one that agrees with this. What is described here stays word for word."""
        for label in {cell.policy for cell in other.returned}:
            self.let_vary(label)
        self.environments = _filled(self.environments, other.environments)
        self.gaps = _filled(self.gaps, other.gaps)
        self.policies = _filled(self.policies, other.policies)
        self.returned = _filled(self.returned, other.returned)
        for cell, history in other.definitions.items():
            self.definitions.setdefault(cell, [])
            for definition in history:
                self.record(cell, definition)

    def only(self, cells: Iterable[Cell]) -> Self:
        """A copy with nothing but what these cells need."""
        kept = [cell.as_run(self.dtype) for cell in cells]
        envs = [cell.env for cell in kept]
        plain = [cell.policy for cell in kept if cell not in self.returned]
        return dataclasses.replace(
            self,
            environments=_picked(self.environments, envs),
            gaps=_picked(self.gaps, envs),
            policies=_picked(self.policies, plain),
            returned=_picked(self.returned, kept),
            definitions=_picked(self.definitions, kept),
        )

    def with_env_label(self, label: str) -> Self:
        """A copy in which the unlabelled environment has this label."""
        return dataclasses.replace(
            self,
            environments={env or label: x for env, x in self.environments.items()},
            gaps={env or label: x for env, x in self.gaps.items()},
            policies=dict(self.policies),
            returned=with_env_label(self.returned, label),
            definitions=with_env_label(self.definitions, label),
        )


def _filled(mine: dict[K, V], theirs: dict[K, V]) -> dict[K, V]:
    return mine | {key: value for key, value in theirs.items() if key not in mine}


def _picked(table: dict[K, V], keys: Iterable[K]) -> dict[K, V]:
    return {key: table[key] for key in keys if key in table}
