"""Default labels: each is one short line, the same in every process and release, and its own."""

import functools
import pkgutil
import re
from collections.abc import Callable, Sequence
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxrot.env import Env
from jaxrot.parameters.pytrees import (
    PytreeDataclass,
    fields,
    static_values,
    with_array_leaves,
    with_inner_parts,
)
from jaxrot.provenance.descriptions import (
    ADDRESS,
    Description,
    array_digest,
    describe_parts,
    digest,
    is_default,
    is_of_a_part,
    rebuild,
    up_to_date,
    without,
)

DEFAULT_ENV = "default"

_LONGEST = 100
_LONGEST_VALUE = 40
_ARRAYS = np.ndarray | np.generic | jax.Array
# In a `repr`: an address, an array that is cut or rounded, a set in any order, or several lines.
_UNSTEADY = re.compile(rf"{ADDRESS.pattern}|[aA]rray\(|\{{[^:{{}}]+\}}|\n|<module |<function ")


def _changes(part: PytreeDataclass) -> tuple[str, dict[str, Any]]:
    """Return a part's name, with that of any preset, and its values that are not the defaults."""
    telling = [f for f in fields(part) if "unlabelled" not in f.metadata]
    values = {f.name: getattr(part, f.name) for f in telling if not is_default(part, f)}
    title = part.name
    for field in telling:
        for method, preset in field.metadata.get("presets", {}).items():
            if field.name in values and np.array_equal(values[field.name], preset):
                title += f".{method}"
                del values[field.name]
    return title, values


def label(part: PytreeDataclass) -> str:
    """Label a policy or a part by its name, and the parameters that differ from their defaults.

    A hash stands in for the longest of them, until the rest fit.
    """
    title, values = _changes(part)
    shown = {name: _show(value) for name, value in values.items()}
    for longest in [*sorted(shown, key=lambda name: -len(shown[name])), None]:
        text = f"{title}({', '.join(f'{name}={x}' for name, x in shown.items())})"
        if len(text) <= _LONGEST:
            return text if shown else title
        if longest and len(shown[longest]) > len(short := _hash(values[longest])):
            shown[longest] = short
    return f"{title}({_hash(values)})" if values else title


def outline(part: PytreeDataclass) -> Description:
    """Describe a part as its label does, with a hash of its `statics`: all but its numbers."""
    title, values = _changes(part)
    texts = {
        x: outline(v) if isinstance(v, PytreeDataclass) else _show(v) for x, v in values.items()
    }
    arrays = with_array_leaves(part)
    kinds = [(x.shape, x.dtype.name) for x in jax.tree.leaves(arrays)]
    statics = _hash([kinds, *map(static_values, with_inner_parts(arrays))])
    return {"name": title, "parameters": texts, "statics": statics}


def of_description(description: Any, show: Callable[[Any], str] = repr) -> str:
    """Label a described part by its name and all of its parameters. Long values are hashed."""
    if is_of_a_part(description):
        shown = [f"{x}={of_description(v, show)}" for x, v in description["parameters"].items()]
        return f"{description['name']}({', '.join(shown)})" if shown else description["name"]
    text = show(description)
    return text if len(text) <= _LONGEST_VALUE else f"#{digest(description)[:10]}"


def of_policy(described: Description, outlined: Description, leaving_out: Sequence[str]) -> str:
    """Label a recorded policy without some parameters. If defaults are unknown, all else shows."""
    if not outlined and (rebuilt := rebuild(described)):
        outlined = outline(rebuilt)
    known = outlined or described
    shorter = known | {"parameters": without(known["parameters"], leaving_out)}
    return of_description(shorter, show=str if outlined else repr)


def of_environment(
    described: Description, leaving_out: Sequence[str] = (), as_written: Any = ()
) -> str:
    """Name the parts that differ from `Env()`'s, as in `harmonic, beta_regular(beta=2)`."""
    usual = describe_parts(Env())
    parts = without({name: up_to_date(described[name]) for name in usual}, leaving_out)
    unusual = {name: x for name, x in parts.items() if digest(x) != digest(usual[name])}
    names = {name: of_description(part) for name, part in unusual.items()} | dict(as_written)
    return ", ".join(names[name] for name in usual if name in names) or DEFAULT_ENV


def _hash(value: Any) -> str:
    return f"#{digest(_contents(value))[:10]}"


def _is_steady(value: Any) -> bool:
    return isinstance(value, str | bytes) or not _UNSTEADY.search(repr(value))


def _show(value: Any) -> str:
    if isinstance(value, PytreeDataclass):
        return label(value)
    if isinstance(value, _ARRAYS):
        if value.size > _LONGEST or not hasattr(value, "tolist"):  # a key has none
            return _hash(value)
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_show, value))}]"
    if _is_steady(value):
        return repr(value).removesuffix(".0")
    return _public_name(value) or getattr(value, "__name__", "") + _hash(value)


def _public_name(value: Any) -> str | None:
    """The name by which a function or class can be imported, if it can."""
    try:
        module, name = value.__module__, value.__qualname__
        if pkgutil.resolve_name(f"{module}:{name}") is value:
            return name if module in ("__main__", "__mp_main__") else f"{module}.{name}"
    except (AttributeError, ImportError, ValueError):
        pass
    return None


def _closure(function: FunctionType) -> list[Any]:
    """The values that a function has closed over."""
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a name that is not bound yet
            values.append(None)
    return values


def _contents(value: Any, around: tuple[int, ...] = ()) -> Any:
    """Put all that tells a value from others into JSON's types. `around` ends a cycle."""
    if id(value) in around:
        return None

    def each(*items: Any) -> list[Any]:
        return [_contents(item, (*around, id(value))) for item in items]

    match value:
        case np.ndarray() | np.generic() | jax.Array() if value.dtype != object:
            return array_digest(value)
        case list() | tuple() | np.ndarray():
            return each(*value)
        case set() | frozenset():
            return sorted(map(digest, each(*value)))
        case dict():
            return sorted(digest(each(*item)) for item in value.items())
        case ModuleType():
            return value.__name__
        case CodeType():
            return each(value.co_code, value.co_consts, value.co_names)
    if name := _public_name(value):
        return name
    match value:
        case FunctionType():
            return each(value.__code__, value.__defaults__, value.__kwdefaults__, _closure(value))
        case MethodType():
            return each(value.__func__, value.__self__)
        case functools.partial():
            return each(value.func, value.args, value.keywords)
        case PytreeDataclass():
            return each(value.name, [getattr(value, f.name) for f in fields(value)])
    if hasattr(value, "__wrapped__"):
        return each(value.__wrapped__)
    # A network's `repr` may show only the shapes of its weights.
    if _is_steady(value) and not any(isinstance(x, _ARRAYS) for x in jax.tree.leaves(value)):
        return repr(value)
    return each(type(value).__qualname__, value.__getstate__() or ADDRESS.sub("", repr(value)))
