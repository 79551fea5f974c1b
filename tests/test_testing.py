import itertools
import math

import jax.numpy as jnp
import pytest
from helpers import POLICIES, Stay, policy_names
from jax.custom_batching import custom_vmap

import jaxrot
from jaxrot.testing import PolicyError, check_policy


@pytest.mark.parametrize("name", policy_names("ucb_tp", "ss_greedy"))
def test_built_in_policies_pass(name):
    check_policy(POLICIES[name])


@custom_vmap
def batched(x):
    return x != x


batched.def_vmap(lambda size, axes, x: (x == x, True))
calls = itertools.count()


def faulty(**methods):
    return type("Faulty", (Stay,), methods)()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (faulty(update=lambda s, state, *_: jnp.append(state, 1)), r"float32\[\] to float32\[2\]"),
        (
            faulty(init=lambda *_: {"n": 0}, update=lambda s, x, t, a, r: {"n": x["n"] + r}),
            r"state\['n'\] from int32\[\] to float32",
        ),
        (faulty(update=lambda *_: None), "a state like init's"),
        (Stay(slot=1), "step 1 pulls slot 1, out of range"),
        (Stay(fill=0), "never filled"),
        (faulty(slots=lambda *_: 0), "slots must return"),
        (faulty(select=lambda *_: 0), "must return a jaxrot.Action"),
        (faulty(select=lambda *_: jaxrot.Action(0.0, True)), "one integer slot"),
        (faulty(update=lambda s, x, t, a, r: x if r > 0 else r), "update uses a traced value"),
        (faulty(init=lambda s, k, problem: math.log(problem.rho)), "init uses a traced value"),
        (
            faulty(select=lambda s, x, t: jaxrot.Action(0, (t == 1) | (next(calls) % 2 == 0))),
            "under jit",
        ),
        (
            faulty(
                select=lambda s, x, t: jaxrot.Action(0, (t == 1) | batched(x)),
                update=lambda *args: args[-1],
            ),
            "under vmap",
        ),
    ],
)
def test_mistakes_are_explained(policy, message):
    with pytest.raises(PolicyError, match=message):
        check_policy(policy)
