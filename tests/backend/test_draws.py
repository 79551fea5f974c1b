import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxrot.backend import draws, forms

COUNT = 2**22
SIGNIFICANCE = 1e-4


def words(seed):
    return draws.key_words(jax.random.key(seed))


@jax.jit
def step_draws(key):
    return draws.scan_steps(lambda _, drawn: (None, drawn), None, key, 0, COUNT)[1]


@jax.jit
def index_draws(key):
    """For 64 arms, step after step."""

    def of_step(t):
        own = draws.step_key(key, t)
        return draws.normals(own, 64), draws.uniforms(own, 64)

    return jax.tree.map(jnp.ravel, jax.vmap(of_step)(jnp.arange(1, COUNT // 64 + 1)))


@pytest.fixture(scope="module")
def streams():
    found = step_draws(words(0))._asdict()
    found["other key"] = step_draws(words(1)).normal
    for name, stream in ("arms", draws.ARMS), ("master", draws.MASTER):
        found[name] = jax.jit(draws.uniform, static_argnums=1)(words(0), stream, jnp.arange(COUNT))
    found["index normal"], found["index uniform"] = index_draws(words(0))
    return {name: np.asarray(x, float) for name, x in found.items()}


def test_threefry_is_jaxs_bit_for_bit():
    key, counter = (
        np.random.default_rng(0).integers(2**32, size=n, dtype="uint32") for n in (2, 2000)
    )
    ours = draws.threefry(tuple(key), tuple(counter.reshape(2, -1)))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(jnp.array(key), counter))


def test_seeds_are_fold_ins():
    key, seeds = jax.random.split(jax.random.key(5))[1], np.uint32([0, 1, 77, 10**8])
    expected = [jax.random.key_data(jax.random.fold_in(key, seed)) for seed in seeds]
    found = draws.seed_words(np.asarray(jax.random.key_data(key)), seeds)
    np.testing.assert_array_equal(found, expected)


def test_normals_are_box_muller_to_float32_accuracy():
    bits = np.random.default_rng(0).integers(2**32, size=(2, 10**5), dtype="uint32")
    bits[:, :4] = [[0, 0, 2**31, 2**31], [0, 2**32 - 1, 2**31, 1]]
    u = np.float32((bits[0] >> 1).astype("float32") + 0.5).astype(float) / 2**31
    radius = np.sqrt(-2 * np.log(u)) * np.where(bits[1] & 1, 1, -1)
    angle = np.pi * (((bits[1] >> 9) + 0.5) / 2**23 - 0.5)
    expected = radius * np.cos(angle), radius * np.sin(angle)
    np.testing.assert_allclose(
        draws.box_muller(tuple(jnp.array(bits))), expected, rtol=0, atol=2e-6
    )
    assert radius.min() < -6.6


@pytest.mark.end_to_end
def test_an_index_gets_the_same_normals_in_both_forms(streams):
    with forms.using(True):
        found = jax.jit(draws.normals, static_argnums=1)(draws.step_key(words(0), 1), 63)
    np.testing.assert_array_equal(found, streams["index normal"][:63])


@pytest.mark.parametrize("name", ["uniform", "chance", "arms", "master", "index uniform"])
def test_uniforms(streams, name):
    u = streams[name]
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u[: 2**20], "uniform").pvalue > SIGNIFICANCE
    for tail in u < 1e-4, u > 1 - 1e-4:
        assert stats.binomtest(int(tail.sum()), COUNT, 1e-4).pvalue > SIGNIFICANCE


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", ["normal", "index normal"])
def test_normals_and_their_tails(streams, name):
    z = streams[name]
    for half in z[::2], z[1::2]:
        assert stats.kstest(half, "norm").pvalue > SIGNIFICANCE
    assert stats.normaltest(z).pvalue > SIGNIFICANCE
    for depth in 2, 3, 4, 4.5:
        for tail in z > depth, z < -depth:
            assert (
                stats.binomtest(int(tail.sum()), COUNT, stats.norm.sf(depth)).pvalue > SIGNIFICANCE
            )


def test_independence(streams):
    def sixteenths(x):
        return (16 * (stats.norm.cdf(x) if x.min() < 0 else x)).astype(int)

    cells = {name: sixteenths(x) for name, x in streams.items()}
    z, arms = cells.pop("normal"), cells["arms"]
    pairs = [(z[::2], z[1::2]), (arms[:-1], arms[1:]), (arms, cells["chance"])]
    pairs += [(z[:-lag], z[lag:]) for lag in (1, 2, 64)] + [(z, other) for other in cells.values()]
    own = cells["index normal"]  # against the next arm's, the next step's, and the uniforms
    pairs += [(own[::2], own[1::2]), (own[:-64], own[64:]), (own, cells["index uniform"])]
    for a, b in pairs:
        assert stats.chisquare(np.bincount(16 * a + b, minlength=256)).pvalue > SIGNIFICANCE


def test_the_stream_is_pinned(streams):
    """Saved results rest on these numbers. Uniforms are exact on any hardware."""
    pinned = {
        "arms": [5394824, 1546585, 7739856],
        "master": [2315485, 942169, 4843196],
        "uniform": [6854450, 5410581, 6988956],
        "index uniform": [4185065, 2385921, 6107006],
        "chance": [4392497, 7851534, 2930084],
    }
    for name, cells in pinned.items():
        assert (streams[name][[0, 1, -1]] * 2**23 - 0.5).tolist() == cells
    np.testing.assert_allclose(
        streams["normal"][[0, 1, 2, -1]], [1.5050939, 0.0134114, 0.2654853, -0.0609487], atol=2e-6
    )
    np.testing.assert_allclose(
        streams["index normal"][[0, 1, -1]], [-0.6466402, -0.3134639, 1.4759238], atol=2e-6
    )
