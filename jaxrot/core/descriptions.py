"""Policies and environment parts in words: a short label, and a full description in JSON."""

import ast
import hashlib
import inspect
import json
import textwrap
from typing import Any

import jax
import numpy as np

from jaxrot.core.checks import is_traced
from jaxrot.core.pytrees import PytreeDataclass, fields, user_classes


def label(part: PytreeDataclass) -> str:
    """The part's name, and the parameters that differ from their defaults."""
    changed = [
        f"{f.name}={_show(getattr(part, f.name))}"
        for f in fields(part)
        if not np.array_equal(getattr(part, f.name), f.default)  # type: ignore[arg-type]
    ]
    return f"{part.name}({', '.join(changed)})" if changed else part.name


def _show(value: Any) -> str:
    if isinstance(value, PytreeDataclass):
        return label(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_show, value))}]"
    return repr(value).removesuffix(".0")


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _source(cls: type) -> str | None:
    """A class's source, without comments or layout. One typed at a prompt has none."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(cls))))
    except (OSError, TypeError, SyntaxError):
        return None


def describe(value: Any) -> Any:
    """A policy or an environment part, or one of its parameters, in JSON's types."""
    if isinstance(value, PytreeDataclass):
        parameters = {f.name: describe(getattr(value, f.name)) for f in fields(value)}
        code = [_source(cls) for cls in user_classes(value)]
        return {"name": value.name, "parameters": parameters} | (
            {"code": digest(code)} if code else {}
        )
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, float):  # 2.0 is 2, and JSON has no infinity
        return int(value) if value.is_integer() else value if np.isfinite(value) else repr(value)
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__qualname__", None) or repr(value)
