"""The fingerprint's rule for callbacks: Python functions that a program calls as it runs.

Tracing does not run them, so it shows nothing of what they do. Two questions remain. May a compiled
program, which holds one function, be used for another? `identity` answers that. And has a function
been edited since some runs were saved? `code_hash` sees its code but not the data that it reads, so
a sweep also plays a sample of those runs again.
"""

import functools
from collections.abc import Hashable
from types import CodeType, FunctionType, MethodType
from typing import Any

from jaxrot.backend.jax_releases import is_traced
from jaxrot.parameters.pytrees import PytreeDataclass
from jaxrot.provenance.descriptions import digest
from jaxrot.provenance.labels import closure, contents


class _ThisObject:
    """A key that equals only the very same object: two empty lists are two places to log to."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ThisObject) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def identity(value: Any, around: tuple[int, ...] = ()) -> Hashable:
    """Make a key that two callbacks share if they act alike, as a method's new `lambda` does.

    `around` has the values that hold this one, and ends a cycle.
    """
    if id(value) in around or is_traced(value):  # a callback cannot read a traced value
        return None

    def each(*items: Any) -> Hashable:
        return type(value), *(identity(item, (*around, id(value))) for item in items)

    match value:
        case None | int() | float() | str():
            return repr(value)
        case tuple():
            return each(*value)
        case FunctionType():
            defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
            return each(value.__code__, value.__globals__, defaults, *closure(value))
        case MethodType():
            return each(value.__func__, value.__self__)
        case functools.partial():
            return each(value.func, value.args, *value.keywords.items())
        case PytreeDataclass():
            return each(*vars(value).items())
    return _ThisObject(value)


def code_hash(callback: Any) -> str:
    """Hash a callback's code, with the functions of its module that it names, at any depth."""
    found = [first] if (first := _function_behind(callback)) else []
    for function in found:
        named = map(function.__globals__.get, _names_in(function.__code__))
        for value in filter(callable, (*named, *closure(function))):
            helper = _function_behind(value)
            if helper and helper.__globals__ is function.__globals__ and helper not in found:
                found.append(helper)
    return digest(contents([function.__code__ for function in found]))


def _function_behind(value: Any) -> FunctionType | None:
    """Find the Python function that runs when `value` is called, if there is one."""
    if isinstance(value, functools.partial):
        return _function_behind(value.func)
    if isinstance(value, MethodType):
        return _function_behind(value.__func__)
    if hasattr(value, "__wrapped__"):
        return _function_behind(value.__wrapped__)
    function = value if isinstance(value, FunctionType) else type(value).__call__
    return function if isinstance(function, FunctionType) else None


def _names_in(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]
