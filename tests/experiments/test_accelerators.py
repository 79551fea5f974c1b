"""What XLA's GPU and TPU compilers make of each policy, and the script that counts it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import launch_counts
from harness.contestants import POLICIES
from helpers import POLICIES as BUILT_IN
from helpers import ROOT, Stay

TARGETS = {  # launches and host waits in a step, on an A100
    "ucb_tp": (0.5, 0.02),
    "always_fresh": (0.5, 0.02),
    "marginal_value": (0.6, 0.02),
    "forager": (1, 0.02),
    "cbt": (0.6, 0.02),
    "blackbox": (4, 0.02),
    "elimination": (5, 0.02),
    "cusum": (0.6, 0.02),
    "optimal_stopping": (1, 0.02),
    "aucb_tp": (1, 0.1),
    "ucbt_asw": (3, 0.1),
    "aucbt_asw": (3, 0.1),
    "ssucb": (6, 0.02),
    "ss_greedy": (6, 0.02),
    "ss_thompson": (6, 0.02),
    "index": (6, 0.02),
}
BYTES_A_PULL = {"ssucb": 11_000, "ssucb.released": 6_000, "ss_greedy": 6_000}  # at most
PROGRAM = """
%kernel (p: f32[]) -> f32[] {
  %p = f32[] parameter(0)
  ROOT %a = f32[] add(%p, %p)
}

%test (p: f32[]) -> pred[] {
  ROOT %t = pred[] fusion(%p), calls=%kernel
}

%skip (p: f32[]) -> f32[] {
  ROOT %p = f32[] parameter(0)
}

%work (p: f32[]) -> f32[] {
  %p = f32[] parameter(0)
  %s = ((f32[]), f32[]) fusion-start(%p), calls=%kernel
  %d = f32[] fusion-done(%s)
  ROOT %c = f32[] copy(%d)
}

%step (p: f32[]) -> f32[] {
  %f = (f32[], /*index=1*/f32[]) fusion(%p), calls=%kernel
  ROOT %c = f32[] conditional(%f), branch_computations={%work, %skip}, metadata={op_name="a/x/cond"}
}

%chunk (p: f32[]) -> f32[] {
  ROOT %w = f32[] while(%p), condition=%test, body=%step, config={"known_trip_count":{"n":"4"}}
}

ENTRY %main (p: f32[]) -> f32[] {
  ROOT %w = f32[] while(%p), condition=%test, body=%chunk, metadata={op_name="a/chunks/while"}
}
"""


KERNELS = """
%mask (rows: f32[8,100], new: f32[8]) -> f32[8,100] {
  %rows = f32[8,100]{1,0} parameter(0)
  %new = f32[8]{0} parameter(1)
  %wide = f32[8,100]{1,0} broadcast(%new), dimensions={0}
  ROOT %r = f32[8,100]{1,0} maximum(%rows, %wide)
}

%sum (rows: f32[8,100]) -> f32[8] {
  %rows = f32[8,100]{1,0} parameter(0)
  ROOT %r = f32[8]{0} reduce(%rows), dimensions={1}
}

%scatter (rows: f32[8,100], at: s32[8], new: f32[8]) -> f32[8,100] {
  %rows = f32[8,100]{1,0} parameter(0)
  %at = s32[8]{0} parameter(1)
  %new = f32[8]{0} parameter(2)
  ROOT %r = f32[8,100]{1,0} scatter(%rows, %at, %new)
}

%gather (rows: f32[8,100], at: s32[8]) -> (f32[8], pred[8]) {
  %rows = f32[8,100]{1,0} parameter(0)
  %at = s32[8]{0} parameter(1)
  %minus = f32[8,100]{1,0} negate(%rows)
  %picked = f32[8]{0} gather(%minus, %at)
  %flags = pred[8]{0} is-finite(%picked)
  ROOT %r = (f32[8]{0}, pred[8]{0}) tuple(%picked, %flags)
}

