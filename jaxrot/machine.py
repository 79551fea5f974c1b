"""How many cores and how much memory this process may use."""

import math
import os
from pathlib import Path

import jax


def cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """One thread for each device, and on a CPU for each core: a compiled loop uses only one."""
    devices = jax.local_device_count()
    return max(devices, cores()) if jax.default_backend() == "cpu" else devices


def memory() -> float:
    """Bytes of host memory, or a container's limit if that is lower. Infinite where unknown."""
    if not hasattr(os, "sysconf"):
        return math.inf
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def device_memory() -> float:
    """Bytes of memory on one device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or memory()


def has_cpu_backend() -> bool:
    """Whether JAX may use the CPU. Asking starts no back end."""
    return "cpu" in (jax.config.values["jax_platforms"] or "cpu").split(",")
