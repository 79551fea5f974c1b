"""Policies and environment parts from text, such as `ucb_tp(confidence=2)`. No `eval`."""

import dataclasses
import difflib
import importlib
import itertools
import os
import re
import sys
from collections.abc import Iterable
from typing import Any, Self, TypeVar

import jaxrot
from jaxrot.inputs import notation
from jaxrot.inputs.notation import Variables
from jaxrot.parameters.pytrees import (
    PytreeDataclass,
    default_of,
    fields,
    is_number,
    is_whole_number,
)
from jaxrot.reservoirs import Empirical
from jaxrot.rules import PARTS

P = TypeVar("P", bound=PytreeDataclass)

_VARIANT = r"\.(?P<variant>released|for_clicks)"  # a class method that sets parameters
_SPEC = re.compile(rf"\s*(?P<name>[^()]+?)\s*(?:{_VARIANT})?\s*(?:\((?P<arguments>.*)\))?\s*")
_OF_FILE = ["file", "column", "sheet"]  # what `Empirical` takes in place of its means
_WORDS = {"true": True, "false": False, "none": None}
_QUOTED_VALUE = re.compile(r"""=\s*(?:"[^"]*"|'[^']*')""")
_INNERMOST_PARENTHESES = re.compile(r"\([^()]*\)")
_COMMA_BEFORE_A_NAME = re.compile(r",(?=\s*[\w-]+\s*=)")
_BASES = jaxrot.IndexPolicy, jaxrot.rotting.Adaptive


def built_in(kind: type[P]) -> dict[str, type[P]]:
    """The public classes of this kind, by name, but for the bases."""
    modules = jaxrot, jaxrot.rotting, jaxrot.reservoirs, jaxrot.noise
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [c for c in public if isinstance(c, type) and c not in (kind, *_BASES)]
    return {c.name: c for c in classes if issubclass(c, kind)}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def known_name(what: str, given: str, names: Iterable[str]) -> str:
    """The name that differs from `given` only in case and separators."""
    known = {_plain(name): name for name in names}
    if _plain(given) in known:
        return known[_plain(given)]
    if close := difflib.get_close_matches(_plain(given), known):
        hint = f"did you mean {' or '.join(known[name] for name in close)}?"
    else:
        hint = f"choose from {', '.join(known.values())}" if known else "there are none"
    raise ValueError(f"unknown {what} {given!r}: {hint}")


def module_of(name: str) -> str:
    """Return the module that `module:name` or `module.py:name` imports."""
    return name.strip().rpartition(":")[0].removesuffix(".py")


def _imported(name: str) -> Any:
    module, attribute = module_of(name), name.rpartition(":")[-1]
    if os.getcwd() not in sys.path:  # as under `python -m`
        sys.path.append(os.getcwd())
    try:
        found = vars(importlib.import_module(module))
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"cannot import {module!r} for {name!r}: {error}") from None
    public = (key for key in found if not key.startswith("_"))
    return found[
        attribute if attribute in found else known_name(f"name in {module}", attribute, public)
    ]


def imported_function(text: str) -> Any:
    """What `module:name` stands for, if that is a function."""
    if ":" not in text or "(" in text or re.search(rf"{_VARIANT}\s*$", text):
        return None
    found = _imported(text.strip())
    return found if callable(found) and not isinstance(found, type | PytreeDataclass) else None


def _unquoted(text: str) -> str:
    return quoted[2] if (quoted := re.fullmatch(r"""(['"])(.*)\1""", text)) else text


def _items(text: str) -> list[str] | None:
    """Split a list in brackets into its items. None if the text is no list."""
    is_list = text.startswith("[") and text.endswith("]")
    return [item for item in text[1:-1].split(",") if item.strip()] if is_list else None


def _is_rule(text: str) -> bool:
    """Whether it is a number, or a list of them, that depends on a variable such as T."""
    if text.lower() in _WORDS:
        return False
    return any(map(notation.variables_in, _items(text) or [text]))


def _value(cls: type[PytreeDataclass], name: str, text: str, variables: Variables | None) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _unquoted(text) != text:
        return _unquoted(text)
    if variables and not variables.keys() >= set(notation.variables_in(text)):
        known = ", ".join(variables)
        raise ValueError(f"{name} must be a number, or a rule in {known}, got {text!r}")
    items, takes_one_number = _items(text), is_number(cls, name)
    if any(map(notation.may_be_several, items or ([] if takes_one_number else [text]))):
        raise ValueError(
            f"{name} {text!r} may be one number or several: write a list as in [100, 200], and "
            "no marks within a number"
        )
    if items is None:
        return notation.number(name, text, variables)
    if re.search(r"\d,0\d", text):
        raise ValueError(
            f"{name} {text!r} has an ambiguous comma: in a list, commas separate values"
        )
    return [notation.number(name, item, variables) for item in items]


