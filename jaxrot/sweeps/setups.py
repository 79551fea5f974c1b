"""What each cell plays, and its recipe. A policy or an environment may be a function."""

import dataclasses
import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrot.backend.draws import as_key
from jaxrot.engine.stamping import Stamper
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.measures import Measures
from jaxrot.parameters.pytrees import replace_unchecked, with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels, recipes
from jaxrot.provenance.descriptions import array_digest, describe, describe_parts, digest
from jaxrot.provenance.recipes import Ingredient, Recipe
from jaxrot.provenance.revisions import revision
from jaxrot.results.cells import Cell

PolicyOrFunction = Policy | Callable[[int, Env], Policy]
EnvOrFunction = Env | Callable[[int], Env]

RAISED_BY = "Raised by the function"  # begins the note on its error


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CellSetup:
    """One policy, at one horizon, in one environment. Cells that differ in rho may share it."""

    policy: Policy
    env: Env  # its rho is not used: each cell has its own
    horizon: int

    def of_run(self, recipe: Recipe, cell: Cell, seed: int) -> tuple[jax.Array, Policy, Env, int]:
        """Return the arguments with which `simulate` plays one run of a cell."""
        key = jax.random.fold_in(as_key(np.array(recipe.key, np.uint32)), seed)
        return key, self.policy, replace_unchecked(self.env, rho=cell.rho), self.horizon


def without_rho(env: Env) -> Env:
    """Blank an environment's rho, which belongs to the cells."""
    return replace_unchecked(env, rho=0.0)


class SetupMaker:
    """Makes the set-ups of one sweep. Equal ones are one object, and so are checked only once."""

    def __init__(self) -> None:
        self._returned: dict[str, list[Any]] = {}  # by their description
        self._at_horizon: dict[tuple[str, int], Env] = {}  # by the function's label
        self._without_rho: dict[int, Env] = {}  # by the `id` of the environment that was given
        self._given: list[Env] = []  # kept, so that no other object takes the `id` of one
        self._setups: dict[tuple[int, int, int], CellSetup] = {}

    def environment(self, label: str, given: EnvOrFunction, horizon: int) -> Env:
        """Return a label's environment at a horizon. Its function is called only once there."""
        if isinstance(given, Env):
            return given
        if (label, horizon) not in self._at_horizon:
            where = f"of env {label!r}, at horizon {horizon}"
            self._at_horizon[label, horizon] = self._result_of(lambda: given(horizon), Env, where)
        return self._at_horizon[label, horizon]

    def for_cell(
        self, cell: Cell, typed_rho: float, given: PolicyOrFunction, env: Env
    ) -> CellSetup:
        """Return the set-up of a cell that plays this policy, or function, in this environment."""
        if id(env) not in self._without_rho:
            self._given.append(env)
            self._without_rho[id(env)] = without_rho(env)
        env = self._without_rho[id(env)]
        if isinstance(given, Policy):
            policy = given
        else:
            with_rho = replace_unchecked(env, rho=typed_rho)
            where = f"of policy {cell.policy!r}, at {cell.where()}"
            policy = self._result_of(lambda: given(cell.horizon, with_rho), Policy, where)
        setup = CellSetup(policy=policy, env=env, horizon=cell.horizon)
        return self._setups.setdefault((id(policy), id(env), cell.horizon), setup)

    def _result_of(self, call: Callable[[], Any], kind: type, where: str) -> Any:
        """Make a call of a user's function, which must return an instance of `kind`."""
        try:
            result = call()
        except Exception as error:
            error.add_note(f"{RAISED_BY} {where}.")
            raise
        checks.instance(f"the result of the function {where},", result, kind)
        alike = self._returned.setdefault(json.dumps(describe(result)), [])
        for earlier in alike:
            if earlier == result:
                return earlier
        alike.append(result)
        return result


def _outline(part: Policy | Env) -> str:
    """It decides no run, so a parameter that cannot be looked into must not stop a sweep."""
    try:
        return json.dumps(labels.outline(part))
    except (TypeError, RecursionError):
        return ""


def recipe_maker(
    shared: Recipe, measures: Measures, stamper: Stamper, note_defaults: bool = False
) -> Callable[[CellSetup], Recipe]:
    """Make the function from a set-up to its recipe, which has the key and dtype of `shared`."""
    named = tuple((measure.name, measure.stamp) for measure in stamper.stamped(measures))
    shared = shared._replace(measures=named, source=recipes.SOURCE)

    def ingredient(part: Policy | Env, horizon: int) -> Ingredient:
        if isinstance(part, Env):
            described, stamp = describe_parts(part, note_defaults), stamper.environment(part)
        else:
            described, stamp = describe(part, note_defaults), stamper.policy(part, horizon)
        leaves = jax.tree.leaves(with_array_leaves(part)) if stamp else []
        return Ingredient(
            description=json.dumps(described),
            revision=revision(part, horizon),
            stamp=stamp,
            leaves=digest(list(map(array_digest, leaves))) if stamp else "",
            outline=_outline(part) if stamp else "",
        )

    of_envs: dict[int, Ingredient] = {}  # by `id`: one of a million means is slow to describe

    @functools.cache
    def recipe_of(setup: CellSetup) -> Recipe:
        if id(setup.env) not in of_envs:
            of_envs[id(setup.env)] = ingredient(setup.env, setup.horizon)
        policy = ingredient(setup.policy, setup.horizon)
        return shared._replace(environment=of_envs[id(setup.env)], policy=policy)

    return recipe_of
