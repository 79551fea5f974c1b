"""Whose code a policy or an environment part runs: jaxrot's own, or the user's."""

import functools
from collections.abc import Iterator
from typing import Any

from jaxrot.parameters.pytrees import PytreeDataclass, is_built_in, user_classes

_code_when_first_seen: dict[type, list[Any]] = {}


def _parts_and_functions(value: Any) -> Iterator[Any]:
    """The part itself, and the parts and functions among its parameters, at any depth."""
    if isinstance(value, PytreeDataclass):
        yield value
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts_and_functions(item)
    elif callable(value):
        yield value


@functools.cache
def _method_names(cls: type) -> set[str]:
    members = [member for base in cls.__mro__[:-1] for member in vars(base).items()]
    return {name for name, value in members if callable(value) and not name.startswith("__")}


def _methods(part: PytreeDataclass) -> list[Any]:
    cls: type = type(part)
    return [getattr(cls, name) for name in _method_names(cls)]


def has_user_code(part: PytreeDataclass) -> bool:
    """Whether it has a class or a function of the user's, or a method that they have patched."""
    return not all(
        isinstance(x, PytreeDataclass)
        and not user_classes(x)
        and all(map(is_built_in, _methods(x)))
        for x in _parts_and_functions(part)
    )


def is_unedited_built_in(part: PytreeDataclass) -> bool:
    """Whether all its code is jaxrot's, and `%autoreload` has put no new code into its methods."""
    if has_user_code(part):
        return False
    for each in _parts_and_functions(part):
        undecorated = [getattr(method, "__wrapped__", method) for method in _methods(each)]
        code = [getattr(method, "__code__", None) for method in undecorated]
        if _code_when_first_seen.setdefault(type(each), code) != code:
            return False
    return True