%slice (rows: f32[8,100]) -> f32[8,1] {
  %rows = f32[8,100]{1,0} parameter(0)
  ROOT %r = f32[8,1]{1,0} slice(%rows), slice={[0:8], [3:4]}
}
"""


def test_counting():
    # 11 tests of the outer loop and 40 steps, each with a wait and a launch. The work has two.
    # Every launch reads one float and writes one.
    assert launch_counts.gpu_work(PROGRAM, {"chunks": 10, "x": 3}) == (57, 51, 57 * 8)
    assert launch_counts.gpu_work(PROGRAM, {"chunks": 10}) == (131, 51, 131 * 8)
    with pytest.raises(ValueError, match="cannot tell how often"):
        launch_counts.gpu_work(PROGRAM, {})


@pytest.mark.parametrize(
    ("kernel", "read", "written"),
    [
        ("mask", 3200 + 32, 3200),
        ("sum", 3200, 32),
        ("scatter", 32 + 32, 8 * 32),
        ("gather", 8 * 32 + 32, 32 + 8),
        ("slice", 32, 32),
    ],
)
def test_counting_bytes(kernel, read, written):
    entry = f"ENTRY %main () -> f32[] {{\n  ROOT %k = f32[] fusion(), calls=%{kernel}\n}}"
    assert launch_counts.gpu_work(KERNELS + entry, {}).bytes == pytest.approx(read + written)


def test_every_built_in_policy_is_counted():
    assert BUILT_IN.items() <= POLICIES.items()


def counts_in_the_manual(name):
    """Read a policy's launches and bytes on an A100 from the table of counts."""
    page = (ROOT / "docs" / "accelerators.md").read_text(encoding="utf-8")
    lines = page.partition("## Counts")[2].splitlines()
    (row,) = (line for line in lines if line.startswith("| `") and f"`{name}`" in line)
    _, launches, _, _, moved, *_ = row.strip("|").replace(",", "").split("|")
    return {"launches": float(launches), "bytes": float(moved)}


@pytest.fixture
def count():
    import accelerators

    return accelerators.count


@pytest.mark.compilers
@pytest.mark.parametrize("program", ["sweep", "vmap"])
@pytest.mark.parametrize("name", POLICIES)
class TestCounts:
    def test_on_a_gpu(self, name, program, count):
        counts = count(POLICIES[name], "a100", program)
        launches, waits = TARGETS[name.removesuffix(".released")]
        if (name, program) == ("always_fresh", "vmap"):
            launches = 1  # each of its shared counters is a launch
        assert 1 / 8 < counts.launches <= launches
        assert 1 / 64 < counts.waits <= waits
        assert counts.bytes_a_pull <= BYTES_A_PULL.get(name, np.inf)
        if program == "sweep":
            in_the_manual = counts_in_the_manual(name)
            assert counts.launches == pytest.approx(in_the_manual["launches"], rel=0.25)
            assert counts.bytes_a_pull == pytest.approx(in_the_manual["bytes"], rel=0.25)
        assert counts.memory < 2 * counts.state + 2**23  # the state changes in place

    def test_on_a_tpu(self, name, program, count):
        assert count(POLICIES[name], "v5e", program).loops_over_runs == 0


class Awkward(Stay):
    def init(self, key, problem):
        return jnp.zeros(1024)

    def update(self, state, t, action, reward):
        place = jnp.abs(100 * reward).astype("uint32")
        state = jax.lax.dynamic_update_index_in_dim(state, reward, place, 0)
        return jax.lax.cond(t % 7 == 0, jnp.cumsum, lambda same: same, state)


@pytest.mark.compilers
class TestTheCountsShowAPolicyOfTheWrongShape:
    def test_on_a_gpu(self, count):
        assert count(Awkward(), "h100", "sweep").waits > 1

    def test_on_a_tpu(self, count):
        assert count(Awkward(), "v5e", "sweep").loops_over_runs > 0
