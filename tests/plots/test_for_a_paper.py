"""The bound in a plot, styles of the user's own, and colours that stay."""

import numpy as np
import pytest
from helpers import Restless, Stay, differing, pretend
from matplotlib.colors import same_color
from matplotlib.figure import Figure

from jaxrot import Env, theory
from jaxrot.plots.styles import marked_lines
from jaxrot.rotting import Random


def draw(results, ax=None, **options):
    return results.plot(ax or Figure().subplots(), **options)


def colours(ax):
    return {line.get_label(): line.get_color() for line in marked_lines(ax)}


@pytest.fixture(scope="module")
def results():
    return pretend(differing(["a", "b", "c"]), rho=[0, 1e-9, 0.01], horizon=130)


def test_the_baseline_is_the_bound_at_each_rho_and_step(results):
    rates = [theory.optimal_rate(rho, horizon=130) for rho in (0, 1e-9, 0.01)]
    assert draw(results, baselines=True).lines[-2].get_ydata() / 130 == pytest.approx(rates)
    steps, least = draw(results.select(rho=0), baselines=True).lines[-2].get_data()
    assert steps.tolist() == [64, 128, 130]
    assert least == pytest.approx([t * theory.optimal_rate(0, horizon=t) for t in steps])


def test_over_optimum_draws_the_summarys_ratio(results):
    ax = draw(results.select("a"), over_optimum=True, baselines=True)
    found = results.select("a").summary(optimum=True)
    assert ax.lines[0].get_ydata() == pytest.approx(found["over_optimum"])
    assert ax.lines[-2].get_ydata() == pytest.approx(np.ones(3))
    assert ax.lines[-1].get_ydata() == pytest.approx(0.5 / found["optimum"])
    assert ax.get_ylabel() == "regret / optimum"


def test_an_environment_without_a_bound_does_not_stop_the_others():
    envs = {"random": Env(rotting=Random()), "usual": Env()}
    results = pretend(Stay(), env=envs, rho=[0.01, 0.1], horizon=20)
    random, usual = results.plot_panels(Figure(), baselines=True).axes
    assert len(usual.lines) == len(random.lines) + 2
    assert [x.get_title() for x in results.plot_panels(Figure(), over_optimum=True).axes] == [
        "usual"
    ]


def test_styles_reach_the_line_its_bars_and_the_legend(results):
    styles = {"b": {"c": "red", "ls": ":", "lw": 3, "ms": 9, "label": r"$\pi_\beta$"}}
    ax = draw(results, styles=styles)
    line = marked_lines(ax)[1]
    assert (line.get_color(), line.get_linestyle(), line.get_linewidth()) == ("red", ":", 3)
    assert same_color(ax.collections[1].get_color(), "red")
    text = ax.get_legend().texts[1]
    assert (text.get_text(), text.get_parse_math()) == (r"$\pi_\beta$", True)
    assert ax.legend().texts[1].get_text() == r"$\pi_\beta$"
    assert draw(results, kind="time", styles=styles).legend().texts[3].get_text() == (
        r"$\pi_\beta$, $\varrho$ = 0"
    )
    assert list(colours(draw(results.select("a"), styles=styles))) == ["a"]
    assert styles["b"]["label"]  # the user's dictionary is whole


@pytest.mark.parametrize(
    ("styles", "message"),
    [({"d": {}}, r"'d', which is no policy's label.*'a', 'b', 'c'"), ({"a": "red"}, "look like")],
)
def test_bad_styles_are_named(results, styles, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(results, styles=styles)


def test_a_policy_keeps_its_colour_after_select(results):
    whole = colours(draw(results))
    assert colours(draw(results.select(["b", "c"]).select("c"))) == {"c": whole["c"]}
    ax = draw(results.select("c"))
    assert colours(draw(results.select(["a", "b"]), ax)) == whole


def test_a_line_against_a_parameter_keeps_its_colour_after_select():
    class Other(Restless):
        pass

    results = pretend([cls(x) for cls in (Restless, Other) for x in (3, 4)], rho=0, horizon=9)
    part = results.select(["other(period=3)", "other(period=4)"])
    assert colours(draw(part, x="period")).items() < colours(draw(results, x="period")).items()


@pytest.mark.parametrize(("count", "columns"), [(1, 1), (2, 2), (3, 1), (3, 3), (4, 2), (5, 3)])
def test_panels_label_a_shared_axis_once(count, columns):
    results = pretend(Stay(), env={f"{k}": Env(k / 10) for k in range(count)}, horizon=[5, 9])
    panels = results.plot_panels(Figure(), columns=columns).axes
    assert [ax.get_xlabel() for ax in panels if ax.get_xlabel()] == ["horizon $T$"]
    assert [ax.get_ylabel() for ax in panels if ax.get_ylabel()] == ["regret"]
    assert sum(bool(ax.get_xticklabels()) for ax in panels) == columns
