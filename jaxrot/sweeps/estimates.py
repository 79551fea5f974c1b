"""Whether an accelerator is likely to beat the CPU. `docs/accelerators.md` has the method.

Nothing here was timed on an accelerator. Its side is counted from the programs compiled for an
A100, by `experiments/accelerators.py`, and stands for every kind. The CPU's side is from
`experiments/benchmark.py core_time`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxrot.backend import machine
from jaxrot.backend.integers import divide_up
from jaxrot.messages import warn
from jaxrot.policies.always_fresh import AlwaysFresh
from jaxrot.policies.aucb_tp import AUCBTP
from jaxrot.policies.aucbt_asw import AUCBTASW
from jaxrot.policies.blackbox import Blackbox
from jaxrot.policies.cbt import CBT
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.elimination import Elimination
from jaxrot.policies.forager import Forager
from jaxrot.policies.marginal_value import MarginalValue
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.policies.ss_greedy import SSGreedy
from jaxrot.policies.ss_thompson import SSThompson
from jaxrot.policies.ssucb import SSUCB
from jaxrot.policies.ucb_tp import UCBTP
from jaxrot.policies.ucbt_asw import UCBTASW
from jaxrot.sweeps.devices import Hardware

_LAUNCH_SECONDS = 4e-6  # assumed
_A100_BANDWIDTH = 1555e9  # bytes a second


class _Figures(NamedTuple):
    launches: float  # in a step
    bytes_a_slot: float  # in a pull
    core_ns: float  # of a pull, on one core of a CPU
    scans_slots: bool = False  # whether `core_ns` is for each slot


_FIGURES: dict[type, _Figures] = {
    UCBTP: _Figures(launches=0.5, bytes_a_slot=11, core_ns=5),
    AUCBTP: _Figures(launches=0.8, bytes_a_slot=18, core_ns=6),
    UCBTASW: _Figures(launches=2.4, bytes_a_slot=170, core_ns=12),
    AUCBTASW: _Figures(launches=2.8, bytes_a_slot=130, core_ns=14),
    AlwaysFresh: _Figures(launches=0.35, bytes_a_slot=6, core_ns=4),
    OptimalStopping: _Figures(launches=0.5, bytes_a_slot=73, core_ns=11),
    MarginalValue: _Figures(launches=0.5, bytes_a_slot=12, core_ns=9),
    Forager: _Figures(launches=0.6, bytes_a_slot=24, core_ns=10),  # time scaled from the above
    CBT: _Figures(launches=0.5, bytes_a_slot=14, core_ns=10),
    SSUCB: _Figures(launches=5.4, bytes_a_slot=10.5, core_ns=140),
    SSGreedy: _Figures(launches=5.1, bytes_a_slot=5.4, core_ns=60),
    SSThompson: _Figures(launches=4.6, bytes_a_slot=20, core_ns=3.8, scans_slots=True),
    Blackbox: _Figures(launches=3.4, bytes_a_slot=27, core_ns=1.2, scans_slots=True),
    Elimination: _Figures(launches=4.1, bytes_a_slot=23, core_ns=110),
}
_RELEASED_SSUCB = _Figures(launches=5.1, bytes_a_slot=5.4, core_ns=85)
# For a policy of the user's, those of the tutorial's two.
_ONE_SLOT = _Figures(launches=0.4, bytes_a_slot=9, core_ns=6)
_MANY_SLOTS = _Figures(launches=4.6, bytes_a_slot=20, core_ns=0.9, scans_slots=True)


def _figures(policy: Policy, slots: int) -> _Figures:
    """Return a policy's figures. A subclass of a built-in policy gets its base's."""
    if isinstance(policy, SSUCB) and policy.stale_index:
        return _RELEASED_SSUCB
    for cls in type(policy).__mro__:
        if cls in _FIGURES:
            return _FIGURES[cls]
    return _ONE_SLOT if slots == 1 else _MANY_SLOTS


def step_seconds(launches: float, moved_bytes: float, bandwidth: float = _A100_BANDWIDTH) -> float:
    """Estimate a batch's step: the longer of its launches and its memory traffic."""
    return max(launches * _LAUNCH_SECONDS, moved_bytes / bandwidth)


class Cost(NamedTuple):
    """The cost of one policy at one horizon, on an accelerator and on a CPU."""

    launches: float  # in a step
    bytes_a_pull: float
    core_seconds: float  # of a pull

    @classmethod
    def of(cls, policy: Policy, horizon: int) -> "Cost":
        slots = policy._padded_slots(horizon)
        figures = _figures(policy, slots)
        return cls(
            launches=figures.launches,
            bytes_a_pull=figures.bytes_a_slot * slots,
            core_seconds=figures.core_ns * 1e-9 * (slots if figures.scans_slots else 1),
        )

    def break_even(self, cores: float) -> int | None:
        """The runs that a batch needs to match so many cores. None if its memory is too slow."""
        cpu_seconds = self.core_seconds / cores
        if self.bytes_a_pull / _A100_BANDWIDTH > cpu_seconds:
            return None
        return round(self.launches * _LAUNCH_SECONDS / cpu_seconds)


class Load(NamedTuple):
    """Some runs of one policy and horizon, played in batches of `width`."""

    label: str
    policy: Policy
    horizon: int
    runs: int
    width: int

    def seconds_lost(self, cores: float) -> float:
        """Estimate how much longer these runs take on one accelerator than on so many cores."""
        cost = Cost.of(self.policy, self.horizon)
        step = step_seconds(cost.launches, self.width * cost.bytes_a_pull)
        on_accelerator = divide_up(self.runs, self.width) * step
        return self.horizon * (on_accelerator - self.runs * cost.core_seconds / cores)


def cpu_is_faster(loads: Sequence[Load], devices: int = 1) -> bool:
    """Tell whether this machine's CPU would finish the loads before so many accelerators."""
    return sum(load.seconds_lost(machine.cores() / devices) for load in loads) > 0


def warn_if_cpu_is_faster(hardware: Hardware, loads: Sequence[Load]) -> None:
    """Name the policy that loses most on an accelerator, and what it would need."""
    if hardware.platform == "cpu" or not cpu_is_faster(loads, hardware.devices):
        return
    cores, kind = machine.cores() / hardware.devices, hardware.platform.upper()
    worst = max(loads, key=lambda load: load.seconds_lost(cores))
    if (needed := Cost.of(worst.policy, worst.horizon).break_even(cores)) is None:
        advice = (
            f"By estimate, {worst.label} moves so much memory that a {kind} cannot beat this "
            "machine's CPU, however wide the batch. Pass"
        )
    else:
        advice = (
            f"A batch of {worst.label} has {worst.width:,} runs, and by estimate a {kind} needs "
            f"{needed:,} to beat this machine's CPU. Widen it with more seeds or a larger "
            "tile_size, or pass"
        )
    warn(f'{advice} device="cpu" (--device cpu)')
