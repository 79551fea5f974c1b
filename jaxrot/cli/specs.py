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
from jaxrot.core import notation
from jaxrot.core.pytrees import PytreeDataclass, default_of, fields

P = TypeVar("P", bound=PytreeDataclass)

_SPEC = re.compile(
    r"\s*(?P<name>[^()]+?)\s*(?P<released>\.released)?\s*(?:\((?P<arguments>.*)\))?\s*"
)
_WORDS = {"true": True, "false": False, "none": None}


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


def _value(name: str, text: str) -> Any:
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if quoted := re.fullmatch(r"""(['"])(.*)\1""", text):
        return quoted[2]
    if not (text.startswith("[") and text.endswith("]")):
        return notation.number(name, text)
    if re.search(r"\d,0\d", text):
        raise ValueError(
            f"{name} {text!r} has an ambiguous comma: in a list, commas separate values"
        )
    return [notation.number(name, item) for item in text[1:-1].split(",") if item.strip()]


def _parameters(cls: type[PytreeDataclass], text: str) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for item in (
        re.split(r",(?=\s*[\w-]+\s*=)", text.strip().removesuffix(",")) if text.strip() else []
    ):
        given, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"write each parameter of {cls.name} as name=value, got {item!r}")
        name = _match(f"parameter of {cls.name}", given.strip(), (f.name for f in fields(cls)))
        if name in parameters:
            raise ValueError(f"{cls.name} is given {name} twice")
        parameters[name] = _value(name, value)
    return parameters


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
    parameters = _parameters(cls, spec["arguments"] or "")
    if found is not cls:
        return dataclasses.replace(found, **parameters)
    for field in fields(cls):
        if (
            default_of(cls, field) is field.default_factory is dataclasses.MISSING
            and field.name not in parameters
        ):
            raise ValueError(f"{cls.name} needs a value, as in {cls.name}({field.name}=...)")
    return cls(**parameters)