def _split_parameters(text: str) -> list[str]:
    """Split at each comma before `name=`, unless it is within quotes or parentheses."""

    def blanked(found: re.Match[str]) -> str:
        return "#" * len(found[0])

    outline = _QUOTED_VALUE.sub(lambda found: "=" + blanked(found)[1:], text)
    while _INNERMOST_PARENTHESES.search(outline):
        outline = _INNERMOST_PARENTHESES.sub(blanked, outline)
    commas = [-1, *(comma.start() for comma in _COMMA_BEFORE_A_NAME.finditer(outline)), len(text)]
    items = (text[before + 1 : after] for before, after in itertools.pairwise(commas))
    return [item for item in items if item]


def _arguments(cls: type[PytreeDataclass], text: str, names: list[str]) -> dict[str, str]:
    """The text of each, by name."""
    arguments: dict[str, str] = {}
    for item in _split_parameters(text.strip().removesuffix(",")):
        given, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"write each parameter of {cls.name} as name=value, got {item!r}")
        name = known_name(f"parameter of {cls.name}", given.strip(), names)
        if name in arguments:
            raise ValueError(f"{cls.name} is given {name} twice")
        arguments[name] = value.strip()
    return arguments


def _read(cls: Any, arguments: dict[str, str]) -> Any:
    if "file" not in arguments or "means" in arguments:
        raise ValueError(f"write {cls.name}(file=..., column=...), or else {cls.name}(means=[...])")
    options = {name: _unquoted(text) for name, text in arguments.items()}
    return cls.read(options.pop("file"), **options)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Spec:
    """`name`, `name(parameter=value, ...)` or `name.variant()`. A name may be `module:Name`."""

    name: str  # in one spelling
    cls: Any
    instance: Any  # that the arguments change, if the name stands for one and not for a class
    arguments: dict[str, str]  # the text of each, by name

    @classmethod
    def read(cls, text: str, kind: type[PytreeDataclass]) -> Self:
        what = kind.__name__.lower()
        if not (spec := _SPEC.fullmatch(text)):
            raise ValueError(f"a {what} must look like name or name(parameter=value), got {text!r}")
        known, name = built_in(kind), spec["name"]
        found: Any = _imported(name) if ":" in name else known[known_name(what, name, known)]
        its_class = found if isinstance(found, type) else type(found)
        if not issubclass(its_class, kind):
            raise ValueError(f"{name} must be a {kind.__name__}, got {found!r}")
        name = its_class.name if found is its_class else name
        if variant := spec["variant"]:
            if not hasattr(its_class, variant):
                raise ValueError(f"{its_class.name} has no {variant} variant")
            found, name = getattr(found, variant)(), f"{name}.{variant}"
        names = [f.name for f in fields(its_class)] + (_OF_FILE if its_class is Empirical else [])
        return cls(
            name=name,
            cls=its_class,
            instance=None if found is its_class else found,
            arguments=_arguments(its_class, spec["arguments"] or "", names),
        )

    def __str__(self) -> str:
        """As it was typed, but for the spelling of names and the spaces in rules."""
        texts = dict(self.arguments)
        for name in self.rules:
            texts[name] = str(self._part(name) or "".join(texts[name].split()))
        return f"{self.name}({', '.join(f'{name}={text}' for name, text in texts.items())})"

    @property
    def reads_file(self) -> bool:
        return self.cls is Empirical and bool(self.arguments.keys() & _OF_FILE)

    @property
    def rules(self) -> list[str]:
        """The parameters that depend on a variable, or hold a part that does."""
        return [] if self.reads_file else list(filter(self._has_rule, self.arguments))

    def _has_rule(self, name: str) -> bool:
        part = self._part(name)
        return bool(part.rules) if part else _is_rule(self.arguments[name])

    def _part(self, name: str) -> "Spec | None":
        """Read an argument, if its parameter's default or annotation shows that it is a part."""
        (field,) = (field for field in fields(self.cls) if field.name == name)
        default, text = default_of(self.cls, field), self.arguments[name]
        for kind in PARTS.values():
            if (isinstance(default, kind) or field.type is kind) and text.lower() not in _WORDS:
                return Spec.read(text, kind)
        return None

    def make(self, variables: Variables | None = None) -> Any:
        """The policy or part. A rule for a whole number is rounded to the nearest."""
        if self.reads_file:
            return _read(self.cls, self.arguments)
        parameters = {}
        for name, text in self.arguments.items():
            part = self._part(name)
            value = part.make(variables) if part else _value(self.cls, name, text, variables)
            must_be_whole = isinstance(value, float) and is_whole_number(self.cls, name)
            parameters[name] = round(value) if must_be_whole and name in self.rules else value
        if self.instance is not None:
            return dataclasses.replace(self.instance, **parameters)
        for field in fields(self.cls):
            is_required = (
                default_of(self.cls, field) is field.default_factory is dataclasses.MISSING
            )
            if is_required and field.name not in parameters:
                name = self.cls.name
                raise ValueError(f"{name} needs a value, as in {name}({field.name}=...)")
        return self.cls(**parameters)
