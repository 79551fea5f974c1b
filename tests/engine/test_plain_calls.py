"""Under some releases of JAX, a plain call of `simulate` or `trace` is compiled as a sweep is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Restless

import jaxrot
from jaxrot.backend import jax_releases
from jaxrot.engine import compilation, rollout

KEY, ENV, HORIZON = jax.random.key(0), jaxrot.Env(0.01), 300


@pytest.fixture
def plain_calls(monkeypatch):
    """The horizons of the calls that were so compiled. The release here need not be such a one."""
    horizons, call = [], compilation.call_on_cpu

    def spy(loop, inputs, horizon, device):
        horizons.append(horizon)
        return call(loop, inputs, horizon, device)

    request = jax_releases.one_kernel_request() or (lambda results: results)
    monkeypatch.setattr(rollout, "one_kernel_request", lambda: request)
    monkeypatch.setattr(compilation, "call_on_cpu", spy)
    return horizons


@pytest.mark.end_to_end
@pytest.mark.parametrize("play", [jaxrot.simulate, jaxrot.trace])
def test_it_gives_what_a_call_under_jit_gives(play, plain_calls, compilations):
    under_jit = jax.jit(lambda key: play(key, Restless(), ENV, HORIZON))(KEY)
    assert plain_calls == []
    for found, right in zip(play(KEY, Restless(), ENV, HORIZON), under_jit, strict=True):
        np.testing.assert_array_equal(found, right, strict=True)
    other_key = jax.random.key(1)
    compilations.clear()
    play(other_key, Restless(period=7), jaxrot.Env(0.5), HORIZON)
    assert (plain_calls, compilations) == ([HORIZON] * 2, [])


def test_a_call_inside_a_transformation_stays_part_of_it(plain_calls):
    def constant():
        return jaxrot.simulate(KEY, Restless(), ENV, HORIZON).regret

    def with_a_hidden_tracer(period):
        class Closure(jaxrot.AlwaysFresh):
            def select(self, state, t):
                return jaxrot.Action(fresh=(t - 1) % period == 0)

        return jaxrot.simulate(KEY, Closure(), ENV, HORIZON).arms_drawn

    jax.eval_shape(constant)
    assert jax.vmap(with_a_hidden_tracer)(jnp.array([3, 100])).tolist() == [100, 3]
    assert plain_calls == []


class Sorting(Restless):
    def init(self, key, problem):
        return jnp.zeros(5)

    def update(self, state, t, action, reward):
        return jnp.sort(state.at[jnp.argmin(state)].add(reward))


@pytest.mark.end_to_end
def test_what_cannot_be_one_kernel_still_runs(plain_calls):
    assert jaxrot.simulate(KEY, Sorting(), ENV, 320).arms_drawn == 7
    assert plain_calls == [320]


@pytest.mark.end_to_end
def test_a_callback_is_called_once_a_step(plain_calls):
    steps = []

    class Telling(Sorting):
        def update(self, state, t, action, reward):
            jax.debug.callback(lambda t: steps.append(int(t)), t, ordered=True)
            return super().update(state, t, action, reward)

    assert jaxrot.simulate(KEY, Telling(), ENV, 320).arms_drawn == 7
    jax.effects_barrier()
    assert steps == list(range(1, 321))
