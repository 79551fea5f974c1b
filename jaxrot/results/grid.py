"""What a sweep is asked to run, checked and with every repeat removed."""

import collections
import dataclasses
import uuid
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.backend import machine, settings
from jaxrot.engine import definitions
from jaxrot.engine.definitions import Definition, Program
from jaxrot.engine.loops import CHECKPOINTS
from jaxrot.env import Env
from jaxrot.inputs import checks, notation
from jaxrot.parameters.labels import label
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy

MAX_RUNS = 10**8


class Cell(NamedTuple):
    """The runs that differ only in their seed."""

    policy: str
    horizon: int
    rho: float

    def as_run(self, dtype: Any) -> "Cell":
        """With rho rounded as its runs have it. Cells that are then equal are one cell."""
        return self._replace(rho=float(np.dtype(dtype).type(self.rho)))


class Entry(NamedTuple):
    """A cell's number of seeds, and the ways in which its rho was written, such as `T^-0.5`."""

    seeds: int
    rules: tuple[str, ...]


Grid = dict[Cell, Entry]
Policies = Policy | Iterable[Policy] | Mapping[str, Policy]


def joined(entries: Iterable[tuple[Cell, Entry]], dtype: str) -> Grid:
    """One entry for all cells that give the same runs, under the rho that comes first."""
    grid: Grid = {}
    firsts: dict[Cell, Cell] = {}
    for cell, entry in entries:
        first = firsts.setdefault(cell.as_run(dtype), cell)
        known = grid.get(first, entry)
        rules = tuple(dict.fromkeys(known.rules + entry.rules))
        grid[first] = Entry(seeds=max(known.seeds, entry.seeds), rules=rules)
    return grid


@dataclasses.dataclass(frozen=True)
class Experiment:
    """All that decides a sweep's numbers."""

    policies: dict[str, Policy]
    env: Env
    key: list[int]
    dtype: str
    grid: Grid
    settings: dict[str, Any] = dataclasses.field(default_factory=settings.current)
    occasion: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    _traced: dict[tuple[str, int], tuple[Program, Definition]] = dataclasses.field(
        default_factory=dict, init=False
    )

    def _trace(self, label: str, horizon: int) -> tuple[Program, Definition]:
        if (label, horizon) not in self._traced:
            parts = self.policies[label], self.env
            program = definitions.trace(*parts, horizon, self.occasion)
            self._traced[label, horizon] = program, program.define(*parts)
        return self._traced[label, horizon]

    def program(self, label: str, horizon: int) -> Program:
        """What this policy traces to, as its code stood when the sweep began."""
        return self._trace(label, horizon)[0]

    def definition(self, label: str, horizon: int) -> Definition:
        """That program, with its parameters."""
        return self._trace(label, horizon)[1]

    def impurities(self, label: str, horizon: int) -> list[str]:
        """Warnings, if this policy or the environment draws numbers from outside JAX."""
        return definitions.impurities(self.policies[label], self.env, horizon, self.occasion)

    def relabelled(self, old: str, new: str) -> "Experiment":
        """The same, with one label changed."""
        policies = {new if k == old else k: policy for k, policy in self.policies.items()}
        grid = {c._replace(policy=new) if c.policy == old else c: e for c, e in self.grid.items()}
        return dataclasses.replace(self, policies=policies, grid=grid)


def as_list(name: str, values: Any) -> list[Any]:
    """A scalar is a list of one."""
    if isinstance(values, np.ndarray | jax.Array):
        values = values.tolist()
    items = (
        [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    )
    if not items:
        raise ValueError(f"{name} must have at least one value, got {values!r}")
    return items


def parse_whole(name: str, value: Any, high: int = checks.MAX_HORIZON) -> int:
    """A whole number from 1 up, given as a number or as text."""
    if isinstance(value, str):
        value = notation.number(name, value)
    return checks.whole(name, value, high=high)


def _labelled(policies: Policies) -> dict[str, Policy]:
    given = as_list("policies", policies.values() if isinstance(policies, Mapping) else policies)
    for policy in given:
        checks.instance("each of policies", policy, Policy)
    names = list(policies) if isinstance(policies, Mapping) else list(map(label, given))
    named: dict[str, Policy] = {}
    for name, policy in zip(names, given, strict=True):
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"a policy's label must be one line of text, got {name!r}")
        if named.setdefault(name, policy) is not policy and named[name] != policy:
            raise ValueError(f"two policies have the label {name!r}: name them in a dictionary")
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        warnings.warn(
            f"policy {', '.join(repeated)} is listed more than once and runs once, so rows of the "
            "results are not in step with the list: choose by the label in the policy column",
            stacklevel=4,
        )
    return named


def rho_at(rule: Any, horizon: int) -> tuple[float, str]:
    """The value at this horizon, and the rule's name."""
    if isinstance(rule, str):
        value = notation.number("rho", rule, horizon)
        constant = "t" not in rule.lower().replace("sqrt", "")
        checks.number("rho" if constant else f"rho {rule} at T = {horizon}", value, 0, 1)
        return value + 0.0, repr(value + 0.0) if constant else "".join(rule.split())
    checks.number("rho", rule, 0, 1)
    return float(rule) + 0.0, repr(float(rule) + 0.0)  # adding zero makes -0.0 the same as 0.0


def _refuse_if_too_large(runs: int, longest_label: int, dtype: str) -> None:
    if runs > MAX_RUNS:
        raise ValueError(f"this sweep has {runs:,} runs, and the limit is {MAX_RUNS:,}")
    # Two copies of each curve while they are gathered, and one row of `Results.runs`.
    size = runs * (2 * CHECKPOINTS * np.dtype(dtype).itemsize + 4 * longest_label + 64)
    if size > machine.memory():
        raise ValueError(
            f"the results of {runs:,} runs need {size / 1e9:,.1f} GB, "
            f"and there are {machine.memory() / 1e9:,.1f} GB of memory"
        )


def build(
    policies: Policies, env: Env, key: Any, points: Iterable[tuple[Any, Any]], seeds: Any
) -> Experiment:
    """Every policy at every (horizon, rho) of `points`, in the order given."""
    named = _labelled(policies)
    checks.instance("env", env, Env)
    count = parse_whole("seeds", seeds, high=MAX_RUNS)
    asked = []
    for given_horizon, rule in points:
        horizon = parse_whole("horizon", given_horizon)
        rho, name = rho_at(rule, horizon)
        asked.append((Cell(policy="", horizon=horizon, rho=rho), Entry(count, rules=(name,))))

    dtype = jax.dtypes.canonicalize_dtype(float).name
    of_each_policy = joined(asked, dtype)
    _refuse_if_too_large(len(named) * len(of_each_policy) * count, max(map(len, named)), dtype)
    grid = {}
    for name, policy in named.items():
        for cell, entry in of_each_policy.items():
            policy.check(replace_unchecked(env, rho=cell.rho))
            grid[cell._replace(policy=name)] = entry
    words = [0, 0] if key is None else checks.key_words(key)
    return Experiment(named, replace_unchecked(env, rho=0.0), words, dtype, grid)
