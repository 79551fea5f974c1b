"""What this process may use: cores, memory and back ends.

In a container or a Slurm job, Python reports the whole machine's cores and memory. A sweep that
believed it would start too many threads, or be killed for its memory.
"""

import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxrot.backend import settings

_CGROUPS = PurePosixPath("/sys/fs/cgroup")
_OWN_GROUPS = PurePosixPath("/proc/self/cgroup")


def _words(path: PurePosixPath) -> list[str]:
    try:
        with open(path) as file:
            return file.read().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[PurePosixPath]:
    """This process's control groups, of v1 and v2, and all above them: each may set a limit."""
    for line in _words(_OWN_GROUPS) or ["0::/"]:
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for mount in dict.fromkeys([controllers, controllers and controller]):
                yield from (_CGROUPS / mount / x for x in (group, *group.parents))


def _limit(*words: str) -> float:
    """A number, or the ratio of two. "max", -1, 0 or nothing means that there is no limit."""
    if not words or not all(word.isdecimal() and int(word) for word in words):
        return math.inf
    return int(words[0]) / math.prod(map(int, words[1:]))


def _slurm(name: str) -> float:
    """Slurm states its limits also where no control group enforces them."""
    return _limit(os.environ.get(f"SLURM_{name}", ""))


def cores() -> int:
    """The cores that this process may use, by its affinity, its container and Slurm."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [own, _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")]
    for group in _groups("cpu"):
        limits += [_limit(*_words(group / "cpu.max"))]
        if quota := _words(group / "cpu.cfs_quota_us"):
            limits += [_limit(*quota, *_words(group / "cpu.cfs_period_us") or ["100000"])]
    return math.ceil(min(limits))


def memory() -> float:
    """Bytes of host memory, or its container's or Slurm's limit. Infinite where unknown."""
    if not hasattr(os, "sysconf"):
        return math.inf
    megabytes = min(_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), megabytes * 2**20]
    for group in _groups("memory"):
        limits += [
            _limit(*_words(group / name)) for name in ("memory.max", "memory.limit_in_bytes")
        ]
    return min(limits)


def has_only_python_threads() -> bool:
    """Whether Linux shows no thread of this process but Python's own. False where unknown."""
    try:
        return 0 < len(os.listdir("/proc/self/task")) <= threading.active_count()
    except OSError:
        return False


def has_nvidia_gpu() -> bool:
    """Whether Linux shows one, whatever JAX makes of it."""
    return any(Path("/dev").glob("nvidia[0-9]*"))


def has_cpu_backend() -> bool:
    """Whether JAX may use the CPU. Asking starts no back end."""
    return "cpu" in (settings.platforms() or ["cpu"])
