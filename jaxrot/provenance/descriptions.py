"""Policies and environment parts in JSON.

Each saved tile carries a hash of its descriptions, so what `describe` writes must never change.
"""

import contextlib
import dataclasses
import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrot.backend.draws import is_key
from jaxrot.backend.jax_releases import is_traced
from jaxrot.parameters.leaves import is_numeric
from jaxrot.parameters.pytrees import (
    PytreeDataclass,
    built_in_classes,
    default_of,
    fields,
    user_classes,
)
from jaxrot.rules import PARTS, Parts

ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_LONGEST_ARRAY = 1000

Description = dict[str, Any]


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _without_keys(array: Any) -> Any:
    """NumPy cannot hold a PRNG key, so its words stand for it."""
    return jax.random.key_data(array) if is_key(array) else array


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


def describe(value: Any, note_defaults: bool = False) -> Any:
    """Put a policy, an environment part or one of its parameters into JSON's types.

    A hash stands in for a long array. With `note_defaults`, each part also lists the parameters
    that have their class's value. Such a description is for comparing, and is never saved.
    """
    if isinstance(value, PytreeDataclass):
        own = {f.name: describe(getattr(value, f.name), note_defaults) for f in fields(value)}
        description: Description = {"name": value.name, "parameters": own}
        if user_classes(value):
            description["code"] = "user"
        if note_defaults:
            description["defaults"] = [f.name for f in fields(value) if is_default(value, f)]
        return description
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        value = _without_keys(value)
        if value.size > _LONGEST_ARRAY and is_numeric(value.dtype):
            return {"shape": list(value.shape), "hash": array_digest(np.asarray(value, float))}
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [describe(item, note_defaults) for item in value]
    if isinstance(value, dict):
        return {str(name): describe(item, note_defaults) for name, item in value.items()}
    if isinstance(value, float):  # 2.0 is 2, and JSON has no infinity
        return int(value) if value.is_integer() else value if np.isfinite(value) else repr(value)
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__qualname__", None) or ADDRESS.sub("", _steady_repr(value))


def describe_parts(env: Parts, note_defaults: bool = False) -> Description:
    """Describe an environment's parts. Its rho is left out, as that belongs to the cells."""
    return {name: describe(getattr(env, name), note_defaults) for name in PARTS}


def rebuild(description: Description) -> Any:
    """Make a policy or a part from its description. None if it has users' code or a hash."""
    found = {cls.name: cls for cls in built_in_classes()}.get(description.get("name", ""))
    if found is None or "code" in description:
        return None
    parameters = description["parameters"]
    inner = {name: rebuild(x) for name, x in parameters.items() if isinstance(x, dict)}
    try:
        return None if None in inner.values() else found(**parameters | inner)
    except (TypeError, ValueError):  # a parameter is not one that this release takes
        return None


def up_to_date(description: Any) -> Any:
    """Put a description into one form, whichever release wrote it. Whose code it is, is left out.

    A built-in part gets the parameters that were added since, and a long list becomes a hash.
    """
    if is_of_a_part(description):
        rebuilt = rebuild(description)
        parameters = (description if rebuilt is None else describe(rebuilt))["parameters"]
        rest = {key: value for key, value in description.items() if key != "code"}
        return rest | {"parameters": {name: up_to_date(x) for name, x in parameters.items()}}
    if isinstance(description, list):
        with contextlib.suppress(ValueError):  # it is ragged
            if isinstance(hashed := describe(np.array(description)), dict):
                return hashed
        return list(map(up_to_date, description))
    return ADDRESS.sub("", description) if isinstance(description, str) else description


def is_default(part: PytreeDataclass, field: dataclasses.Field[Any]) -> bool:
    """Tell whether this parameter has its class's value."""
    value, default = getattr(part, field.name), default_of(type(part), field)
    try:
        return value is default or np.array_equal(value, default)
    except ValueError:  # dictionaries of arrays
        return digest(describe(value)) == digest(describe(default))


def is_of_a_part(description: Any) -> bool:
    """Tell whether a description is of a policy or a part, and not of some other parameter."""
    return isinstance(description, dict) and {"name", "parameters"} <= description.keys()


def has_user_class(description: Any) -> bool:
    """Tell whether a description has a class of the user's at any depth."""
    if isinstance(description, dict):
        is_users = is_of_a_part(description) and "code" in description
        return is_users or any(map(has_user_class, description.values()))
    return False


def is_number(description: Any) -> bool:
    """Tell whether a described parameter is a number, or a None that stands for one."""
    return description in (None, "inf", "-inf", "nan") or type(description) in (int, float)


def without(parameters: Description, paths: Sequence[str]) -> Description:
    """Leave some parameters out, by their dotted names."""
    kept = {name: value for name, value in parameters.items() if name not in paths}
    for name, part in kept.items():
        if is_of_a_part(part):
            inner = [x.removeprefix(f"{name}.") for x in paths if x.startswith(f"{name}.")]
            kept[name] = part | {"parameters": without(part["parameters"], inner)}
    return kept


def flattened(parameters: Description, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each parameter by its dotted name, as `noise.scale`. A part's value is its own name."""
    for name, value in parameters.items():
        if is_of_a_part(value):
            yield prefix + name, value["name"]
            yield from flattened(value["parameters"], f"{prefix}{name}.")
        else:
            yield prefix + name, value
