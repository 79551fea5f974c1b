"""Warnings that point at the user's own line."""

import sys
import warnings

# A call may pass through these on its way from the user's line to a warning.
_PASSED_OVER = "jaxrot", "jax", "contextlib", "functools"


def warn(*messages: str) -> None:
    """Issue a UserWarning for each distinct message, from the nearest caller outside jaxrot."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=level)
