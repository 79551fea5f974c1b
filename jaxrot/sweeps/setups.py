"""What each cell plays. A policy may be given as a function, which is called for each cell."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence

from jaxrot.engine.programs import Program
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.measures import Measures
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance.descriptions import describe, describe_parts
from jaxrot.provenance.fingerprints import Snapshot
from jaxrot.provenance.recipes import Cause, Ingredient, Recipe
from jaxrot.results.cells import Cell

PolicyOrFunction = Policy | Callable[[int, Env], Policy]

RAISED_BY = "Raised by the function"  # begins the note on its error


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CellSetup:
    """One policy, at one horizon, in one environment. Cells that differ in rho may share it."""

    policy: Policy
    env: Env  # its rho is not used: each cell has its own
    horizon: int
    measures: Measures
    untraced_recipe: Recipe  # with no code
    snapshot: Snapshot

    @functools.cached_property
    def program(self) -> Program:
        """The fingerprints of the code as it stood when the sweep began."""
        return Program.of(self.policy, self.env, self.horizon, self.snapshot, self.measures)

    @functools.cached_property
    def recipe(self) -> Recipe:
        """The recipe that its runs are recorded under."""
        return self.untraced_recipe._replace(code=(self.program.code(self.policy, self.env),))

    def recipe_at_hand(self, ingredients: Sequence[Ingredient]) -> Recipe:
        """Return the recipe of these ingredients, with what only the code itself can show."""
        program = self.program
        of_each = {"environment": [program.environment], "policy": [program.start, program.step]}
        fingerprints = [each for name in ingredients for each in of_each[name]]
        fingerprints += program.measures.values()
        blind_spot: Cause | None = None
        if any(each.unreadable for each in fingerprints):
            blind_spot = "unreadable"
        elif any(each.reads_host for each in fingerprints):
            blind_spot = "callback"
        recipe = self.recipe._replace(
            environment=json.dumps(describe_parts(self.env, note_defaults=True)),
            policy=json.dumps(describe(self.policy, note_defaults=True)),
            blind_spot=blind_spot,
        )
        return recipe.only(*ingredients)


class SetupMaker:
    """Makes the set-ups of one sweep. Equal ones are one object, and so are checked only once."""

    def __init__(self, key: tuple[int, ...], dtype: str, measures: Measures) -> None:
        self._key, self._dtype, self._measures = key, dtype, measures
        self._snapshot = Snapshot()
        self._returned: dict[str, list[Policy]] = {}  # by their description
        self._env_descriptions: dict[int, str] = {}  # by `id`, which the set-ups keep in use
        self._setups: dict[tuple[int, int, int], CellSetup] = {}

    def for_cell(
        self, cell: Cell, typed_rho: float, given: PolicyOrFunction, env: Env
    ) -> CellSetup:
        """Return the set-up of a cell that plays this policy, or function, in this environment."""
        if not isinstance(given, Policy):
            given = self._call(given, cell, replace_unchecked(env, rho=typed_rho))
        return self.of(given, env, cell.horizon)

    def of(self, policy: Policy, env: Env, horizon: int) -> CellSetup:
        """Return the set-up of this policy, at this horizon, in this environment."""
        which = id(policy), id(env), horizon
        if which not in self._setups:
            if id(env) not in self._env_descriptions:
                self._env_descriptions[id(env)] = json.dumps(describe_parts(env))
            recipe = Recipe(
                key=self._key,
                dtype=self._dtype,
                environment=self._env_descriptions[id(env)],
                policy=json.dumps(describe(policy)),
                measures=tuple(measure.name for measure in self._measures),
            )
            self._setups[which] = CellSetup(
                policy=policy,
                env=env,
                horizon=horizon,
                measures=self._measures,
                untraced_recipe=recipe,
                snapshot=self._snapshot,
            )
        return self._setups[which]

    def _call(self, function: Callable[[int, Env], Policy], cell: Cell, env: Env) -> Policy:
        where = f"of policy {cell.policy!r}, at {cell.where()}"
        try:
            policy = function(cell.horizon, env)
        except Exception as error:
            error.add_note(f"{RAISED_BY} {where}.")
            raise
        checks.instance(f"the result of the function {where},", policy, Policy)
        alike = self._returned.setdefault(json.dumps(describe(policy)), [])
        for earlier in alike:
            if earlier == policy:
                return earlier
        alike.append(policy)
        return policy
