"""Plots on axes that hold something already, and under the user's own `rcParams`."""

import io
import shutil

import matplotlib
import matplotlib.style
import numpy as np
import pytest
from helpers import Stay, differing, pretend
from matplotlib import pyplot
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.text import Text

import jaxrot
from jaxrot import cli

KINDS = "rho", "horizon", "time", "spread"
AWKWARD = r"my_50% $a$ & {b} #1 ^~\<|>"
COMPUTER_MODERN = {"font.family": "cmr10", "axes.formatter.use_mathtext": True}
needs_latex = pytest.mark.skipif(not shutil.which("latex"), reason="needs LaTeX")


def sweep(*labels, rho=(1e-3, 1e-2), horizon=200, noise=1.0):
    env = jaxrot.Env(noise=jaxrot.noise.Gaussian(noise))
    return pretend(differing(labels), env=env, rho=rho, horizon=horizon, seeds=4)


def run(steps):
    return jaxrot.Steps(np.zeros(steps, int), np.linspace(1, 0, steps), np.zeros(steps))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def looks(lines):
    return {(to_hex(x.get_color()), x.get_marker(), x.get_linestyle()) for x in lines}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    "labels", [["a", "b"], ["a", "a"], ["ucb_tp", "ucb_tp"], ["a", "ucb_tp"], ["a"] * 14]
)
def test_each_result_has_its_own_style_and_entry(labels, ax):
    for label in labels:
        sweep(label).plot(ax)
    assert legend(ax) == labels
    assert len(looks(ax.get_legend().legend_handles)) == len(labels)


def test_the_users_entries_stay(ax):
    (renamed,) = ax.plot([0, 1], label="old name")
    ax.legend([renamed, Patch(color="red")], [r"$\alpha$", "proxy"], title="Mine")
    ax.plot([1, 0], label="later")
    sweep("$a$").plot(ax)
    sweep("b").plot(ax)
    assert legend(ax) == [r"$\alpha$", "proxy", "later", "$a$", "b"]
    texts = ax.get_legend().get_texts()
    assert (texts[0].get_parse_math(), texts[3].get_parse_math()) == (True, False)
    assert ax.get_legend().get_title().get_text() == "Mine"


def test_a_second_baseline_is_drawn_only_if_it_differs(ax):
    for label, noise in ("a", 1.0), ("b", 1.0), ("c", 2.0):
        sweep(label, rho=[0.1, 0.2], noise=noise).plot(ax, baselines=True, per_pull=True)
    lowest = r"optimum $\lambda_T$"
    assert legend(ax) == ["a", lowest, "always fresh", "b", "c", lowest]
    *_, line, baseline = ax.get_legend().legend_handles
    assert baseline.get_color() == line.get_color()


def test_a_baseline_of_one_point_shows(ax):
    sweep("a", rho=0).plot(ax, kind="rho", baselines=True)
    assert [line.get_marker() for line in ax.lines if line.get_linestyle() == "--"] == ["_"]


def test_a_large_legend_makes_a_new_figure_taller_and_no_other():
    ax = sweep(*"abcdefghijklm").plot()
    height = ax.figure.get_figheight()
    assert height > pyplot.rcParams["figure.figsize"][1]
    assert sweep("a").plot(ax).figure.get_figheight() == height
    pyplot.close(ax.figure)


def test_the_legend_can_be_left_to_the_user(ax):
    results = sweep("a", "$b$")
    assert results.plot(ax, baselines=True, legend=False).get_legend() is None
    assert not results.plot_panels(Figure(), legend=False).legends
    ax.legend()
    assert legend(ax) == ["a", r"\$b\$", "optimum T·λ_T", "always fresh"]  # which draws as $b$


def test_boxes_go_below_those_on_the_same_axes():
    left, right = Figure().subplots(1, 2, sharey=True)
    for label, ax in ("a", right), ("a", left), ("b", left):
        sweep(label, rho=0.01).plot(ax, kind="spread")
    rows = [(x.get_position()[1], x.get_text()) for x in left.get_yticklabels()]
    assert (rows, left.get_ylim()) == ([(0, "a"), (1, "b")], (1.5, -0.5))
    assert len({box.get_facecolor() for box in left.patches}) == 2


