"""Refuse a policy or an `Env` that `vmap` has made into a batch. A sweep makes its own batches."""

from collections.abc import Hashable, Iterable

import jax
import numpy as np

from jaxrot import testing
from jaxrot.backend.memo import signature
from jaxrot.env import Env
from jaxrot.parameters.pytrees import fields, user_classes, with_array_leaves, with_inner_parts
from jaxrot.policies.contract.base import Policy


def refuse_batched_env(env: Env) -> None:
    """A built-in part's parameters are numbers, but for a flat list of means or of steps."""
    for part in with_inner_parts(env):
        if part is env or not user_classes(part):
            for field in fields(Env if part is env else part):
                most_axes = int(field.name in ("means", "steps"))
                if getattr(getattr(part, field.name), "ndim", 0) > most_axes:
                    raise _error(type(part).__name__, "environments")


def refuse_batched_policies(policies: Iterable[tuple[Policy, int]]) -> None:
    """A parameter may be any array, so a batch is what breaks the contract where a row does not."""
    suspects: dict[Hashable, tuple[Policy, int]] = {}
    for policy, horizon in policies:
        if _has_common_first_axis(policy):
            arrays = with_array_leaves(policy)
            suspects.setdefault(signature(arrays), (arrays, horizon))
    for policy, horizon in suspects.values():
        first = jax.tree.map(lambda x: x[0], policy)
        if not testing.has_right_shapes(policy, horizon) and testing.has_right_shapes(
            first, horizon
        ):
            raise _error(type(policy).__name__, "policies")


def _has_common_first_axis(policy: Policy) -> bool:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(policy) if not callable(leaf)}
    return len(lengths) == 1 and lengths not in ({()}, {(0,)})


def _error(name: str, kind: str) -> ValueError:
    return ValueError(
        f"this {name} is a batch, as vmap makes, and sweep takes separate {kind}: pass a list, "
        "such as [jax.tree.map(lambda x: x[i], batch) for i in range(n)]"
    )
