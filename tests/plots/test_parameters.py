"""Lines against any parameter, and a legend on narrow axes."""

import io
from typing import Any

import numpy as np
import pytest
from helpers import DATA, Restless, crossed, pretend
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxrot
from jaxrot import UCBTP, Env, cli
from jaxrot.noise import Gaussian
from jaxrot.reservoirs import BetaRegular, Reservoir

OPTIONS = {"rho": 0.01, "horizon": 200, "seeds": 4}


def lines_of(ax):
    return {x.get_label(): x for x in ax.lines if not x.get_label().startswith("_")}


def drawn(policies, x, **options):
    """The x of each line, by its name. None for a level one."""
    ax = pretend(policies, **OPTIONS | options).plot(Figure().subplots(), x=x)
    assert ax.get_xlabel() == (x if isinstance(x, str) else x[0])
    return {
        name: None if line.get_marker() in ("None", "_") else line.get_xdata().tolist()
        for name, line in lines_of(ax).items()
    }


def test_a_line_rises_through_the_means_and_a_level_one_spans_it():
    policies = [*(UCBTP(confidence=c) for c in (2, 10, 0.5)), jaxrot.AlwaysFresh()]
    results = jaxrot.sweep(policies, **OPTIONS)
    means = results.summary()["mean"]
    ax = results.plot(Figure().subplots(), x="confidence", baselines=True)
    lines = lines_of(ax)
    assert list(lines)[:2] == ["ucb_tp", "always_fresh"]
    assert lines["ucb_tp"].get_xydata().tolist() == [[0.5, means[2]], [2, means[0]], [10, means[1]]]
    assert lines["always_fresh"].get_xydata().tolist() == [[0.5, means[3]], [10, means[3]]]
    assert ax.lines[-2].get_ydata() == pytest.approx([200 * jaxrot.theory.optimal_rate(0.01)] * 3)
    slopes = jaxrot.theory.slopes(results, "confidence")
    assert slopes["policy"].tolist() == ["ucb_tp"]
    assert slopes["slope"] == pytest.approx(
        np.polyfit(np.log([2, 10, 0.5]), np.log(means[:3]), 1)[0]
    )


def test_a_label_keeps_all_but_that_parameter():
    policies = [UCBTP(delta=d, confidence=c) for d in (None, 0.1) for c in (1e-7, 10)]
    both = [1e-7, 10]
    assert drawn(policies, "confidence") == {"ucb_tp": both, "ucb_tp(delta=0.1)": both}
    assert drawn(policies, "delta") == {
        "ucb_tp(confidence=1e-07), delta=None": None,
        "ucb_tp, delta=None": None,
        "ucb_tp(confidence=1e-07)": [0.1],
        "ucb_tp": [0.1],
    }


def test_chosen_labels_give_way_to_what_tells_lines_apart():
    named = {f"{d}/{c}": UCBTP(delta=d, confidence=c) for d in (0.1, 0.2) for c in (1, 2)}
    assert drawn(named, "confidence") == {"ucb_tp(delta=0.1)": [1, 2], "ucb_tp(delta=0.2)": [1, 2]}
    named = {"wide": Restless(period=9), "narrow": Restless(period=3), "other": UCBTP()}
    assert drawn(named, "period") == {"restless": [3, 9], "other": None}


def test_a_rule_stays_in_its_label():
    tuned = {"restless(period=T^(1/2))": lambda horizon, env: Restless(period=int(horizon**0.5))}
    found = drawn(tuned, ["period", "horizon"], horizon=[9, 100])
    assert found == {"restless(period=T^(1/2))": [3, 10]}


def version(offset, static=False):
    class Mine(jaxrot.AlwaysFresh):
        period: int = jaxrot.static(default=1) if static else 1

        def select(self, state, t):
            return jaxrot.Action(fresh=(t == 1) | (t % self.period == offset))

    return Mine