@pytest.mark.parametrize("order", [1, -1])
def test_one_results_logarithm_does_not_hide_anothers_zero(order, ax):
    for rho in [[0, 0.01], [1e-4, 0.1]][::order]:
        sweep("a", rho=rho).plot(ax)
    assert ax.get_xscale() == "symlog"
    assert ax.get_xlim()[0] <= 0


@pytest.mark.parametrize("steps", [10, 30_000])
def test_two_traces_have_two_colours(steps, ax):
    for _ in range(2):
        jaxrot.plot_trace(run(steps), ax)
    colours = [x.get_color() for x in ax.lines] + [x.cmap(1.0) for x in ax.images]
    assert len(set(colours)) == 2
    assert all(image.cmap(0.0)[3] == 0 for image in ax.images)  # what lies below shows through


@pytest.mark.parametrize("kind", KINDS)
def test_every_line_shows_on_a_dark_background(kind):
    results = sweep(*"abcdefghijkl", rho=0.01)
    with matplotlib.style.context("dark_background"):
        ax = results.plot(Figure().subplots(), kind=kind, baselines=kind != "spread")
    assert min(max(to_rgb(line.get_color())) for line in ax.lines) > 0.4


def test_symbols_are_mathematics_and_labels_are_text(ax):
    sweep("a_$1$", horizon=[100, 200]).plot(ax, kind="time", baselines=True)
    assert legend(ax)[0] == r"a_\$1\$, $T$ = 100, $\varrho$ = 0.001"
    assert legend(ax)[-2] == r"optimum $T \cdot \lambda_T$"
    assert ax.lines[0].get_label() == r"a_\$1\$, T = 100, ϱ = 0.001"


def test_latex_is_given_only_what_it_can_set(ax):
    with matplotlib.rc_context({"text.usetex": True}):
        sweep("a_5% T^2").plot(ax, kind="time", legend=False)
        (panel,) = jaxrot.plot_trace({"β_1": run(9)}, Figure().subplots())
    escaped = r"a\_5\% T\textasciicircum{}2, $\varrho$ = 0.001"
    assert ax.lines[0].get_label() == escaped
    titles = [x for x in panel.findobj(Text) if x.get_text().startswith("β_1")]
    assert [title.get_usetex() for title in titles] == [False]


def test_computer_modern_does_not_draw_an_underscore_as_a_dot():
    with matplotlib.rc_context(COMPUTER_MODERN):
        ax = sweep("a", "b_c").plot(Figure().subplots())
    assert [x.get_fontname() for x in ax.get_legend().get_texts()] == ["cmr10", "STIXGeneral"]


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    "settings",
    [COMPUTER_MODERN, pytest.param({"text.usetex": True}, marks=[needs_latex, pytest.mark.slow])],
)
def test_every_plot_draws_with_all_its_signs(settings, caplog):
    """A missing sign is a warning, or else a line in Matplotlib's log."""
    results = sweep(AWKWARD, "δ_é", rho=["1/T", "T^-0.5"], horizon=[100, 200])
    with matplotlib.rc_context(settings):
        for kind in KINDS:
            ax = results.plot(Figure().subplots(), kind=kind, baselines=kind != "spread")
            ax.figure.savefig(io.BytesIO())
        ax = results.select(AWKWARD).plot(Figure().subplots(), kind="time")
        ax.legend()  # the user's own, from the lines' labels
        ax.figure.savefig(io.BytesIO(), format="pdf")
        envs = dict.fromkeys([AWKWARD * 3, "β = 2"], jaxrot.Env())
        titled = pretend({AWKWARD: Stay()}, env=envs, rho=0.01, horizon=200, seeds=4)
        titled.plot_panels(Figure(), baselines=True).savefig(io.BytesIO())
        runs, figure = {AWKWARD: run(9), "δ": run(9)}, Figure()
        jaxrot.plot_trace(runs, figure.subplots(2))
        figure.savefig(io.BytesIO())
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]


@needs_latex
@pytest.mark.slow
def test_the_papers_caption_is_whole_under_latex(tmp_path, monkeypatch):
    captions = []
    monkeypatch.setattr(Figure, "savefig", lambda f, *_, **__: captions.append(f.get_supxlabel()))
    with matplotlib.rc_context({"text.usetex": True}):
        assert cli.main(["paper", "--horizon", "10", "--seeds", "2", "--out", str(tmp_path)]) == 0
    assert captions[0] == r"Means and 95\% intervals; seeds: 2"
