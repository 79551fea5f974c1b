"""Policies and environment parts in JSON, and where one differs from a saved description."""

import dataclasses
import hashlib
import json
import math
import re
import textwrap
from typing import Any

import jax
import numpy as np

from jaxrot.backend.jax_releases import is_traced
from jaxrot.parameters.leaves import is_numeric
from jaxrot.parameters.pytrees import PytreeDataclass, default_of, fields, is_built_in, user_classes

ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_CODE = re.compile(r'"code": "\w+", ')
_LONGEST_ARRAY = 1000


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def array_digest(value: Any) -> str:
    """A hash of an array's dtype, shape and every bit."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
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


def rebuild(description: dict[str, Any]) -> Any:
    """The policy or part that `describe` gave this for. None if it has users' code or a hash."""
    classes = [PytreeDataclass]
    for cls in classes:
        classes += filter(is_built_in, cls.__subclasses__())
    found = {cls.name: cls for cls in classes[1:]}.get(description.get("name", ""))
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


def _has_parts(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(x, PytreeDataclass) for x in value)


def differences(path: str, saved: Any, value: Any) -> list[str]:
    """Where `value` is not what `saved` describes, in words. Their code is not compared."""
    if isinstance(value, PytreeDataclass) and isinstance(saved, dict):
        if saved.get("name") != value.name:
            return differences(path, saved.get("name"), value.name)
        known = saved["parameters"]
        return [
            difference
            for f in fields(value)
            if f.name in known or not is_default(value, f)  # a parameter may have been added since
            for difference in differences(
                f"{path}.{f.name}", known.get(f.name), getattr(value, f.name)
            )
        ]
    if _has_parts(value) and isinstance(saved, list) and len(saved) == len(value):
        pairs = enumerate(zip(saved, value, strict=True))
        return [found for i, pair in pairs for found in differences(f"{path}[{i}]", *pair)]
    texts = [json.dumps(x, sort_keys=True) for x in (saved, describe(value))]
    if '"hash"' not in texts[0]:  # earlier releases wrote every array in full
        texts.append(json.dumps(describe(value, math.inf), sort_keys=True))
    # As text, like `digest`: in Python, True == 1. Format 1 also wrote addresses and source hashes.
    was, *forms = (_CODE.sub("", ADDRESS.sub("", text)) for text in texts)
    if was in forms:
        return []
    there, here = (textwrap.shorten(text[:200], 60, placeholder=" ...") for text in texts[:2])
    return [f"{path} is {there} there and {here} here"]