def test_two_versions_of_one_class_are_two_lines():
    policies = [version(offset)(period) for offset, period in ((0, 3), (0, 4), (1, 5), (1, 6))]
    assert drawn(policies, "period") == {
        "mine(period=3) to mine(period=4)": [3, 4],
        "mine(period=5) to mine(period=6)": [5, 6],
    }


def test_a_static_parameter_makes_one_line_unless_two_versions_have_one_value():
    old, new = version(0, static=True), version(1, static=True)
    assert drawn([old(3), old(4), old(5)], "period") == {"mine": [3, 4, 5]}
    with pytest.raises(ValueError, match=r"'a', 'c'.* other code"):
        drawn({"a": old(3), "b": old(4), "c": new(3)}, "period")


class Scored(Restless):
    window: int = jaxrot.static(default=1)
    score: Any = jaxrot.static(default=None)


@pytest.mark.parametrize("x", ["period", "window"])
def test_policies_that_differ_in_a_function_are_two_lines(x, tmp_path):
    up, down = (lambda r: r), (lambda r: -r)
    policies = [Scored(score=f, **{x: k}) for f, k in ((up, 2), (up, 3), (down, 4))]
    assert list(drawn(policies, x, out=tmp_path).values()) == [[2, 3], [4]]
    assert jaxrot.theory.slopes(jaxrot.load(tmp_path), x)["points"].tolist() == [2]


def test_the_users_class_keeps_its_defaults_out_of_a_label():
    policies = [Scored(period=p, window=w) for w in (1, 2) for p in (3, 50)]
    assert drawn(policies, "period") == {"scored": [3, 50], "scored(window=2)": [3, 50]}


def test_a_directory_that_records_no_defaults_has_its_lines():
    results = jaxrot.load(DATA / "format-4").select("tuned")
    ax = results.plot(Figure().subplots(), x=["periods", "rho"])
    assert [x.get_xdata().tolist() for x in lines_of(ax).values()] == [[100, 300]] * 2


def test_a_parameter_of_the_same_name_in_another_part_stays():
    class Spread(Reservoir):
        scale: float = 1.0

        def quantile(self, u):
            return 1 - self.scale * (1 - u)

    envs = [Env(reservoir=Spread(a), noise=Gaussian(b)) for a in (1, 0.2) for b in (0.5, 2)]
    assert drawn(jaxrot.AlwaysFresh(), "noise.scale", env=envs) == {
        "always_fresh, spread(scale=1), gaussian": [0.5, 2],
        "always_fresh, spread(scale=0.2), gaussian": [0.5, 2],
    }


def test_each_horizon_and_environment_has_its_own_line():
    policies, envs = [Restless(period=3), Restless()], {"a": Env(), "b": Env(noise=Gaussian(2))}
    found = drawn(policies, "period", horizon=[100, 200], env=envs)
    assert found == {f"restless, {x}, T = {t}": [3, 50] for x in "ab" for t in (100, 200)}
    figure = pretend(policies, env=envs, **OPTIONS).plot_panels(Figure(), x="period")
    assert [(ax.get_title(), list(lines_of(ax))) for ax in figure.axes] == [
        ("a", ["restless"]),
        ("b", ["restless"]),
    ]


def test_a_parameter_of_the_environment_moves_the_baselines_and_a_tuned_policy():
    envs = [Env(reservoir=BetaRegular(beta)) for beta in (3, 1)]
    tuned = {"tuned": lambda horizon, env: jaxrot.CBT(beta=env.reservoir.beta)}
    results = pretend(tuned, env=envs, **OPTIONS)
    (ax,) = results.plot_panels(Figure(), x="reservoir.beta", per_pull=True, baselines=True).axes
    assert (ax.get_title(), lines_of(ax)["tuned"].get_xdata().tolist()) == ("beta_regular", [1, 3])
    assert ax.lines[-1].get_ydata() == pytest.approx([1 / 2, 3 / 4], rel=1e-4)
    assert drawn(Restless(), "reservoir.beta", env=[*envs, Env()]) == {
        "restless, beta_regular": [1, 3],
        "restless, default": None,
    }


