"""What a sweep is asked to run: its cells, with every repeat removed, and what each one plays."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, Self

import jax
import numpy as np

from jaxrot.backend import machine
from jaxrot.backend.indexing import divide_up
from jaxrot.engine.loops import CHECKPOINTS
from jaxrot.engine.stamping import Stamper
from jaxrot.env import Env, check_has_rho
from jaxrot.inputs import checks
from jaxrot.inputs.values import Rho, as_list, parse_seeds, parse_whole, rho_at
from jaxrot.measures import Functions, Measures, checked_measures
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance.recipes import Recipe, Role
from jaxrot.results.cells import OWN_RULE, Cell, Entry, Grid, any_recipe, merged_grid, rounded
from jaxrot.sweeps import arguments
from jaxrot.sweeps.arguments import Environments, Policies
from jaxrot.sweeps.setups import (
    CellSetup,
    EnvOrFunction,
    PolicyOrFunction,
    SetupMaker,
    recipe_maker,
)

MAX_RUNS = 10**8
OWN_RHO = object()  # in place of a rho: that of each environment


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that decides a sweep's numbers."""

    policies: dict[str, PolicyOrFunction]  # by label, as they were given
    envs: dict[str, EnvOrFunction]  # by label
    measures: Measures
    grid: Grid
    setups: dict[Cell, CellSetup]
    maker: SetupMaker  # which made `setups`, and remembers what each function returned
    shows_env: bool  # false for an environment that was given alone
    stamper: Stamper = dataclasses.field(default_factory=Stamper)

    def recipe_maker(self, note_defaults: bool = False) -> Callable[[CellSetup], Recipe]:
        """Make the function from a set-up to its recipe in this sweep."""
        return recipe_maker(any_recipe(self.grid), self.measures, self.stamper, note_defaults)

    def with_recipes(self) -> Self:
        """Return the experiment with its grid's recipes filled in. That stamps the user's code."""
        recipe_of = self.recipe_maker()
        grid = {
            cell: x._replace(recipe=recipe_of(self.setups[cell])) for cell, x in self.grid.items()
        }
        return dataclasses.replace(self, grid=grid)


def build(
    policies: Policies,
    envs: Environments,
    key: Any,
    axes: Sequence[tuple[Any, Any]],
    seeds: Any,
    functions: Functions | None = None,
) -> Experiment:
    """Put every policy in every environment, at every horizon and rho, in that order.

    Each of `axes` has one or more horizons and one or more values of rho, and asks for all pairs.
    """
    policies = arguments.labelled_policies(policies)
    labelled = arguments.labelled_environments(envs)
    shows_env = isinstance(envs, Iterable)
    by_label, measures = dict(labelled), checked_measures(functions)
    seeds = parse_seeds(seeds, most=MAX_RUNS)
    dtype = jax.dtypes.canonicalize_dtype(float).name
    key = (0, 0) if key is None else tuple(checks.key_words(key))

    axes = [(_countable(horizons), _countable(rhos)) for horizons, rhos in axes]
    points = sum(_count(horizons) * _count(rhos) for horizons, rhos in axes)
    runs = len(policies) * len(labelled) * points * len(seeds)
    letters = max(map(len, policies)) + max(map(len, by_label)) * shows_env
    _refuse_if_too_large(runs, curves=1 + len(measures), letters_in_labels=letters, dtype=dtype)

    maker = SetupMaker()
    horizons_with_rhos = [
        (parse_whole("horizon", horizon), rhos)
        for horizons, rhos in axes
        for horizon in as_list("horizon", horizons)
    ]
    played = [
        (label, [maker.environment(label, given, horizon) for horizon, _ in horizons_with_rhos])
        for label, given in labelled
    ]
    arguments.check_played_environments(by_label, played)
    if not any(rhos is OWN_RHO for _, rhos in axes):
        arguments.refuse_if_only_rho_differs(played)

    asked: dict[str, list[tuple[Cell, Entry]]] = {label: [] for label in by_label}
    blank = Entry(seeds=(seeds,), recipe=Recipe(key=key, dtype=dtype), typed_rho=0)
    for label, at_each_horizon in played:
        for (horizon, rhos), env in zip(horizons_with_rhos, at_each_horizon, strict=True):
            for rho in _checked_rhos(rhos, horizon, env, given=by_label[label]):
                cell = Cell(env=label, policy="", horizon=horizon, rho=rounded(rho.value, dtype))
                asked[label].append((cell, blank._replace(typed_rho=rho.value, rules=(rho.rule,))))
    in_each_env = list(map(merged_grid, asked.values()))

    grid, setups = {}, {}
    policies_of: dict[str, list[Policy]] = {label: [] for label in policies}
    for in_one_env, (label, given) in itertools.product(in_each_env, policies.items()):
        for cell, entry in in_one_env.items():
            cell = cell._replace(policy=label)
            env = maker.environment(cell.env, by_label[cell.env], cell.horizon)
            setup = setups[cell] = maker.for_cell(cell, entry.typed_rho, given, env)
            setup.policy.check(replace_unchecked(setup.env, rho=entry.typed_rho))
            grid[cell] = entry._replace(from_function=_function_roles(by_label[cell.env], given))
            policies_of[label].append(setup.policy)
    arguments.refuse_batched_policies((x.policy, x.horizon) for x in setups.values())
    arguments.check_twins(policies, policies_of, Policy)
    return Experiment(
        policies=policies,
        envs=by_label,
        measures=measures,
        grid=grid,
        setups=setups,
        maker=maker,
        shows_env=shows_env,
    )


def _function_roles(env: EnvOrFunction, policy: PolicyOrFunction) -> frozenset[Role]:
    """Tell which of an environment and a policy are given as functions."""
    given: dict[Role, Any] = {"environment": env, "policy": policy}
    return frozenset(role for role in given if not isinstance(given[role], Env | Policy))


def _countable(values: Any) -> Any:
    """Make a list of an iterator. A range or an array may be too long to make a list of."""
    return list(values) if isinstance(values, Iterator) else values


def _count(values: Any) -> int:
    is_one = isinstance(values, str) or getattr(values, "ndim", None) == 0
    if isinstance(values, range):  # `len` may overflow
        return max(0, divide_up(values.stop - values.start, values.step))
    return len(values) if isinstance(values, Sized) and not is_one else 1


def _checked_rhos(rhos: Any, horizon: int, env: Env, given: EnvOrFunction) -> list[Rho]:
    """List the values of rho at one horizon, where `given` is `env` or its function."""
    if rhos is not OWN_RHO:
        return [rho_at(rho, horizon) for rho in as_list("rho", rhos)]
    check_has_rho(env)
    own = rho_at(float(env.rho), horizon)
    return [own if isinstance(given, Env) else own._replace(rule=OWN_RULE)]


def _refuse_if_too_large(runs: int, curves: int, letters_in_labels: int, dtype: str) -> None:
    if runs > MAX_RUNS:
        raise ValueError(f"this sweep has {runs:,} runs, and the limit is {MAX_RUNS:,}")
    # Two copies of each curve while they are gathered, and one row of `Results.runs`.
    size = runs * (2 * curves * CHECKPOINTS * np.dtype(dtype).itemsize + 4 * letters_in_labels + 64)
    if size > machine.memory():
        raise ValueError(
            f"the results of {runs:,} runs need {size / 1e9:,.1f} GB, "
            f"and there are {machine.memory() / 1e9:,.1f} GB of memory"
        )
