"""Results on the user's screen: crowded plots, zeros, consoles, spreadsheets and notebooks."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import Restless, Stay, pretend, rows
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxrot
from jaxrot import cli


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def crowd(what):
    if what == "rho":
        return pretend(Stay(), rho=0.01 + np.arange(32) * 1e-9, horizon=200)
    name = "a policy" if what == "policies" else "a policy with a long name, " * 3
    policies = {f"{name} {i}": Restless(period=i + 1) for i in range(32)}
    return pretend(policies, rho=0.01, horizon=200)


@pytest.mark.end_to_end
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("what", ["policies", "long labels", "rho"])
def test_32_lines_leave_room_and_can_be_told_apart(what, given):
    ax = crowd(what).plot(Figure(layout="constrained").subplots() if given else None, kind="time")
    ax.figure.savefig(io.BytesIO())
    legend = ax.get_legend()
    assert min(ax.get_window_extent().size) >= 200
    assert all(ax.figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())
    assert not legend.get_window_extent().overlaps(ax.get_window_extent())
    assert len({text.get_text() for text in legend.get_texts()}) == 32
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 32


@pytest.mark.end_to_end
@pytest.mark.parametrize("given", [False, True])
def test_32_boxes_with_long_labels_leave_room(given):
    figure = Figure(layout="constrained")
    ax = crowd("long labels").plot(figure.subplots() if given else None, kind="spread")
    ax.figure.savefig(io.BytesIO())
    assert min(ax.get_window_extent().size) >= 200


def test_close_values_of_rho_differ_in_the_table():
    assert len({line.split()[2] for line in str(crowd("rho")).splitlines()[1:]}) == 32


@pytest.fixture(scope="module")
def without_regret():
    env = jaxrot.Env(reservoir=jaxrot.reservoirs.Empirical([0.5]))
    return jaxrot.sweep(Stay(), env=env, rho=[0, 0.01], horizon=[100, 200])


@pytest.mark.parametrize("kind", ["rho", "horizon", "time", "spread"])
@pytest.mark.parametrize("rho", [[0], [0, 0.01]])
def test_zero_stays_in_view_on_a_log_axis(kind, rho, without_regret):
    ax = without_regret.select(rho=rho).plot(Figure().subplots(), kind=kind, log=True)
    ax.figure.draw_without_rendering()
    x = 0 if kind in ("rho", "spread") else 100
    assert ax.bbox.contains(*ax.transData.transform((x, 0)))


def test_a_greek_label_prints_in_cp1252_and_stays_whole_in_the_file(tmp_path, monkeypatch):
    results = pretend({"δ é": Stay()}, rho=0, horizon=5, out=tmp_path)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    print(results)
    assert cli.main(["summary", str(tmp_path)]) == 0
    assert cli.main(["plot", str(tmp_path), "--out", str(tmp_path / "ϱ.png")]) == 0
    sys.stdout.flush()
    assert raw.getvalue().decode("cp1252").count("\\u03b4 é") == 2
    assert rows(tmp_path / "runs.csv")[0]["policy"] == "δ é"


def test_a_table_that_is_held_open_fails_the_sweep_and_loses_no_run(tmp_path, monkeypatch):
    def replace(old, new, usual=Path.replace):
        if new.name == "runs.csv":
            raise PermissionError(13, "Access is denied")  # Windows, while Excel has the file
        return usual(old, new)

    pretend(Stay(), rho=0, horizon=5, seeds=2, out=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        with pytest.raises(OSError, match=r"runs\.csv: Access is denied.*saved"):
            pretend(Stay(), rho=0, horizon=5, seeds=3, out=tmp_path)
    assert len(jaxrot.load(tmp_path).runs["seed"]) == 3
    pretend(Stay(), rho=0, horizon=5, seeds=3, out=tmp_path)
    assert len(rows(tmp_path / "runs.csv")) == 3


@pytest.mark.end_to_end
def test_a_notebook_shows_progress_and_an_escaped_table(notebook):
    outputs = notebook(
        "import jaxrot\njaxrot.sweep({'<b>&': jaxrot.AlwaysFresh()}, rho=0, horizon=100, seeds=2)"
    )
    assert "100%|" in outputs["stderr"]
    row = "<tr><td>&lt;b&gt;&amp;</td><td>100</td><td>0</td><td>2</td>"
    assert row in "".join(outputs["text/html"].split())
