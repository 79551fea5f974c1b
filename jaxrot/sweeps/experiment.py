"""What a sweep is asked to run, checked and with every repeat removed."""

import collections
import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax
import numpy as np

from jaxrot.backend import machine, settings
from jaxrot.backend.memo import Memo
from jaxrot.edits.fingerprints import Snapshot
from jaxrot.engine.definitions import Definition, Program
from jaxrot.engine.loops import CHECKPOINTS
from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list, parse_whole, rho_at
from jaxrot.parameters import labels
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy
from jaxrot.results.grid import Cell, Entry, Grid, joined

MAX_RUNS = 10**8

Policies = Policy | Iterable[Policy] | Mapping[str, Policy]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment:
    """All that decides a sweep's numbers."""

    policies: dict[str, Policy]  # by label
    env: Env  # its rho is not used: each cell has its own
    key: list[int]
    dtype: str
    grid: Grid
    settings: dict[str, Any] = dataclasses.field(default_factory=settings.current)
    snapshot: Snapshot = dataclasses.field(default_factory=Snapshot)
    _known: Memo = dataclasses.field(default_factory=Memo, init=False)

    def program(self, label: str, horizon: int) -> Program:
        """This policy's fingerprints, as its code stood when the sweep began."""
        policy = self.policies[label]
        return self._known.get(
            (Program, label, horizon), lambda: Program.of(policy, self.env, horizon, self.snapshot)
        )

    def definition(self, label: str, horizon: int) -> Definition:
        """That program, with its parameters."""
        policy, program = self.policies[label], self.program(label, horizon)
        return self._known.get(
            (Definition, label, horizon), lambda: program.define(policy, self.env)
        )

    def relabelled(self, old: str, new: str) -> Self:
        """The same, with one label changed."""

        def renamed(label: str) -> str:
            return new if label == old else label

        policies = {renamed(label): policy for label, policy in self.policies.items()}
        grid = {cell._replace(policy=renamed(cell.policy)): x for cell, x in self.grid.items()}
        return dataclasses.replace(self, policies=policies, grid=grid)


def build(
    policies: Policies, env: Env, key: Any, points: Iterable[tuple[Any, Any]], seeds: Any
) -> Experiment:
    """Every policy at every (horizon, rho) of `points`, in the order given."""
    by_label = _labelled(policies)
    checks.instance("env", env, Env)
    seeds = parse_whole("seeds", seeds, high=MAX_RUNS)
    asked = []
    for given_horizon, given_rho in points:
        horizon = parse_whole("horizon", given_horizon)
        rho = rho_at(given_rho, horizon)
        cell = Cell(policy="", horizon=horizon, rho=rho.value)
        asked.append((cell, Entry(seeds=seeds, rules=(rho.rule,))))

    dtype = jax.dtypes.canonicalize_dtype(float).name
    of_each_policy = joined(asked, dtype)
    runs = len(by_label) * len(of_each_policy) * seeds
    _refuse_if_too_large(runs, longest_label=max(map(len, by_label)), dtype=dtype)
    grid = {}
    for label, policy in by_label.items():
        for cell, entry in of_each_policy.items():
            policy.check(replace_unchecked(env, rho=cell.rho))
            grid[cell._replace(policy=label)] = entry
    return Experiment(
        policies=by_label,
        env=replace_unchecked(env, rho=0.0),
        key=[0, 0] if key is None else checks.key_words(key),
        dtype=dtype,
        grid=grid,
    )


def _labelled(policies: Policies) -> dict[str, Policy]:
    given = as_list("policies", policies.values() if isinstance(policies, Mapping) else policies)
    for policy in given:
        checks.instance("each of policies", policy, Policy)
    names = list(policies) if isinstance(policies, Mapping) else list(map(labels.label, given))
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
