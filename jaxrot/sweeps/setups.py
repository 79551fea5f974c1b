"""What each cell plays. A policy may be given as a function, which is called for each cell."""

import dataclasses
import functools
from collections.abc import Callable

from jaxrot.engine.definitions import Definition, Program
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance.descriptions import Description, describe, digest
from jaxrot.provenance.fingerprints import Snapshot
from jaxrot.results.grid import Cell

PolicyOrFunction = Policy | Callable[[int, Env], Policy]

RAISED_BY = "Raised by the function"  # begins the note on its error


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CellSetup:
    """One policy, at one horizon, in one environment. Cells that differ in rho may share it."""

    policy: Policy
    env: Env  # its rho is not used: each cell has its own
    horizon: int
    snapshot: Snapshot

    @functools.cached_property
    def program(self) -> Program:
        """Its fingerprints, as its code stood when the sweep began."""
        return Program.of(self.policy, self.env, self.horizon, self.snapshot)

    @functools.cached_property
    def definition(self) -> Definition:
        """That program, with its parameters."""
        return self.program.define(self.policy, self.env)

    @functools.cached_property
    def description(self) -> Description:
        """Of its policy."""
        return describe(self.policy)


class SetupMaker:
    """Makes the set-ups of one sweep. Equal ones are one object, and so are checked only once."""

    def __init__(self) -> None:
        self._snapshot = Snapshot()
        self._returned: dict[str, list[Policy]] = {}  # by the hash of their description
        self._setups: dict[tuple[int, int, int], CellSetup] = {}

    def for_cell(self, cell: Cell, given: PolicyOrFunction, env: Env) -> CellSetup:
        """That of a cell whose labels stand for this policy, or function, and this environment."""
        policy = given if isinstance(given, Policy) else self._call(given, cell, env)
        setup = CellSetup(policy=policy, env=env, horizon=cell.horizon, snapshot=self._snapshot)
        return self._setups.setdefault((id(policy), id(env), cell.horizon), setup)

    def _call(self, function: Callable[[int, Env], Policy], cell: Cell, env: Env) -> Policy:
        where = f"of policy {cell.policy!r}, at {cell.where()}"
        try:
            policy = function(cell.horizon, replace_unchecked(env, rho=cell.rho))
        except Exception as error:
            error.add_note(f"{RAISED_BY} {where}.")
            raise
        checks.instance(f"the result of the function {where},", policy, Policy)
        alike = self._returned.setdefault(digest(describe(policy)), [])
        for earlier in alike:
            if earlier == policy:
                return earlier
        alike.append(policy)
        return policy
