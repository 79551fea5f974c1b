"""Which devices a sweep runs on."""

import collections
import contextlib
import importlib.util
import itertools
import math
import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxrot.backend import forms, machine, settings
from jaxrot.backend.jax_releases import setting
from jaxrot.inputs.checks import warn

_INSTALL = (
    "This machine has an NVIDIA GPU that JAX cannot use: install jaxrot with its cuda13 extra, "
    "or with cuda12 for a driver older than 580"
)

DeviceArgument: TypeAlias = str | jax.Device | Sequence[jax.Device] | None


class Choice(NamedTuple):
    """Devices by name, so that they can be sent to a worker. By default, all of its best kind."""

    backend: str | None = None
    ids: tuple[int, ...] | None = None

    def find(self) -> list[Any]:
        """Find the chosen devices of this process."""
        found = {device.id: device for device in _local(self.backend)}
        if not found or not found.keys() >= set(self.ids or ()):
            which = f" with ids {self.ids}" if found else ""
            raise ValueError(f"there is no device {self.backend!r}{which}: {available_in_words()}")
        return [found[number] for number in self.ids or found]

    def backend_name(self) -> str:
        """Name the back end that this process would run a tile on."""
        return backend_name(self.find()[0].platform)


def backend_name(platform: str) -> str:
    """Name what decides a run's last bits: the platform, and the form if that is not its own."""
    is_stand_in = platform == "cpu" and forms.accelerated_on(platform)
    return "cpu (accelerator form)" if is_stand_in else platform


def _local(backend: str | None) -> list[Any]:
    try:
        return jax.local_devices(backend=backend)
    except RuntimeError:
        jax.local_devices()  # if no back end starts at all, JAX's own error says why
        return []


def available_in_words() -> str:
    """Say which devices JAX has, and why it may lack others."""
    found = [f"{name}:{device.id}" for name in ("cpu", "gpu", "tpu") for device in _local(name)]
    listed = f"JAX has {', '.join(found)}"
    if platforms := settings.platforms():
        return f"{listed}. JAX_PLATFORMS limits it to {','.join(platforms)}"
    return f"{listed}. {_INSTALL}" if _has_unusable_gpu() else listed


def _has_unusable_gpu() -> bool:
    """Whether a GPU is out of JAX's reach, although the user has not hidden it."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    limited = settings.platforms()
    return not (hidden or limited) and machine.has_nvidia_gpu() and not _local("gpu")


def choose(wanted: DeviceArgument) -> Choice:
    """Read what `sweep(device=)` asks for, or else `jax.default_device`."""
    if wanted is None and (wanted := setting("default_device")) is None:
        return Choice()
    if isinstance(wanted, str) and wanted.strip():
        return Choice(wanted.strip().lower())
    given: list[Any] = list(wanted) if isinstance(wanted, Sequence) else [wanted]
    if not given or not all(isinstance(device, jax.Device) for device in given):
        raise TypeError(f"device must be a name such as 'gpu', or JAX devices, got {wanted!r}")
    if len({device.platform for device in given}) > 1:
        raise ValueError(f"device must list devices of one kind, got {wanted!r}")
    return Choice(given[0].platform, ids=tuple(dict.fromkeys(device.id for device in given)))


_tiles_running: collections.Counter[Any] = collections.Counter()  # by device
_last_turn: dict[Any, int] = {}
_turns = itertools.count()
_turn_lock = threading.Lock()


@contextlib.contextmanager
def least_busy(devices: list[Any]) -> Iterator[Any]:
    """Occupy the least busy device. In a tie, take the one that has waited longest."""
    with _turn_lock:
        device = min(devices, key=lambda x: (_tiles_running[x], _last_turn.get(x, -1)))
        _tiles_running[device] += 1
        _last_turn[device] = next(_turns)
    try:
        yield device
    finally:
        with _turn_lock:
            _tiles_running[device] -= 1


class Hardware(NamedTuple):
    """The kind, number and memory of the devices that tiles are sized for."""

    platform: str
    devices: int
    memory: float  # free bytes on each, or infinite if unknown
    choice: Choice = Choice()
    is_shared: bool = False  # whether the user's executor may run several tiles on one at once

    @property
    def workers(self) -> int:
        """A thread for each device, and on a CPU for each core: a compiled loop uses only one."""
        return max(self.devices, machine.cores()) if self.platform == "cpu" else self.devices


def _likely_backend() -> str:
    if platforms := settings.platforms():
        return platforms[0]
    return "gpu" if machine.has_nvidia_gpu() and importlib.util.find_spec("jax_plugins") else "cpu"


def describe_remote(choice: Choice, workers: int) -> Hardware:
    """Describe other processes, each with a device of its own, and start no back end here."""
    devices = max(workers, len(choice.ids or ()))
    return Hardware(choice.backend or _likely_backend(), devices, memory=math.inf, choice=choice)


def _free_memory(device: Any) -> float:
    stats = device.memory_stats() or {}
    if limit := stats.get("bytes_limit"):
        return limit - stats.get("bytes_in_use", 0)
    return machine.memory() if device.platform == "cpu" else math.inf


def describe(choice: Choice) -> Hardware:
    """Describe the chosen devices of this process."""
    found = choice.find()
    if choice.backend is None and _has_unusable_gpu():
        warn(f"This sweep runs on the CPU. {_INSTALL}")
    memory = min(map(_free_memory, found))
    return Hardware(platform=found[0].platform, devices=len(found), memory=memory, choice=choice)
