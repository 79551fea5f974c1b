"""Any sequence of sweeps, edits, interruptions and damage keeps every run, and keeps it true."""

import functools
import shutil
import tempfile
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import Restless, contents, rows, runs_of
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import jaxrot

SEEDS = 6
CODE = {"period": 10, "reworded": False, "top": 1.0}


class Edited(jaxrot.AlwaysFresh):
    def select(self, state, t):
        period = CODE["period"]
        return jaxrot.Action(fresh=t % period == 1 if CODE["reworded"] else (t - 1) % period == 0)


class EditedArms(jaxrot.reservoirs.Reservoir):
    def quantile(self, u):
        return u * CODE["top"]


class Arms(jaxrot.reservoirs.Reservoir):
    top: float

    def quantile(self, u):
        return u * self.top


POLICIES = {"edited": Edited(), "steady": Restless(period=1)}
ENV = jaxrot.Env(reservoir=EditedArms())


def behaviour(label):
    return CODE["period"] if label == "edited" else 1, CODE["top"]


@functools.cache
def fresh(period, top, horizon, rho, seed):
    """The run by other means: `simulate`, with parameters in place of edits."""
    key, env = jax.random.fold_in(jax.random.key(0), seed), jaxrot.Env(rho, reservoir=Arms(top))
    return float(jaxrot.simulate(key, Restless(period=period), env, horizon).regret)


def by_run(results):
    columns = [results.runs[name].tolist() for name in ("policy", "horizon", "rho", "seed")]
    return dict(zip(zip(*columns, strict=True), results.runs["regret"].tolist(), strict=True))


def runs_in(label, horizon, rhos, seeds):
    return {(str(label), int(horizon), float(rho), int(seed)) for rho in rhos for seed in seeds}


class CtrlC(BaseException):
    """Like KeyboardInterrupt, which would stop pytest."""


class Faltering(ThreadPoolExecutor):
    """Loses the first `lost` tiles and finishes `finished` more. Then comes Ctrl-C."""

    def __init__(self, lost=0, finished=10**6):
        super().__init__()
        self.lost, self.left, self.runs, self.waiting = lost, finished, [], []

    def submit(self, function, tile):
        future = Future()
        if self.lost:
            self.lost -= 1
            self.waiting.append(future)
        elif self.left:
            self.left -= 1
            future.set_result(function(tile))
            self.runs += [run[:4] for run in runs_of(tile)]  # all are in one environment
        else:
            future.set_exception(CtrlC())
        return future


requests = st.fixed_dictionaries(
    {
        "labels": st.sampled_from([["edited"], ["edited", "steady"], ["steady"]]),
        "rho": st.sampled_from([[0.01], [0.1], [0.1, 0.01]]),
        "horizon": st.sampled_from([70, 130]),
        "seeds": st.integers(2, SEEDS),
    }
)


class OneDirectory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        CODE.update(period=10, reworded=False, top=1.0)
        self.out, self.last = Path(tempfile.mkdtemp()), None
        self.saved = {}  # each finished, undamaged run, with the behaviour that gave it

    def teardown(self):
        shutil.rmtree(self.out)

    def attempt(self, request, executor):
        options, before = dict(request), contents(self.out)
        policies = {label: POLICIES[label] for label in options.pop("labels")}
        stale = any(
            old[1] != CODE["top"] or (run[0] in policies and old != behaviour(run[0]))
            for run, old in self.saved.items()
        )
        sweep = functools.partial(
            jaxrot.sweep, policies, env=ENV, out=self.out, executor=executor, tile_size=2, **options
        )
        self.last = request
        if stale:
            with pytest.raises(ValueError, match=r"stamp.*"):
                sweep()
            assert contents(self.out) == before
            return
        try:
            found = by_run(sweep())
        except CtrlC:
            found = None
        assert not self.saved.keys() & set(executor.runs)
        self.saved |= {run: behaviour(run[0]) for run in executor.runs}
        if found is not None:
            assert len(found) == len(policies) * len(options["rho"]) * options["seeds"]
            assert found == {run: fresh(*behaviour(run[0]), *run[1:]) for run in found}
            assert len(rows(self.out / "runs.csv")) == len(self.saved)

    @rule(request=requests)
    def sweep(self, request):
        self.attempt(request, Faltering())

    @precondition(lambda self: self.last)
    @rule()
    def extend(self):
        self.attempt(self.last | {"seeds": min(SEEDS, self.last["seeds"] + 2)}, Faltering())

    @rule(label=st.sampled_from(list(POLICIES)), lost=st.integers(0, 1), finished=st.integers(0, 1))
    def interrupt(self, label, lost, finished):
        # No other rule has this rho, and whole tiles of it are left to do, or none.
        request = {"labels": [label], "rho": [0.5], "horizon": 70, "seeds": SEEDS}
        left = SEEDS - sum(run[:3] == (label, 70, 0.5) for run in self.saved)
        if left > 2 * (lost + finished):
            self.attempt(request, Faltering(lost, finished))
            self.last = None

    @rule(change=st.sampled_from([("period", 10), ("period", 20), ("top", 1.0), ("top", 0.5)]))
    def edit(self, change):
        CODE.update([change])

    @rule()
    def reword(self):
        CODE["reworded"] ^= True

    @precondition(lambda self: self.saved)
    @rule(data=st.data(), kept=st.sampled_from([None, 0, 500]))
    def damage(self, data, kept):
        whole = sorted(path for path in self.out.glob("tiles/*") if path.stat().st_size > 500)
        path = data.draw(st.sampled_from(whole))
        with np.load(path) as tile:
            for run in runs_in(*(tile[name] for name in ("policy", "horizon", "rho", "seed"))):
                del self.saved[run]
        path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])

    @invariant()
    def every_run_is_there_and_is_that_of_its_code(self):
        if not (self.out / "manifest.json").exists():
            assert not self.saved
            return
        found = by_run(jaxrot.load(self.out))
        assert found.keys() == self.saved.keys()
        for run, regret in found.items():
            assert regret == fresh(*self.saved[run], *run[1:])


@pytest.mark.parametrize(
    "sequences",
    [pytest.param(10, marks=pytest.mark.end_to_end), pytest.param(20, marks=pytest.mark.slow)],
)
def test_any_sequence(sequences):
    OneDirectory.TestCase.settings = settings(max_examples=sequences, stateful_step_count=12)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(is damaged|is unfinished)")
        OneDirectory.TestCase().runTest()
