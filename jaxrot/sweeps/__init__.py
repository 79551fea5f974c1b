"""Many runs: cut into tiles, and run on devices, threads or a cluster."""

from jaxrot.sweeps.runner import sweep

__all__ = ["sweep"]
