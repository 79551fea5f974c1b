"""A sweep's horizons, seeds and values of rho, each given as a number, as text, or as a list."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.inputs import checks, notation

_SEEDS_OF_A_KEY = 2**32  # `fold_in` takes 32 bits
_MISSPELT_RANGE = re.compile(r"\s*(?P<first>\d+)\s*(?:[-\u2013]|\.{2,3})\s*(?P<last>\d+)\s*")


class Rho(NamedTuple):
    """A value of rho at one horizon, and how it was written, such as `T^-0.5` or `0.01`."""

    value: float
    rule: str


def as_list(name: str, values: Any) -> list[Any]:
    """Return one or more values as a list. A scalar is a list of one."""
    checks.unmasked(name, values)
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


def parse_seeds(given: Any, most: int) -> range:
    """From a number of seeds or a range of them. As text, `range(50, 100)` is `50:100`."""
    if isinstance(given, str):
        misspelt = _MISSPELT_RANGE.fullmatch(given)
        if misspelt and (first := int(misspelt["first"])) <= (last := int(misspelt["last"])):
            raise ValueError(
                f"seeds {given.strip()!r} is not a range: for seeds {first} to {last}, write "
                f"{first}:{last + 1}"
            )
        if ":" in given:
            given = _range_from(given)
    if isinstance(given, range):
        return checked_seeds(given)
    if isinstance(given, list | tuple | set) or np.ndim(given) > 0:
        raise ValueError(
            f"seeds must be a whole number or a range, as in range(50, 100), got {given}"
        )
    return range(parse_whole("seeds", given, high=most))


def checked_seeds(given: range) -> range:
    """Require one or more consecutive seeds that a key has."""
    if given.step != 1:
        raise ValueError(f"seeds must be consecutive, as in range(50, 100), got {given}")
    if not 0 <= given.start < given.stop <= _SEEDS_OF_A_KEY:
        raise ValueError(
            f"seeds must be one or more from 0 to {_SEEDS_OF_A_KEY - 1:,}, got {given}: "
            "a range stops before its second number"
        )
    return given


def _range_from(text: str) -> range:
    start, *others = text.split(":")
    if not all(map(str.strip, others)) or len(others) > 2:
        raise ValueError(f"a range of seeds must look like 50:100, got {text!r}")
    numbers = [notation.number("seeds", x) for x in (start.strip() or "0", *others)]
    return range(*(checks.whole("each end of seeds", x, 0, _SEEDS_OF_A_KEY) for x in numbers))


def rho_at(given: Any, horizon: int) -> Rho:
    """From a number, or from text that may depend on T."""
    is_text = isinstance(given, str)
    depends_on_horizon = is_text and bool(notation.variables_in(given))
    number = notation.number("rho", given, {"T": horizon}) if is_text else given
    checks.number(f"rho {given} at T = {horizon}" if depends_on_horizon else "rho", number, 0, 1)
    value = float(number) + 0.0  # adding zero makes -0.0 the same as 0.0
    return Rho(value=value, rule="".join(given.split()) if depends_on_horizon else repr(value))
