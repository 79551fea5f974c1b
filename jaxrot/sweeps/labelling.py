"""A sweep's policies and environments by label, from one, a list or a dictionary of them."""

import collections
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxrot.env import Env
from jaxrot.inputs import checks
from jaxrot.inputs.values import as_list
from jaxrot.messages import warn
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.policies.contract.base import Policy
from jaxrot.provenance import labels
from jaxrot.results.environments import default_label, describe_parts
from jaxrot.results.grid import UNLABELLED
from jaxrot.sweeps.setups import PolicyOrFunction

Policies = PolicyOrFunction | Iterable[PolicyOrFunction] | Mapping[str, PolicyOrFunction]
Environments = Env | Iterable[Env] | Mapping[str, Env]


def of_policies(policies: Policies) -> dict[str, PolicyOrFunction]:
    """A repeated one counts once, with a warning."""
    pairs = _pairs("policies", policies, _check_policy, _default_label)
    named = _one_for_each_label("policies", pairs)
    counts = collections.Counter(label for label, _ in pairs)
    if repeated := [label for label, count in counts.items() if count > 1]:
        warn(
            f"policy {', '.join(repeated)} is listed more than once and runs once, so rows of the "
            "results are not in step with the list: choose by the label in the policy column"
        )
    return named


def of_environments(envs: Environments) -> list[tuple[str, Env]]:
    """In a list, those that differ only in rho share a label."""
    if isinstance(envs, str) or not isinstance(envs, Iterable):
        checks.instance("env", envs, Env)
        return [(UNLABELLED, envs)]
    return _pairs(
        "env",
        envs,
        check=lambda env: checks.instance("each of env", env, Env),
        default=lambda env: default_label(describe_parts(env)),
    )


def without_rho(envs: list[tuple[str, Env]]) -> dict[str, Env]:
    """The environment of each label. Rho belongs to the cells."""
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
        if not isinstance(label, str) or not label.strip() or not label.isprintable():
            raise ValueError(f"each label of {name} must be one line of text, got {label!r}")
    return list(zip(names, values, strict=True))


def _one_for_each_label(kind: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for label, value in pairs:
        if named.setdefault(label, value) is not value and named[label] != value:
            raise ValueError(f"two {kind} have the label {label!r}: name them in a dictionary")
    return named


def _check_policy(given: Any) -> None:
    if isinstance(given, Policy | type) or not callable(given):
        return checks.instance("each of policies", given, Policy)
    try:
        inspect.signature(given).bind("horizon", "env")
    except (TypeError, ValueError):
        raise TypeError(
            f"each of policies must be a Policy, or a function of (horizon, env), got {given!r}"
        ) from None


def _default_label(given: PolicyOrFunction) -> str:
    if isinstance(given, Policy):
        return labels.label(given)
    if (name := getattr(given, "__name__", "<lambda>")) == "<lambda>":
        raise ValueError(
            "a function with no name needs a label: give policies as a dictionary, such as "
            '{"mine": lambda horizon, env: ...}'
        )
    return name
