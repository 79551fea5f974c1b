"""Measures in directories, joins, tables and commands."""

import functools
import multiprocessing
import runpy
import shlex
import sys
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import (
    LOOPBACK,
    ROOT,
    Recording,
    Restless,
    Stay,
    assert_same_runs,
    blocks,
    contents,
    pretend,
    python,
    rows,
)
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxrot
from jaxrot import cli

MEASURES = {"switches": lambda step: step.switched, "small": lambda step: step.regret / 1e9}
EDITED = MEASURES | {"small": lambda step: step.regret / 2e9}
REWORDED = MEASURES | {"switches": lambda step: jnp.where(step.switched, 1, 0)}
OPTIONS = {"rho": 0.01, "horizon": 200, "seeds": 2, "measures": MEASURES}


def sweep(policies=None, **options):
    return jaxrot.sweep(policies or Restless(), **OPTIONS | options)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def test_they_are_saved_and_resume_in_any_order():
    first = sweep(out="out")
    assert_same_runs(jaxrot.load("out"), first)
    assert [float(row["small"]) for row in rows("out/runs.csv")] == first.runs["small"].tolist()
    with Recording() as executor:
        more = sweep(
            out="out", seeds=3, measures=dict(reversed(MEASURES.items())), executor=executor
        )
    assert [run[3] for run in executor.runs] == [2]
    for results in more, jaxrot.load("out"), jaxrot.join([first, more]):
        assert_same_runs(results, sweep(seeds=3))
    assert list(rows("out/runs.csv")[0]) == list(first.runs)


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (None, "measure small is present .* and absent .*; measure switches is present"),
        (MEASURES | {"age": lambda step: step.n}, "measure age is absent .* and present"),
        (EDITED, ": the stamp of measure small .*is not as i"),
    ],
)
@pytest.mark.parametrize(
    "others",
    [{}, {"policies": Stay()}, {"policies": Stay(), "env": {"b": jaxrot.Env()}}],
    ids=["the same cell", "another policy", "nothing in common"],
)
def test_other_measures_are_refused_by_name(measures, message, others, tmp_path):
    first = sweep(out="out", env={"a": jaxrot.Env()})
    before, options = (
        contents(tmp_path),
        {"env": {"a": jaxrot.Env()}, "measures": measures} | others,
    )
    with pytest.raises(ValueError, match=message):
        sweep(out="out", **options)
    assert contents(tmp_path) == before
    with pytest.raises(ValueError, match=message):
        jaxrot.join([first, pretend(**{"policies": Restless()} | OPTIONS | options)])


@pytest.mark.end_to_end
def test_an_edit_that_changes_no_sum_resumes_and_then_joins():
    sweep(jaxrot.AlwaysFresh(), out="out")
    later = sweep(out="out", measures=REWORDED)  # the built-in policy is played again unasked
    joined = jaxrot.join([jaxrot.load("out"), later])
    assert joined.runs["switches"].tolist() == [199, 199, 3, 3]


def test_an_edit_is_checked_on_every_saved_run_or_refused():
    sweep(out="out")
    with pytest.raises(ValueError, match=r"stamp of measure small .* small reaches"):
        sweep(out="out", measures=EDITED)
    with pytest.raises(ValueError, match=r"stamp of measure switches .* add policy restless"):
        sweep(Stay(), out="out", measures=REWORDED)
    assert_same_runs(sweep(out="out", measures=REWORDED), sweep())


@pytest.mark.end_to_end
def test_a_process_pool_takes_a_lambda_and_a_local_class():
    class Local(Restless):
        pass

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_runs(sweep(Local(), executor=pool), sweep(Local()))


def test_any_name_survives_the_files():
    results = pretend(Stay(), out="out", **OPTIONS | {"measures": {'a, "ϱ"': lambda step: step.t}})
    assert list(rows("out/runs.csv")[0]) == list(jaxrot.load("out").runs) == list(results.runs)


@pytest.fixture(scope="module")
def timetables():
    policies = {f"every {period}": Restless(period=period) for period in (10, 50)}
    return sweep(policies, horizon=[201, 2001])


