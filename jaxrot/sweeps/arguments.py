"""Label the policies and the environments of a sweep, and catch the usual slips in them."""

import collections
import inspect
import itertools
from collections.abc import Hashable, Iterable, Mapping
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
    user_classes,
    with_array_leaves,
    with_inner_parts,
)
from jaxrot.parameters.user_code import check_order
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import describe, describe_parts, digest
from jaxrot.sweeps.setups import EnvOrFunction, PolicyOrFunction, without_rho
from jaxrot.testing import has_right_shapes

Policies = PolicyOrFunction | Iterable[PolicyOrFunction] | Mapping[str, PolicyOrFunction]
Environments = EnvOrFunction | Iterable[EnvOrFunction] | Mapping[str, EnvOrFunction]
EnvsByHorizon = list[tuple[str, list[Env]]]  # each label, and its Env at each horizon

_FUNCTION_TAKES = {Policy: ["horizon", "env"], Env: ["horizon"]}  # by what it returns


def labelled_policies(policies: Policies) -> dict[str, PolicyOrFunction]:
    """Label one policy, a list or a dictionary. A repeated policy counts once, with a warning."""
    pairs = _pairs("policies", policies, Policy)
    named = one_for_each_label("policies", pairs)
    counts = collections.Counter(label for label, _ in pairs)
    if repeated := [label for label, count in counts.items() if count > 1]:
        warn(
            f"policy {', '.join(repeated)} is listed more than once and runs once, so rows of the "
            "results are not in step with the list: choose by the label in the policy column"
        )
    return named


def labelled_environments(envs: Environments) -> list[tuple[str, EnvOrFunction]]:
    """Label one `Env`, a list or a dictionary. In a list, only rho may differ under one label."""
    pairs = _pairs("env", envs, Env)
    rho_aside = [(label, without_rho(x) if isinstance(x, Env) else x) for label, x in pairs]
    one_for_each_label("environments", rho_aside)
    return pairs


def _pairs(name: str, given: Any, kind: type) -> list[tuple[str, Any]]:
    """Check each policy, environment or function of the argument `name`, and label it."""
    values = as_list(name, list(given.values()) if isinstance(given, Mapping) else given)
    for value in values:
        _check_one(name, value, kind)
    if isinstance(given, Mapping):
        names = list(given)
    else:
        names = [_default_label(name, value, kind) for value in values]
    for label in names:
        checks.one_line(f"each label of {name}", label)
    return list(zip(names, values, strict=True))


def one_for_each_label(kind: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make a dictionary of labelled values. A repeat counts once."""
    named: dict[str, Any] = {}
    for label, value in pairs:
        if named.setdefault(label, value) is not value and named[label] != value:
            raise ValueError(f"two {kind} have the label {label!r}: name them in a dictionary")
    return named


def _check_env(env: Env) -> None:
    check_overrides(env)
    for part in with_inner_parts(env):
        if part is env or not user_classes(part):
            for field in fields(Env if part is env else part):
                most_axes = int(field.name in ("means", "steps"))  # the rest are numbers
                if getattr(getattr(part, field.name), "ndim", 0) > most_axes:
                    raise _batch_error(part, "environments")


def _check_one(argument: str, given: Any, kind: type) -> None:
    """Require an instance of `kind`, or a function that could return one."""
    name = f"each of {argument}"
    if isinstance(given, kind | type) or not callable(given):
        return checks.instance(name, given, kind)
    parameters = _FUNCTION_TAKES[kind]
    try:
        inspect.signature(given).bind(*parameters)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, or a function of "
            f"({', '.join(parameters)}), got {given!r}"
        ) from None
    check_order(f"a function in {argument}", given, parameters)


def _default_label(argument: str, given: Any, kind: type) -> str:
    if isinstance(given, Policy):
        return labels.label(given)
    if isinstance(given, Env):
        return labels.of_environment(describe_parts(given))
    if (name := getattr(given, "__name__", "<lambda>")) == "<lambda>":
        raise ValueError(
            f"a function with no name needs a label: give {argument} as a dictionary, such as "
            f'{{"mine": lambda {", ".join(_FUNCTION_TAKES[kind])}: ...}}'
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


def check_played_environments(given: dict[str, EnvOrFunction], played: EnvsByHorizon) -> None:
    """Catch the usual slips in each environment, and in functions that return the same."""
    for env in {id(env): env for _, envs in played for env in envs}.values():
        _check_env(env)
    check_twins(given, {x: envs for x, envs in played if not isinstance(given[x], Env)}, Env)


def refuse_if_only_rho_differs(played: EnvsByHorizon) -> None:
    """Refuse two environments that the sweep's own values of rho make into one."""
    firsts: dict[str, tuple[str, list[Env]]] = {}
    for label, envs in played:
        first_label, first = firsts.setdefault(digest(describe_parts(envs[0])), (label, envs))
        if first != envs and list(map(without_rho, first)) == list(map(without_rho, envs)):
            which = "two" if label == first_label else f"{first_label!r} and {label!r}"
            raise ValueError(
                f"rho= replaces each environment's own, and {which} of env differ in nothing else, "
                "so they would have the same runs: leave rho out to keep theirs"
            )


def check_twins(given: dict[str, Any], played: dict[str, list[Any]], kind: type) -> None:
    """Warn of labels that play the same policy or environment throughout, or refuse a loop's slip.

    `given` has what each label was given as, and `played` all that it stands for, in one order.
    """
    alike: dict[str, dict[str, list[Any]]] = collections.defaultdict(dict)
    for label, values in played.items():
        alike[digest(describe(values[0]))][label] = values
    for by_label in alike.values():
        while len(by_label) > 1:
            first = next(iter(by_label.values()))
            twins = [label for label, values in by_label.items() if values == first]
            by_label = {label: x for label, x in by_label.items() if label not in twins}
            if len(twins) > 1:
                named = ", ".join(map(repr, twins))
                same = f"the labels {named} stand for the same {kind.__name__.lower()}"
                pairs = itertools.combinations((given[label] for label in twins), 2)
                if any(itertools.starmap(_are_bound_alike, pairs)):
                    raise ValueError(
                        f"{same}. Functions that a loop makes all see the loop's last value: bind "
                        f"each one's own, as in lambda {', '.join(_FUNCTION_TAKES[kind])}, c=c: ..."
                    )
                warn(same)


def _are_bound_alike(first: Any, second: Any) -> bool:
    """Tell whether one line made two functions, and gave neither a value of its own."""

    def makings(function: Any) -> list[int]:
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        return list(map(id, (function.__code__, *defaults, *(function.__closure__ or ()))))

    are_functions = inspect.isfunction(first) and inspect.isfunction(second)
    return are_functions and first is not second and makings(first) == makings(second)
