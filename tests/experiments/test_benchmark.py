"""The benchmark's check of an accelerator, with the CPU standing in for one."""

import subprocess
import sys

import numpy as np
import pytest
from harness import accelerator_races, races
from helpers import ROOT, python

BENCHMARK = ROOT / "experiments" / "benchmark.py"
QUICK = "accelerator", "--quick", "--stand-in"


def benchmark(*words, before=""):
    """Run it in a process of its own, once the code `before` has spoiled something."""
    script = (
        f"import sys; sys.path.insert(0, {str(BENCHMARK.parent)!r})\n"
        f"import benchmark; from harness import accelerator_races\n{before}\nbenchmark.main()"
    )
    command = sys.executable, "-c", script, *words
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def checks(printed):
    """Read the first two columns of the table."""
    rows = [line.split("|")[1:3] for line in printed.splitlines() if line.startswith("|")]
    return [(name.strip(), check.strip()) for name, check in rows[2:]]


@pytest.mark.end_to_end
def test_the_benchmark_stops_without_an_accelerator():
    done = benchmark("accelerator", "--quick")
    assert done.returncode == 1
    assert "There is no accelerator to time: JAX has cpu:0" in done.stderr


@pytest.mark.end_to_end
def test_the_quick_check_passes_and_names_its_setting():
    printed = python(BENCHMARK, *QUICK, "--seeds=40", "--policy", "ucb_tp")
    assert checks(printed) == [("ucb_tp", "ok")]
    assert "8 rho x 40 seeds" in printed
    assert all(word in printed.partition("|")[0] for word in ("jaxlib 0.", "1 x cpu", "jaxrot 0."))


WRONG_REGRET = """
right = accelerator_races.accelerated
def faulty(device, name, *work):
    if name == "cbt":
        raise RuntimeError("out of memory")
    return right(device, name, *work) * (1.01 if name == "ucb_tp" else 1)
accelerator_races.accelerated = faulty
"""


@pytest.mark.end_to_end
def test_the_quick_check_fails_on_a_wrong_regret_or_an_error_and_goes_on():
    done = benchmark(*QUICK, "--policy", "ucb_tp", "cbt", "always_fresh", before=WRONG_REGRET)
    assert checks(done.stdout) == [("ucb_tp", "FAILED"), ("cbt", "FAILED"), ("always_fresh", "ok")]
    assert "out of memory" in done.stderr
    assert done.returncode == 1


STUCK = """
import threading
def measure(name, *args):
    if name == "cbt":
        threading.Event().wait()
    return name != "forager", []
accelerator_races.measure = measure
"""


@pytest.mark.end_to_end
@pytest.mark.parametrize(("first", "status"), [("ucb_tp", 0), ("forager", 1), ("cbt", 1)])
def test_the_time_limit_ends_a_row_that_hangs(first, status):
    done = benchmark(*QUICK, "--minutes=0.05", "--policy", first, "cbt", "cusum", before=STUCK)
    assert done.stdout.endswith("Time ran out. To check the rest, add: --policy cbt cusum\n")
    assert done.returncode == status


def test_runs_agree_if_a_few_part_ways_but_not_if_some_are_wrong():
    right = np.random.default_rng(0).normal(1000, 100, size=(8, 1024))
    parted, late_lanes, not_a_number = right.copy(), right.copy(), right.copy()
    parted[:, :3] += 200
    late_lanes[0, 512:] *= 1.5
    not_a_number[7, -1] = np.nan
    assert accelerator_races.agrees(parted, right[:, :32])
    for wrong in right * 1.002, late_lanes, not_a_number:
        assert not accelerator_races.agrees(wrong, right[:, :32])


def test_a_race_notices_a_wrong_regret():
    regret = np.random.default_rng(0).normal(size=(8, 100))
    with pytest.raises(SystemExit, match="Numba ucb_tp disagrees"):
        races.check_agreement({"jaxrot ucb_tp": regret + np.eye(8, 1), "Numba ucb_tp": regret})
