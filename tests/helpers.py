"""What several test files share."""

import contextlib
import csv
import functools
import itertools
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrot
from jaxrot import noise, reservoirs, rotting
from jaxrot.backend import draws
from jaxrot.cli import specs
from jaxrot.engine.loops import checkpoints
from jaxrot.results.runs import Runs

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
LOOPBACK = {  # for a LocalCluster
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}

POLICIES = {name: cls() for name, cls in specs.built_in(jaxrot.Policy).items()} | {
    f"{cls.name}.released": cls.released() for cls in (jaxrot.UCBTP, jaxrot.AUCBTP, jaxrot.SSUCB)
}

ENVIRONMENTS = {  # between them, every built-in part
    parts[0].name: jaxrot.Env(0.01, *parts)
    for parts in [
        (rotting.Random(), reservoirs.BetaRegular(2), noise.Bernoulli()),
        (rotting.Harmonic(), reservoirs.Empirical([0.2, 0.4]), noise.Bounded()),
        (rotting.Abrupt([3]),),
        (rotting.Plateau(),),
        (rotting.Adversary(),),
        (rotting.Budget(rotting.Ceiling(0.5), 1, 90), reservoirs.Uniform(), noise.Bernoulli()),
        (rotting.Uneven(),),
    ]
}


def crossed(first, second):
    """Every pair. Those that have neither axis's first value add little, so they are end to end."""
    pairs = itertools.product(enumerate(first), enumerate(second))
    longer = pytest.mark.end_to_end
    return [pytest.param(a, b, marks=longer if i and j else []) for (i, a), (j, b) in pairs]


def quick_for(*quick, among):
    """Parameters, of which all but these are end to end."""
    return [pytest.param(x, marks=[] if x in quick else pytest.mark.end_to_end) for x in among]


def policy_names(*quick):
    """Every policy. Each costs seconds to compile, so all but these are marked slow."""
    return [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in POLICIES]


LONGEST, MOST_ARMS = 6000, 300  # that `drawn_from` serves


@jax.jit
def _draws(key):
    words, counters = draws.key_words(key), np.arange(LONGEST + 1)
    steps = draws.scan_steps(lambda _, drawn: (None, drawn), None, words, 0, LONGEST)[1]
    streams = {"arms": draws.ARMS, "master": draws.MASTER, "traits": draws.TRAITS}
    return steps._asdict() | {
        name: draws.uniform(words, s, counters) for name, s in streams.items()
    }


@jax.jit
def _index_draws(key, t):
    words = draws.step_key(draws.key_words(key), t)
    return draws.normals(words, MOST_ARMS), draws.uniforms(words, MOST_ARMS), jnp.stack(words)


def drawn_from(key):
    """A run's random numbers, for the reference."""

    @functools.lru_cache(1)
    def of_index(t):
        normal, uniform, words = _index_draws(key, t)
        return SimpleNamespace(normal=normal.tolist(), uniform=uniform.tolist(), words=words)

    streams = {name: x.tolist() for name, x in _draws(key).items()}
    return SimpleNamespace(**streams, of_index=of_index)


def blocks(page, language):
    """The code of a page of the manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


class Stay(jaxrot.Policy):
    """Pull one arm for ever. With `fill=0` it never asks for that arm."""

    fill: float = 1.0
    slot: int = 0

    def init(self, key, problem):
        return jnp.zeros(())

    def select(self, state, t):
        return jaxrot.Action(self.slot, (t == 1) & (self.fill > 0))

    def update(self, state, t, action, reward):
        return state


def differing(labels):
    """For each label, a `Stay` of its own. All make the same runs."""
    return {label: Stay(fill=1 + place) for place, label in enumerate(labels)}


class Restless(jaxrot.AlwaysFresh):
    period: int = 50

    def select(self, state, t):
        return jaxrot.Action(fresh=(t - 1) % self.period == 0)


class Loop(NamedTuple):
    """The last state of the bandit. The other fields have an entry for each step."""

    bandit: Any
    actions: Any
    outcomes: Any
    arms_drawn: Any
    views: Any


def own_loop(key, policy, env, horizon):
    """A run as a user writes it."""

    def step(states, _):
        learner, bandit = states
        t = bandit.steps + 1
        action = policy.select(learner, t)
        bandit, outcome = env.step(bandit, action)
        learner = policy.update(learner, t, action, outcome.reward)
        view = policy.view(learner, problem) if hasattr(policy, "view") else None
        return (learner, bandit), (action, outcome, bandit.arms_drawn, view)

    problem = jaxrot.Problem(horizon, env.rho, env.reservoir.best())
    start = policy.init(key, problem), env.init(key, policy.slots(horizon))
    (_, bandit), steps = jax.lax.scan(step, start, length=problem.horizon)
    return Loop(bandit, *steps)


class Recording(ThreadPoolExecutor):
    """An executor that remembers the tiles that it was given."""

    def __init__(self, workers=2):
        super().__init__(workers)
        self.tiles = []

    def submit(self, function, tile):
        self.tiles.append(tile)
        return super().submit(function, tile)

    @property
    def runs(self):
        return sorted(run for tile in self.tiles for run in runs_of(tile))


class Pretending(Recording):
    """An executor that makes its runs up, for tests of bookkeeping. It compiles nothing."""

    def submit(self, function, tile):
        return super().submit(made_up, tile)


def made_up(tile):
    """Runs whose numbers follow from their cell and seed."""
    times, seed = checkpoints(tile.cells[0].horizon).steps, np.array(tile.seeds)
    return [
        Runs(
            backends=("cpu",),
            times=times,
            seed=seed,
            curve=np.outer(cell.rho + 1 / (2 + seed), times).astype(tile.recipe.dtype),
            arms_drawn=(1 + seed % 7).astype("int32"),
            measures={
                name: np.outer(len(name) + seed, times).astype(tile.recipe.dtype)
                for name in tile.recipe.measure_names
            },
        )
        for cell in tile.cells
    ]


def pretend(*args, **options):
    """A sweep whose new runs are made up."""
    with Pretending() as executor:
        return jaxrot.sweep(*args, executor=executor, **options)


def label(policy):
    """The label that a sweep gives a policy."""
    return pretend(policy, rho=0.01, horizon=9, seeds=1).runs["policy"].item()


def runs_of(tile):
    """Each run's policy, horizon, rho and seed, and then its environment, if not the default."""

    def as_typed(rho):
        return float(str(np.dtype(tile.recipe.dtype).type(rho)))

    return [
        (cell.policy, cell.horizon, as_typed(cell.rho), seed, *{cell.env} - {"default"})
        for cell in tile.cells
        for seed in tile.seeds
    ]


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_runs(first, second):
    assert first.runs.keys() == second.runs.keys()
    for name, column in first.runs.items():
        np.testing.assert_array_equal(column, second.runs[name], err_msg=name)


def python(*words, cwd=None, **variables):
    """Run Python in a process of its own, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=cwd,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def running(*words, cwd=None):
    with subprocess.Popen(
        [sys.executable, *map(str, words)], cwd=cwd, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)
