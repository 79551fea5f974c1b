import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrot.backend import packed_table
from jaxrot.backend.packed_table import PackedTable
from jaxrot.inputs.checks import MAX_HORIZON

COUNTS = [-1, 0, 1, 2**24 + 1, MAX_HORIZON + 64]
FLOATS = [0.1, -np.inf, np.nan, -3.0, 1e30]


@pytest.fixture(params=["swap_by_index", "swap_by_mask"])
def swap(request, monkeypatch):
    """A CPU takes the GPU's way, unless the TPU's is put in its place."""
    monkeypatch.setattr(packed_table, "swap_by_index", getattr(packed_table, request.param))


def filled(counts, floats):
    def put(table, entry):
        slot, *record = entry
        return table.hold(slot)._replace(held=tuple(record)), None

    empty = PackedTable.full(len(counts), (jnp.int32(7), jnp.zeros(())))
    return jax.lax.scan(put, empty, (jnp.arange(len(counts)), counts, floats))[0]


@pytest.mark.usefixtures("swap")
@pytest.mark.parametrize("x64", [False, True])
def test_records_come_back_exactly(x64):
    @jax.jit
    def read_back(counts, floats):
        table = filled(counts, floats)
        return table.whole(), jax.vmap(lambda slot: table.hold(slot).held)(jnp.arange(5))

    with jax.enable_x64(x64):
        records = np.int32(COUNTS), jnp.array(FLOATS)
        for found in read_back(*records):
            for ours, right in zip(found, records, strict=True):
                np.testing.assert_array_equal(ours, right, strict=True)


def test_a_bool_stays_a_bool():
    table = PackedTable.full(3, jnp.bool_(False))._replace(held=jnp.bool_(True))
    np.testing.assert_array_equal(table.whole(), np.array([True, False, False]), strict=True)


@pytest.mark.usefixtures("swap")
def test_derivatives_pass_through():
    def second(x):
        return filled(np.int32([1, 2, 3]), x * jnp.arange(1.0, 4)).hold(1).held[1]

    assert jax.jit(jax.jacfwd(second))(1.0) == 2


def test_a_slot_out_of_range_stays_within_its_run():
    def spoil(slot):
        table = PackedTable.full(3, jnp.zeros(()))
        return table.hold(slot)._replace(held=jnp.ones(())).whole()

    found = jax.jit(jax.vmap(spoil))(np.int32([1, 3, 1, -1, 1]))
    assert found[::2].tolist() == [[0, 1, 0]] * 3
