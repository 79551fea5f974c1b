"""Policies and environment parts from text, such as `ucb_tp(confidence=2)`. No `eval`."""

import dataclasses
import difflib
import importlib
import os
import re
import sys
from collections.abc import Iterable
from typing import Any, TypeVar

import jaxrot
from jaxrot.env import PARTS
from jaxrot.inputs import notation
from jaxrot.parameters.pytrees import PytreeDataclass, default_of, fields
from jaxrot.reservoirs import Empirical

P = TypeVar("P", bound=PytreeDataclass)

_SPEC = re.compile(
    r"\s*(?P<name>[^()]+?)\s*(?P<released>\.released)?\s*(?:\((?P<arguments>.*)\))?\s*"
)
_WORDS = {"true": True, "false": False, "none": None}
# A comma before `name=` separates parameters, unless it is within quotes or parentheses.
_ITEM = re.compile(r"""(?:=\s*"[^"]*"|=\s*'[^']*'|\([^()]*\)|(?!,\s*[\w-]+\s*=).)+""")


def built_in(kind: type[P]) -> dict[str, type[P]]:
    """The public classes of this kind, by name, but for the bases."""
    modules = jaxrot, jaxrot.rotting, jaxrot.reservoirs, jaxrot.noise
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [c for c in public if isinstance(c, type) and c not in (kind, jaxrot.IndexPolicy)]
    return {c.name: c for c in classes if issubclass(c, kind)}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _match(what: str, given: str, names: Iterable[str]) -> str:
    """The name that differs from `given` only in case and separators."""
    known = {_plain(name): name for name in names}
    if _plain(given) in known:
        return known[_plain(given)]
    if close := difflib.get_close_matches(_plain(given), known):
        hint = f"did you mean {' or '.join(known[name] for name in close)}?"
    else:
        hint = f"choose from {', '.join(known.values())}" if known else "there are none"
    raise ValueError(f"unknown {what} {given!r}: {hint}")


def _imported(name: str) -> Any:
    module, _, attribute = name.rpartition(":")
    if os.getcwd() not in sys.path:  # as under `python -m`
        sys.path.append(os.getcwd())
    try:
        found = vars(importlib.import_module(module.removesuffix(".py")))
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"cannot import {module!r} for {name!r}: {error}") from None
    public = (key for key in found if not key.startswith("_"))
    return found[
        attribute if attribute in found else _match(f"name in {module}", attribute, public)
    ]


def _unquoted(text: str) -> str:
    return quoted[2] if (quoted := re.fullmatch(r"""(['"])(.*)\1""", text)) else text


def _value(name: str, text: str, default: Any) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in PARTS.values():
        if isinstance(default, kind):
            return parse(text, kind)
    if _unquoted(text) != text:
        return _unquoted(text)
    if not (text.startswith("[") and text.endswith("]")):
        return notation.number(name, text)
    if re.search(r"\d,0\d", text):
        raise ValueError(
            f"{name} {text!r} has an ambiguous comma: in a list, commas separate values"
        )
    return [notation.number(name, item) for item in text[1:-1].split(",") if item.strip()]


def _arguments(cls: type[PytreeDataclass], text: str, names: list[str]) -> dict[str, str]:
    """The text of each, by name."""
    arguments: dict[str, str] = {}
    for item in _ITEM.findall(text.strip().removesuffix(",")):
        given, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"write each parameter of {cls.name} as name=value, got {item!r}")
        name = _match(f"parameter of {cls.name}", given.strip(), names)
        if name in arguments:
            raise ValueError(f"{cls.name} is given {name} twice")
        arguments[name] = value.strip()
    return arguments


def _read(cls: Any, arguments: dict[str, str]) -> Any:
    if "file" not in arguments or "means" in arguments:
        raise ValueError(f"write {cls.name}(file=..., column=...), or else {cls.name}(means=[...])")
    column = _unquoted(arguments["column"]) if "column" in arguments else None
    return cls.read(_unquoted(arguments["file"]), column)


def parse(text: str, kind: type[P]) -> P:
    """`name`, `name(parameter=value, ...)` or `name.released()`. A name may be `module:Name`."""
    what = kind.__name__.lower()
    if not (spec := _SPEC.fullmatch(text)):
        raise ValueError(f"a {what} must look like name or name(parameter=value), got {text!r}")
    known = built_in(kind)
    found: Any = (
        _imported(spec["name"]) if ":" in spec["name"] else known[_match(what, spec["name"], known)]
    )
    cls = found if isinstance(found, type) else type(found)
    if not issubclass(cls, kind):
        raise ValueError(f"{spec['name']} must be a {kind.__name__}, got {found!r}")
    if spec["released"]:
        if not hasattr(cls, "released"):
            raise ValueError(f"{cls.name} has no released variant")
        found = found.released()
    defaults = {field.name: default_of(cls, field) for field in fields(cls)}
    of_file = ["file", "column"] if cls is Empirical else []
    arguments = _arguments(cls, spec["arguments"] or "", [*defaults, *of_file])
    if arguments.keys() & of_file:
        return _read(cls, arguments)
    parameters = {name: _value(name, x, defaults[name]) for name, x in arguments.items()}
    if found is not cls:
        return dataclasses.replace(found, **parameters)
    for field in fields(cls):
        is_required = defaults[field.name] is field.default_factory is dataclasses.MISSING
        if is_required and field.name not in parameters:
            raise ValueError(f"{cls.name} needs a value, as in {cls.name}({field.name}=...)")
    return cls(**parameters)