def test_every_table_takes_a_measure(timetables):
    assert timetables.summary(measure="switches")["mean"].tolist() == [20, 200, 4, 40]
    assert timetables.summary(measure="arms_drawn")["median"].tolist() == [21, 201, 5, 41]
    difference = timetables.compare("every 10", "every 50", measure="switches")
    assert difference["mean"].tolist() == [16, 160]
    times, curves = timetables.select("every 10", horizon=2001).curves(measure="switches")
    np.testing.assert_array_equal(curves, [(times - 1) // 10] * 2)
    slopes = jaxrot.theory.slopes(timetables, "period", measure="switches")
    assert (slopes["horizon"].tolist(), slopes["slope"].round(9).tolist()) == (
        [201, 2001],
        [-1, -1],
    )
    header, first_row = (line.split() for line in str(timetables).splitlines()[:2])
    assert (header[-2:], first_row[-2]) == (["switches", "small"], "20.00")


def test_a_slope_through_a_mean_of_zero_is_nan():
    results = sweep(Restless(period=300), horizon=[201, 2001])
    assert np.isnan(jaxrot.theory.slopes(results, "horizon", measure="switches")["slope"]).all()


def test_every_plot_takes_a_measure_and_names_it(timetables):
    def plot(**options):
        return timetables.select("every 10").plot(Figure().subplots(), **options)

    ax = plot(measure="switches")
    assert (ax.get_ylabel(), ax.lines[0].get_ydata().tolist()) == ("switches", [20, 200])
    ax = plot(measure="switches", kind="time", per_pull=True)
    assert (ax.get_ylabel(), ax.lines[0].get_ydata()[-1]) == ("switches per pull", 20 / 201)
    ax = timetables.select(horizon=201).plot(Figure().subplots(), measure="arms_drawn")
    assert ax.get_xlabel() == "arms_drawn, across seeds"
    (ax,) = timetables.plot_panels(Figure(), measure="arms_drawn").axes
    assert (ax.get_ylabel(), ax.lines[0].get_ydata().tolist()) == ("arms_drawn", [21, 201])
    with pytest.raises(ValueError, match=r"baselines.*'small'"):
        plot(measure="small", baselines=True)


def test_a_measure_that_is_not_there_is_explained(timetables):
    one = timetables.select(horizon=201)
    over_time = one.curves, functools.partial(one.plot, kind="time")
    compare = functools.partial(one.compare, "every 10", "every 50")
    slopes = functools.partial(jaxrot.theory.slopes, timetables, "horizon")
    for ask in *over_time, one.summary, one.plot_panels, compare, slopes:
        with pytest.raises(ValueError, match=r"'swiches'.*'switches'"):
            ask(measure="swiches")
    for ask in over_time:
        with pytest.raises(ValueError, match=r"arms_drawn.*fresh"):
            ask(measure="arms_drawn")


SWEEP = "sweep --policy always_fresh --rho 0 --horizon 9 --seeds 2 --out out --measure"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    (tmp_path / "gauges.py").write_text("def age(step):\n    return step.n\ngood = age\nlimit = 1")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        status, printed = cli.main(shlex.split(line)), capsys.readouterr()
        return status, printed.err if status else printed.out

    yield run
    sys.modules.pop("gauges", None)


def test_the_commands(command, tmp_path):
    status, printed = command(f"{SWEEP} switches good simple gauges:age")
    assert (status, printed.splitlines()[0].split()[-4:]) == (
        0,
        ["switches", "good", "simple", "age"],
    )
    assert jaxrot.load("out").runs["age"].tolist() == [9, 9]
    header, row = command("summary out --measure switches")[1].splitlines()
    assert (header.split()[4], row.split()[4]) == ("switches", "8.000")
    assert command("plot out --measure age")[0] == 0
    assert (tmp_path / "out" / "plot.png").exists()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("switch", "unknown measure 'switch': did you mean switches?"),
        ("gauges:limit", "measure 'gauges:limit' must be a function"),
        ("good gauges:good", "two measures have the name 'good'"),
    ],
)
def test_a_bad_option_is_explained(command, given, message):
    status, said = command(f"{SWEEP} {given}")
    assert status == 2
    assert message in said


@pytest.mark.end_to_end
@pytest.mark.usefixtures("command")
def test_the_manuals_example_as_two_jobs_and_through_dask(tmp_path):
    example = blocks(ROOT / "docs" / "measures.md", "python")[0]

    def run(seeds, out, executor=None):
        changed = example.replace("seeds=100", f"seeds={seeds}, executor=executor")
        (tmp_path / "example.py").write_text(changed.replace("results/widths", out))
        return runpy.run_path("example.py", {"executor": executor}, "__main__")["results"]

    whole = run(100, "whole")
    assert np.diff(whole.summary(measure="switches")["mean"]).max() < 0
    run(range(50), "first"), run(range(50, 100), "second")
    assert_same_runs(jaxrot.load(["first", "second"]), whole)
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        assert_same_runs(run(100, "dask", client.get_executor()), whole)
        client.run(exec, "import sys; sys.modules['gauges'] = None")  # it must travel
        line = f"{SWEEP} good gauges:age --scheduler {cluster.scheduler_address}"
        python("-m", "jaxrot", *line.split(), cwd=tmp_path)
    assert jaxrot.load("out").runs["age"].tolist() == [9, 9]
