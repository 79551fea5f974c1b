"""Policies and environment parts in JSON."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrot.backend.jax_releases import is_traced
from jaxrot.parameters.leaves import is_numeric
from jaxrot.parameters.pytrees import (
    PytreeDataclass,
    built_in_classes,
    default_of,
    fields,
    user_classes,
)

ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_LONGEST_ARRAY = 1000

Description = dict[str, Any]


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _without_keys(array: Any) -> Any:
    """NumPy cannot hold a PRNG key, so its words stand for it."""
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    return jax.random.key_data(array) if is_key else array


def array_digest(value: Any) -> str:
    """A hash of an array's dtype, shape and every bit."""
    array = np.asarray(_without_keys(value))
    return digest([array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()])


def _steady_repr(value: Any) -> str:
    """`repr`, with a set in one order in every process."""
    if not isinstance(value, set | frozenset) or not value:
        return repr(value)
    items = sorted(map(_steady_repr, value), key=lambda text: (len(text), text))
    return f"{type(value).__name__}({{{', '.join(items)}}})"


def describe(value: Any, longest: float = _LONGEST_ARRAY) -> Any:
    """A policy or an environment part, or one of its parameters, in JSON's types.

    A hash stands in for an array of more than `longest` numbers.
    """
    if isinstance(value, PytreeDataclass):
        parameters = {f.name: describe(getattr(value, f.name), longest) for f in fields(value)}
        whose = {"code": "user"} if user_classes(value) else {}
        return {"name": value.name, "parameters": parameters} | whose
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        value = _without_keys(value)
        if value.size > longest and is_numeric(value.dtype):
            return {"shape": list(value.shape), "hash": array_digest(np.asarray(value, float))}
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [describe(item, longest) for item in value]
    if isinstance(value, dict):
        return {str(name): describe(item, longest) for name, item in value.items()}
    if isinstance(value, float):  # 2.0 is 2, and JSON has no infinity
        return int(value) if value.is_integer() else value if np.isfinite(value) else repr(value)
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__qualname__", None) or ADDRESS.sub("", _steady_repr(value))


def rebuild(description: Description) -> Any:
    """The policy or part that `describe` gave this for. None if it has users' code or a hash."""
    found = {cls.name: cls for cls in built_in_classes()}.get(description.get("name", ""))
    if found is None or "code" in description:
        return None
    parameters = description["parameters"]
    inner = {name: rebuild(x) for name, x in parameters.items() if isinstance(x, dict)}
    return None if None in inner.values() else found(**parameters | inner)


def is_default(part: PytreeDataclass, field: dataclasses.Field[Any]) -> bool:
    """Whether this parameter has its class's value."""
    value, default = getattr(part, field.name), default_of(type(part), field)
    try:
        return value is default or np.array_equal(value, default)
    except ValueError:  # dictionaries of arrays
        return digest(describe(value)) == digest(describe(default))


def is_of_a_part(description: Any) -> bool:
    """Whether it describes a policy or an environment part, and not some other parameter."""
    return isinstance(description, dict) and {"name", "parameters"} <= description.keys()


def flattened(parameters: Description, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each parameter with its name. That of a part within is dotted, as in `noise.scale`."""
    for name, value in parameters.items():
        if is_of_a_part(value):
            yield from flattened(value["parameters"], f"{prefix}{name}.")
        else:
            yield prefix + name, value


def has_users_class(description: Any) -> bool:
    """Whether it describes a class of the user's, at any depth."""
    if is_of_a_part(description) and "code" in description:
        return True
    inner = description.values() if isinstance(description, dict) else description
    return isinstance(description, dict | list) and any(map(has_users_class, inner))
