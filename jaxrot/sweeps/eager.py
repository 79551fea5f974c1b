"""With jit disabled, runs are played one by one in the caller's thread, for `print` and `pdb`."""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxrot.engine.rollout import simulate
from jaxrot.inputs import checks
from jaxrot.parameters.pytrees import replace_unchecked
from jaxrot.results.grid import Cell, Experiment
from jaxrot.results.ledger import Finished


def play(
    experiment: Experiment,
    wanted: Mapping[Cell, list[range]],
    receive: Callable[[Finished], None],
    saving: bool,
) -> None:
    """Each run is a tile. Unless it is saved, the policy is never traced."""
    key = checks.single_key(np.array(experiment.key, np.uint32))
    for (label, horizon, rho), spans in wanted.items():
        policy, env = experiment.policies[label], replace_unchecked(experiment.env, rho=rho)
        ran = jax.default_backend(), str(experiment.definition(label, horizon)) if saving else ""
        for seed in (seed for span in spans for seed in span):
            run = jax.device_get(simulate(jax.random.fold_in(key, seed), policy, env, horizon))
            results = run.times, run.curve[None, None], run.arms_drawn[None, None]
            receive(Finished(label, horizon, np.array([rho]), np.array([seed]), *results, *ran))
