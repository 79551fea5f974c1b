"""Label the policies and the environments of a sweep, and catch the usual slips in them."""

import collections
import inspect
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrot.backend.memo import signature
from jaxrot.env import Env, check_overrides
from jaxrot.inputs import checks
from jaxrot.inputs.checks import warn
from jaxrot.inputs.values import as_list
from jaxrot.parameters.pytrees import (
    fields,
    replace_unchecked,
    user_classes,
    with_array_leaves,
    with_inner_parts,
)
from jaxrot.parameters.user_code import check_order
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import describe, describe_parts, digest
from jaxrot.results.cells import Cell, grouped
from jaxrot.sweeps.setups import CellSetup, PolicyOrFunction
from jaxrot.testing import has_right_shapes

Policies = PolicyOrFunction | Iterable[PolicyOrFunction] | Mapping[str, PolicyOrFunction]
Environments = Env | Iterable[Env] | Mapping[str, Env]


def labelled_policies(policies: Policies) -> dict[str, PolicyOrFunction]:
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


def labelled_environments(envs: Environments) -> list[tuple[str, Env]]:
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
    for part in with_inner_parts(env):
        if part is env or not user_classes(part):
            for field in fields(Env if part is env else part):
                most_axes = int(field.name in ("means", "steps"))  # the rest are numbers
                if getattr(getattr(part, field.name), "ndim", 0) > most_axes:
                    raise _batch_error(part, "environments")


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


def refuse_batched_policies(policies: Iterable[tuple[Policy, int]]) -> None:
    """A parameter may be any array, so a batch is what breaks the contract where a row does not."""
    suspects: dict[Hashable, tuple[Policy, int]] = {}
    for policy, horizon in policies:
        if _has_common_first_axis(policy):
            arrays = with_array_leaves(policy)
            suspects.setdefault(signature(arrays), (arrays, horizon))
    for policy, horizon in suspects.values():
        first = jax.tree.map(lambda x: x[0], policy)
        if not has_right_shapes(policy, horizon) and has_right_shapes(first, horizon):
            raise _batch_error(policy, "policies")


def _has_common_first_axis(policy: Policy) -> bool:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(policy) if not callable(leaf)}
    return len(lengths) == 1 and lengths not in ({()}, {(0,)})


def _batch_error(part: object, kind: str) -> ValueError:
    return ValueError(
        f"this {type(part).__name__} is a batch, as vmap makes, and sweep takes separate {kind}: "
        "pass a list, such as [jax.tree.map(lambda x: x[i], batch) for i in range(n)]"
    )


def refuse_if_only_rho_differs(envs: list[tuple[str, Env]]) -> None:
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


def check_twins(given: dict[str, PolicyOrFunction], setups: dict[Cell, CellSetup]) -> None:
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
