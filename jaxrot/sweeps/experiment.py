"""What a sweep is asked to run: its arguments checked and labelled, and every repeat removed."""

import collections
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, Self

import jax
import numpy as np

from jaxrot.backend import machine, settings
from jaxrot.backend.integers import divide_up
from jaxrot.engine.loops import CHECKPOINTS
from jaxrot.engine.stamping import Stamper
from jaxrot.env import Env, check_has_rho, check_overrides
from jaxrot.inputs import checks
from jaxrot.inputs.checks import warn
from jaxrot.inputs.values import Rho, as_list, parse_seeds, parse_whole, rho_at
from jaxrot.measures import Functions, Measures, checked_measures
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.parameters.signatures import check_order
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import describe, describe_parts, digest
from jaxrot.provenance.recipes import Recipe
from jaxrot.results.cells import Cell, Entry, Grid, grouped, merged_grid, rounded
from jaxrot.sweeps import populations
from jaxrot.sweeps.setups import CellSetup, PolicyOrFunction, SetupMaker, recipe_maker

Policies = PolicyOrFunction | Iterable[PolicyOrFunction] | Mapping[str, PolicyOrFunction]
Environments = Env | Iterable[Env] | Mapping[str, Env]

MAX_RUNS = 10**8
OWN_RHO = object()  # in place of a rho: that of each environment


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment:
    """All that decides a sweep's numbers."""

    policies: dict[str, PolicyOrFunction]  # by label, as they were given
    envs: dict[str, Env]  # by label
    key: tuple[int, ...]
    dtype: str
    measures: Measures
    grid: Grid
    setups: dict[Cell, CellSetup]
    shows_env: bool  # false for an environment that was given alone
    stamper: Stamper = dataclasses.field(default_factory=Stamper)
    settings: dict[str, Any] = dataclasses.field(default_factory=settings.current)

    def recipe_maker(self, note_defaults: bool = False) -> Callable[[CellSetup], Recipe]:
        """Make the function from a set-up to its recipe in this sweep."""
        shared = Recipe(key=self.key, dtype=self.dtype)
        return recipe_maker(shared, self.measures, self.stamper, note_defaults)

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
    policies, labelled = _labelled_policies(policies), _labelled_environments(envs)
    shows_env = not isinstance(envs, Env)
    by_label, measures = without_rho(labelled), checked_measures(functions)
    seeds = parse_seeds(seeds, most=MAX_RUNS)
    dtype = jax.dtypes.canonicalize_dtype(float).name
    key = (0, 0) if key is None else tuple(checks.key_words(key))
    if not any(rhos is OWN_RHO for _, rhos in axes):
        _refuse_if_only_rho_differs(labelled)

    axes = [(_countable(horizons), _countable(rhos)) for horizons, rhos in axes]
    points = sum(_count(horizons) * _count(rhos) for horizons, rhos in axes)
    runs = len(policies) * len(labelled) * points * len(seeds)
    letters = max(map(len, policies)) + max(map(len, by_label)) * shows_env
    _refuse_if_too_large(runs, curves=1 + len(measures), letters_in_labels=letters, dtype=dtype)

    asked: dict[str, list[tuple[Cell, Entry]]] = {label: [] for label in by_label}
    blank = Entry(seeds=(seeds,), recipe=Recipe(key=key, dtype=dtype), typed_rho=0)
    for label, env in labelled:
        for horizon, rho in _checked_points(axes, env):
            cell = Cell(env=label, policy="", horizon=horizon, rho=rounded(rho.value, dtype))
            entry = blank._replace(typed_rho=rho.value, rules=(rho.rule,))
            asked[label].append((cell, entry))
    in_each_env = list(map(merged_grid, asked.values()))

    maker, grid, setups = SetupMaker(), {}, {}
    for in_one_env, (label, given) in itertools.product(in_each_env, policies.items()):
        is_function = not isinstance(given, Policy)
        for cell, entry in in_one_env.items():
            cell = cell._replace(policy=label)
            setup = setups[cell] = maker.for_cell(cell, entry.typed_rho, given, by_label[cell.env])
            setup.policy.check(replace_unchecked(setup.env, rho=entry.typed_rho))
            grid[cell] = entry._replace(from_function=is_function)
    populations.refuse_batched_policies((x.policy, x.horizon) for x in setups.values())
    _check_twins(policies, setups)
    return Experiment(
        policies=policies,
        envs=by_label,
        key=key,
        dtype=dtype,
        measures=measures,
        grid=grid,
        setups=setups,
        shows_env=shows_env,
    )


def _countable(values: Any) -> Any:
    """Make a list of an iterator. A range or an array may be too long to make a list of."""
    return list(values) if isinstance(values, Iterator) else values


def _count(values: Any) -> int:
    is_one = isinstance(values, str) or getattr(values, "ndim", None) == 0
    if isinstance(values, range):  # `len` may overflow
        return max(0, divide_up(values.stop - values.start, values.step))
    return len(values) if isinstance(values, Sized) and not is_one else 1


def _checked_points(axes: Sequence[tuple[Any, Any]], env: Env) -> Iterator[tuple[int, Rho]]:
    """Yield each horizon with each of its values of rho."""
    own = None if env.rho is None else float(env.rho)
    for horizons, rhos in axes:
        if is_own := rhos is OWN_RHO:
            check_has_rho(env)
        listed = as_list("horizon", horizons), as_list("rho", own if is_own else rhos)
        for given_horizon, given_rho in itertools.product(*listed):
            horizon = parse_whole("horizon", given_horizon)
            yield horizon, rho_at(given_rho, horizon)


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


