import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxrot


def steps(arm, mean):
    return jaxrot.Steps(np.array(arm), np.array(mean), np.zeros(np.shape(mean)))


def test_a_line_joins_only_the_pulls_of_one_arm():
    ax = Figure().subplots()
    assert jaxrot.plot_trace(steps([0, 0, 1, 0], [0.9, 0.8, 0.3, 0.7]), ax) is ax
    gap = [np.nan, np.nan]
    expected = [[1, 0.9], [2, 0.8], gap, [3, 0.3], gap, [4, 0.7]]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), expected)


def test_long_runs_are_shaded_on_scales_that_fit_them_all():
    count = 10**6
    runs = {
        "falling": steps(np.zeros(count, int), np.linspace(1, -3, count)),
        "$level$": steps(np.arange(count), np.full(count, 0.5)),
    }
    falling, level = jaxrot.plot_trace(runs)
    image = falling.images[0]
    counts, (*_, low, high) = image.get_array(), image.get_extent()
    assert counts.sum() == count > 5 * counts.size
    darkest = low + (counts.argmax(axis=0) + 0.5) / len(counts) * (high - low)
    np.testing.assert_allclose(darkest, np.linspace(1, -3, len(darkest)), atol=0.03)
    assert level.get_ylim() == pytest.approx((low, high))
    assert level.get_title("left") == "$level$: 1,000,000 arms, average mean 0.500"
    pyplot.close(level.figure)


def test_bad_requests():
    one = steps([0], [0.5])
    with pytest.raises(TypeError, match=r"jaxrot\.trace.*Run"):
        jaxrot.plot_trace(jaxrot.Run(0, 0, 0, 0))
    with pytest.raises(ValueError, match="got a batch"):
        jaxrot.plot_trace(jax.tree.map(np.atleast_2d, one))
    with pytest.raises(ValueError, match="each of 2 runs, got 1"):
        jaxrot.plot_trace({"a": one, "b": one}, Figure().subplots())
