import itertools
import math

import jax
import jax.numpy as jnp
import pytest
from helpers import POLICIES, Stay, policy_names
from jax import lax, random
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


def drawing(draw, update=lambda key: key):
    return faulty(
        init=lambda s, key, problem: {"key": key},
        select=lambda s, x, t: jaxrot.Action(0, (t == 1) | (draw(x["key"], t) < 0.1)),
        update=lambda s, x, *_: {"key": update(x["key"])},
    )


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "draw", [lambda key, t: random.uniform(key), lambda key, t: random.normal(random.split(key)[1])]
)
def test_a_key_that_is_drawn_from_must_be_replaced(draw):
    with pytest.raises(PolicyError, match=r"state\['key'\] .*never replaced"):
        check_policy(drawing(draw), horizon=20)
    check_policy(drawing(draw, update=lambda key: random.split(key)[0]), horizon=20)


@pytest.mark.end_to_end
def test_a_key_that_is_folded_need_not():
    check_policy(drawing(lambda key, t: random.uniform(random.fold_in(key, t))), horizon=20)


def leaving(when):
    return faulty(select=lambda s, x, t: jaxrot.Action(0, (t == 1) | when(t)))


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("policy", "effect"),
    [
        (leaving(lambda t: jnp.log(t**3) > 0), "the action at step 1291"),
        (leaving(lambda t: lax.cond(t > 5, lambda: t * t * t, lambda: t) > 0), ".* step 1291"),
        (
            faulty(init=lambda *_: {"n": 0}, update=lambda s, x, t, *_: {"n": x["n"] + 2000 * t}),
            "st",
        ),
    ],
)
def test_an_int32_that_overflows_within_the_horizon_is_reported(policy, effect):
    check_policy(policy, horizon=1290)
    with pytest.raises(PolicyError, match=f"an int32 overflows .* changes {effect}"):
        check_policy(policy, horizon=2000)


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "when",
    [
        lambda t: jnp.log(t.astype(float) ** 3) > 20,
        lambda t: 2 ** (t % 20) > 100,  # JAX's own powers overflow, and drop the result
        lambda t: jnp.where(t < 1000, t**3, 0) > 100,
        lambda t: t.astype("uint32") * jnp.uint32(2654435761) < 2**30,
        lambda t: jax.nn.relu(t - 5.0) > 9,
    ],
)
def test_one_that_is_dropped_or_meant_is_not(when):
    check_policy(leaving(when), horizon=2000)
