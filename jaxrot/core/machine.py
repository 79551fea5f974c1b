"""What this process may use: cores, memory and back ends."""

import math
import os
from pathlib import Path

import jax


def cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> float:
    """Bytes of host memory, or a container's limit if that is lower. Infinite where unknown."""
    if not hasattr(os, "sysconf"):
        return math.inf
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def has_nvidia_gpu() -> bool:
    """Whether Linux shows one, whatever JAX makes of it."""
    return any(Path("/dev").glob("nvidia[0-9]*"))


def has_cpu_backend() -> bool:
    """Whether JAX may use the CPU. Asking starts no back end."""
    return "cpu" in (jax.config.values["jax_platforms"] or "cpu").split(",")
