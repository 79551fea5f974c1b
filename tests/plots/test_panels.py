import itertools

import pytest
from helpers import Restless, pretend
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxrot
from jaxrot import Env
from jaxrot.noise import Gaussian

ENVS = {f"σ = {scale}": Env(noise=Gaussian(scale)) for scale in (0.5, 1, 2)}


def sweep(policies, env, **options):
    return pretend(policies, env=env, **{"rho": [0.01, 0.1], "horizon": 200} | options)


@pytest.fixture(scope="module")
def results():
    def tuned(horizon, env):
        return Restless(period=round(10 * env.noise.scale))

    yield sweep({"fixed": Restless(), "tuned": tuned}, ENVS)
    pyplot.close("all")


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_each_environment_has_its_own_lines_and_baselines(results):
    figure = results.plot_panels(baselines=True, per_pull=True)
    (legend,) = figure.legends
    assert texts(legend)[:2] == ["fixed", "tuned"]
    assert len(texts(legend)) == 4
    for ax, (label, env) in zip(figure.axes, ENVS.items(), strict=True):
        assert (ax.get_title(), ax.get_legend()) == (label, None)
        (tuned,) = (line for line in ax.lines if line.get_label() == "tuned")
        assert tuned.get_ydata() * 200 == pytest.approx(
            results.select("tuned", env=label).summary()["mean"]
        )
        assert ax.lines[-2].get_ydata()[0] == jaxrot.theory.optimal_rate(0.01, noise=env.noise)
    assert len({ax.get_ylim() for ax in figure.axes}) == 1


def test_a_line_looks_the_same_in_a_panel_that_lacks_others(results):
    uneven = jaxrot.join([results.select(env="σ = 1"), results.select("tuned", rho=0.1)])
    looks = set()
    for ax in uneven.plot_panels(kind="time").axes:
        (line,) = (line for line in ax.lines if line.get_label() == "tuned, ϱ = 0.1")
        looks.add((line.get_color(), line.get_marker(), line.get_linestyle()))
    assert len(looks) == 1


def test_on_one_axes_the_names_tell_environments_apart(results):
    ax = results.select("tuned").plot(Figure().subplots())
    assert texts(ax.get_legend()) == [f"tuned, {label}" for label in ENVS]


@pytest.mark.end_to_end
@pytest.mark.parametrize("kind", ["time", "spread"])
def test_nothing_overlaps_or_is_cut_off(kind):
    long = {f"{'a rather long name, ' * 3}{k}": Env() for k in range(4)}
    policies = {f"setting number {k} of many": Restless(50 + k) for k in range(13)}
    figure = sweep(policies, long, rho=0.01, seeds=2).plot_panels(kind=kind)
    figure.draw_without_rendering()
    # The label of a shared axis may lie beside two panels, so it gets a box of its own.
    labels = [x.label for ax in figure.axes for x in (ax.xaxis, ax.yaxis) if x.label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    for label in labels:
        label.set_visible(False)
    boxes += [x.get_tightbbox() for x in [*figure.axes, *figure.legends]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


def test_a_figure_of_the_users_keeps_its_size(results):
    figure = Figure(figsize=(5, 6))
    assert results.plot_panels(figure, columns=1) is figure
    assert figure.get_size_inches().tolist() == [5, 6]
    assert figure.axes[0].get_gridspec().get_geometry() == (3, 1)
    with pytest.raises(ValueError, match="figure must be empty"):
        results.plot_panels(figure)
    with pytest.raises(TypeError, match=r"figure .*Figure"):
        results.plot_panels(figure.axes[0])