def test_an_unknown_name_gets_those_that_vary(tmp_path, capsys):
    results = pretend([Restless(period=3), Restless()], rho=[0, 0.1], horizon=9, out=tmp_path)
    for ask in results.plot, results.plot_panels, lambda x: jaxrot.theory.slopes(results, x):
        with pytest.raises(ValueError, match=r"'perod'.*\['rho', 'period'\]"):
            ask(x="perod")
    with pytest.raises(ValueError, match="give kind or x"):
        results.plot(kind="time", x="period")
    assert results.plot(Figure().subplots(), x="rho").get_xlabel().startswith("rotting rate")
    assert [cli.main(["plot", str(tmp_path), "--x", x]) for x in ("period", "perod")] == [0, 2]
    assert "['rho', 'period']" in capsys.readouterr().err


def test_an_axis_takes_any_name_and_then_the_users_mathematics():
    measures = {name: lambda step: step.t for name in ("$\\cost$", "plain")}
    results = pretend(Restless(), measures=measures, **OPTIONS)
    results.plot(Figure().subplots(), measure="$\\cost$").figure.savefig(io.BytesIO())
    assert results.plot(Figure().subplots(), measure="plain").yaxis.label.get_parse_math()


@pytest.fixture(scope="module")
def four_policies():
    policies = [UCBTP(confidence=c) for c in (10, 0.5, 2, 0.01)]
    labels = "ucb_tp", "marginal_value", "optimal_stopping", "forager"
    return jaxrot.sweep(dict(zip(labels, policies, strict=True)), **OPTIONS | {"rho": [0.01, 0.1]})


def assert_nothing_is_under_the_legend(ax):
    canvas, legend = FigureCanvasAgg(ax.figure), ax.get_legend()
    canvas.draw()
    box = legend.get_window_extent()
    assert len(legend.get_texts()) == 6
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
    assert ax.bbox.height > ax.figure.bbox.height / 4

    ax.figure.set_layout_engine("none")
    legend.set_visible(False)
    ax.grid(False)
    canvas.draw()
    (left, bottom), (right, top) = box.get_points().round().astype(int)
    assert (np.asarray(canvas.buffer_rgba())[::-1][bottom:top, left:right] == 255).all()


HEIGHTS = {None: 2.4, "constrained": 3, "tight": 2}
VIEWS = [{}, {"log": True}, {"kind": "time", "per_pull": True}]


@pytest.mark.parametrize(("layout", "options"), crossed(HEIGHTS, VIEWS))
def test_no_data_is_under_the_legend_in_one_column(four_policies, layout, options):
    ax = Figure(figsize=(3.25, HEIGHTS[layout]), layout=layout).subplots()
    results = four_policies.select(rho=0.01) if "kind" in options else four_policies
    legend = results.plot(ax, baselines=True, **options).get_legend()
    assert min(text.get_fontsize() for text in legend.get_texts()) > 6.5
    assert_nothing_is_under_the_legend(ax)


def test_long_labels_leave_the_data_free_too():
    results = pretend([UCBTP(confidence=c) for c in (0.25, 0.5, 1.5, 2.5)], **OPTIONS)
    ax = Figure(figsize=(3.25, 2.4), layout="constrained").subplots()
    assert_nothing_is_under_the_legend(results.plot(ax, per_pull=True, baselines=True))


def test_limits_that_the_user_has_set_stay(four_policies):
    ax = Figure(figsize=(3.25, 2)).subplots()
    ax.set_ylim(0, 300)
    assert four_policies.plot(ax, baselines=True).get_ylim() == (0, 300)


def test_plots_one_after_another_take_no_more_room_than_one(four_policies):
    together, in_turn = (Figure(figsize=(3.25, 2)).subplots() for _ in range(2))
    four_policies.plot(together, baselines=True)
    for label in dict.fromkeys(four_policies.runs["policy"]):
        four_policies.select(label).plot(in_turn, baselines=True)
    assert all(in_turn.bbox.size > 0.9 * together.bbox.size)
    assert_nothing_is_under_the_legend(in_turn)