def _refuse_if_only_rho_differs(envs: list[tuple[str, Env]]) -> None:
    """Refuse two environments that the sweep's own values of rho make into one."""
    firsts: dict[str, tuple[str, Env]] = {}
    for label, env in envs:
        first_label, first = firsts.setdefault(digest(describe_parts(env)), (label, env))
        if first != env and first == replace_unchecked(env, rho=first.rho):
            which = "two" if label == first_label else f"{first_label!r} and {label!r}"
            raise ValueError(
                f"rho= replaces each environment's own, and {which} of env differ in nothing else, "
                "so they would have the same runs: leave rho out to keep theirs"
            )


def _check_twins(given: dict[str, PolicyOrFunction], setups: dict[Cell, CellSetup]) -> None:
    """Warn of labels that stand for the same policy in every cell, or refuse a loop's slip."""
    alike: dict[str, dict[str, list[Policy]]] = collections.defaultdict(dict)
    for label, cells in grouped(setups, by=lambda cell: cell.policy).items():
        policies = [setups[cell].policy for cell in cells]
        alike[digest(describe(policies[0]))][label] = policies
    for by_label in alike.values():
        while len(by_label) > 1:
            first = next(iter(by_label.values()))
            twins = [label for label, policies in by_label.items() if policies == first]
            by_label = {label: x for label, x in by_label.items() if label not in twins}
            if len(twins) > 1:
                same = f"the labels {', '.join(map(repr, twins))} stand for the same policy"
                pairs = itertools.combinations((given[label] for label in twins), 2)
                if any(itertools.starmap(_are_bound_alike, pairs)):
                    raise ValueError(
                        f"{same}. Functions that a loop makes all see the loop's last value: bind "
                        "each one's own, as in lambda horizon, env, c=c: ..."
                    )
                warn(same)


def _are_bound_alike(first: Any, second: Any) -> bool:
    """Tell whether one line made two functions, and gave neither a value of its own."""

    def makings(function: Any) -> list[int]:
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        return list(map(id, (function.__code__, *defaults, *(function.__closure__ or ()))))

    are_functions = inspect.isfunction(first) and inspect.isfunction(second)
    return are_functions and first is not second and makings(first) == makings(second)


def _labelled_policies(policies: Policies) -> dict[str, PolicyOrFunction]:
    """Label one policy, a list or a dictionary. A repeated policy counts once, with a warning."""
    pairs = _pairs("policies", policies, _check_policy, _default_policy_label)
    named = _one_for_each_label("policies", pairs)
    counts = collections.Counter(label for label, _ in pairs)
    if repeated := [label for label, count in counts.items() if count > 1]:
        warn(
            f"policy {', '.join(repeated)} is listed more than once and runs once, so rows of the "
            "results are not in step with the list: choose by the label in the policy column"
        )
    return named


def _labelled_environments(envs: Environments) -> list[tuple[str, Env]]:
    """Label one `Env`, a list or a dictionary. In a list, only rho may differ under one label."""
    if isinstance(envs, str) or not isinstance(envs, Iterable):
        _check_env("env", envs)
        return [(labels.of_environment(describe_parts(envs)), envs)]
    return _pairs(
        "env",
        envs,
        check=lambda env: _check_env("each of env", env),
        default=lambda env: labels.of_environment(describe_parts(env)),
    )


def without_rho(envs: list[tuple[str, Env]]) -> dict[str, Env]:
    """Return the environment of each label, with no rho: that belongs to the cells."""
    pairs = [(label, replace_unchecked(env, rho=0.0)) for label, env in envs]
    return _one_for_each_label("environments", pairs)


def _pairs(
    name: str, given: Any, check: Callable[[Any], None], default: Callable[[Any], str]
) -> list[tuple[str, Any]]:
    values = as_list(name, list(given.values()) if isinstance(given, Mapping) else given)
    for value in values:
        check(value)
    names = list(given) if isinstance(given, Mapping) else list(map(default, values))
    for label in names:
        checks.one_line(f"each label of {name}", label)
    return list(zip(names, values, strict=True))


def _one_for_each_label(kind: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for label, value in pairs:
        if named.setdefault(label, value) is not value and named[label] != value:
            raise ValueError(f"two {kind} have the label {label!r}: name them in a dictionary")
    return named


def _check_env(name: str, env: Any) -> None:
    checks.instance(name, env, Env)
    check_overrides(env)
    populations.refuse_batched_env(env)


def _check_policy(given: Any) -> None:
    if isinstance(given, Policy | type) or not callable(given):
        return checks.instance("each of policies", given, Policy)
    try:
        inspect.signature(given).bind("horizon", "env")
    except (TypeError, ValueError):
        raise TypeError(
            f"each of policies must be a Policy, or a function of (horizon, env), got {given!r}"
        ) from None
    check_order("a function that returns a policy", given, ["horizon", "env"])


def _default_policy_label(given: PolicyOrFunction) -> str:
    if isinstance(given, Policy):
        return labels.label(given)
    if (name := getattr(given, "__name__", "<lambda>")) == "<lambda>":
        raise ValueError(
            "a function with no name needs a label: give policies as a dictionary, such as "
            '{"mine": lambda horizon, env: ...}'
        )
    return name
