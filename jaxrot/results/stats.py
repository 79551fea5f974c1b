"""Means with Student-t intervals."""

from typing import NamedTuple

import numpy as np

from jaxrot.inputs import checks

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


class Estimate(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


def check_level(level: float) -> None:
    """Require a confidence level strictly between 0 and 1."""
    checks.number("level", level, 0, 1, above=True)
    if level == 1:
        raise ValueError("level must be below 1, such as 0.95, got 1")


def margin(stderr: np.ndarray, count: int, level: float) -> np.ndarray:
    """Return half the width of the t interval, for a standard error from `count` samples."""
    from scipy.special import stdtrit  # slow to load

    return stdtrit(max(count - 1, 1), (1 + level) / 2) * stderr


def estimate(samples: np.ndarray, level: float = 0.95) -> Estimate:
    """Estimate the mean over the first axis. One sample gives a NaN interval."""
    check_level(level)
    count = len(samples)
    with np.errstate(invalid="ignore"):
        mean = samples.mean(axis=0, dtype=float)
        deviation = samples.std(axis=0, dtype=float, ddof=1) if count > 1 else mean * np.nan
        stderr = deviation / np.sqrt(count)
        half = margin(stderr, count, level)
        return Estimate(mean=mean, stderr=stderr, low=mean - half, high=mean + half)
