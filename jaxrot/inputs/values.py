"""A sweep's horizons, seeds and values of rho, each given as a number, as text, or as a list."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.inputs import checks, notation


class Rho(NamedTuple):
    """A value of rho at one horizon, and how it was written, such as `T^-0.5` or `0.01`."""

    value: float
    rule: str


def as_list(name: str, values: Any) -> list[Any]:
    """A scalar is a list of one."""
    if isinstance(values, np.ndarray | jax.Array):
        values = values.tolist()
    is_scalar = isinstance(values, str) or not isinstance(values, Iterable)
    items = [values] if is_scalar else list(values)
    if not items:
        raise ValueError(f"{name} must have at least one value, got {values!r}")
    return items


def parse_whole(name: str, value: Any, high: int = checks.MAX_HORIZON) -> int:
    """A whole number from 1 up, given as a number or as text."""
    if isinstance(value, str):
        value = notation.number(name, value)
    return checks.whole(name, value, high=high)


def rho_at(given: Any, horizon: int) -> Rho:
    """From a number, or from text that may depend on T."""
    is_text = isinstance(given, str)
    depends_on_horizon = is_text and "t" in given.lower().replace("sqrt", "")
    number = notation.number("rho", given, horizon) if is_text else given
    checks.number(f"rho {given} at T = {horizon}" if depends_on_horizon else "rho", number, 0, 1)
    value = float(number) + 0.0  # adding zero makes -0.0 the same as 0.0
    return Rho(value=value, rule="".join(given.split()) if depends_on_horizon else repr(value))
