"""Policies that differ only in traced parameters are a family, and share batches as rho does.

Sixteen settings of one policy, with few seeds each, would otherwise leave most lanes empty.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.backend import draws
from jaxrot.engine.batches import Batch, PerRun, advance_batch, start_batch
from jaxrot.engine.loops import Segment
from jaxrot.parameters.pytrees import user_classes, with_array_leaves
from jaxrot.policies.contract.base import Policy
from jaxrot.sweeps.experiment import Experiment

_LARGEST = 256  # elements of a parameter that may vary: every run gets a copy


class Family(NamedTuple):
    first: str  # the label of its first policy
    varied: tuple[int, ...] = ()  # which leaves of the policies' pytree differ


def by_label(experiment: Experiment) -> dict[str, Family]:
    """Each label's family."""
    alike: dict[Any, dict[str, list[np.ndarray]]] = collections.defaultdict(dict)
    for label, policy in experiment.policies.items():
        leaves, structure = jax.tree.flatten(with_array_leaves(policy))
        kinds = tuple((x.shape, x.dtype, x.size > _LARGEST and x.tobytes()) for x in leaves)
        alike[structure, kinds][label] = leaves

    family_of: dict[str, Family] = {}
    for members in alike.values():
        first, by_leaf = next(iter(members)), zip(*members.values(), strict=True)
        varied = tuple(i for i, xs in enumerate(by_leaf) if len({x.tobytes() for x in xs}) > 1)
        family = Family(first=first, varied=varied)
        together = not varied or _can_vary(experiment, family)
        family_of |= {label: family if together else Family(label) for label in members}
    return family_of


def _can_vary(experiment: Experiment, family: Family) -> bool:
    """A user's policy may give a parameter to something that `vmap` refuses, such as a callback."""
    policy = with_array_leaves(experiment.policies[family.first])
    env = with_array_leaves(experiment.env)
    if not user_classes(policy):
        return True
    horizon = next(iter(experiment.grid)).horizon
    two_by_two = np.zeros((2, 2), int)
    batch = Batch(
        policy=stack([policy], family.varied)(two_by_two),
        env=env,
        rho=two_by_two.astype(experiment.dtype),
        keys=jax.eval_shape(draws.as_key, np.zeros((2, 2), np.uint32)),
    )
    segment = Segment(horizon=np.int32(horizon), done=np.int32(0), stops=np.zeros(1, np.int32))
    try:
        program = experiment.program(family.first, horizon)
        with program.starting():
            state = start_batch.eval_shape(batch, horizon)
        with program.stepping():
            advance_batch.eval_shape(batch, state, segment, serial=False)
    except Exception:  # if the fault is not `vmap`'s, the run itself will show it
        return False
    return True


def stack(policies: list[Policy], varied: tuple[int, ...]) -> Callable[[np.ndarray], Policy]:
    """A function from an array of places in `policies` to one policy for that whole batch."""
    leaves, structure = jax.tree.flatten(policies[0])
    stacked = {i: np.stack([jax.tree.leaves(policy)[i] for policy in policies]) for i in varied}

    def at(places: np.ndarray) -> Policy:
        own = [PerRun(stacked[i][places]) if i in stacked else x for i, x in enumerate(leaves)]
        return jax.tree.unflatten(structure, own)

    return at
