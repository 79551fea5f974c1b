"""Keep JAX from reusing a trace of code that has since been edited.

JAX finds a trace by the classes of its arguments, and `%autoreload` puts new code into the same
class. So traces are made under a tag, which becomes a part of JAX's key.
"""

import functools
import itertools
from collections.abc import Hashable, Iterable
from contextlib import AbstractContextManager
from types import CodeType, FunctionType
from typing import Any

import jax

from jaxrot.parameters.pytrees import PytreeDataclass, is_built_in

_tag = jax.make_user_context(0)
# By the ids of some code: its number, and the code itself, which keeps those ids in use.
_seen: dict[tuple[int, ...], tuple[int, Any]] = {}
_unedited: dict[tuple[type, ...], int] = {}  # by built-in classes: the first number that they had
_numbers = itertools.count(1)


def tagged(tag: Hashable) -> AbstractContextManager[None]:
    """In this thread, reuse only the traces that were made under this tag."""
    return _tag(tag)


def closure(function: FunctionType) -> list[Any]:
    """The values that a function has closed over."""
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a name that is not bound yet
            values.append(None)
    return values


@functools.lru_cache(1024)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return *code.co_names, *inner


def _unwrapped(value: Any) -> Any:
    if isinstance(value, property):
        return value.fget
    if isinstance(value, (functools.partial, functools.cached_property)):
        return value.func
    return getattr(value, "__func__", None) or getattr(value, "__wrapped__", type(value).__call__)


def functions_in(values: Iterable[Any]) -> list[FunctionType]:
    """The functions among and inside these, and those that they name, as far as a module goes."""
    found: dict[int, Any] = {}
    waiting: list[tuple[Any, Any]] = [
        (value, None) for value in values if callable(value) or hasattr(value, "__get__")
    ]
    for value, module in waiting:
        if id(value) in found:
            continue
        found[id(value)] = value
        if type(value) is not FunctionType:
            waiting.append((_unwrapped(value), module))
        elif module is None or module is value.__globals__:
            named = map(value.__globals__.get, _names(value.__code__))
            for inner in filter(callable, (*named, *closure(value))):
                waiting.append((inner, value.__globals__))
    return [value for value in found.values() if type(value) is FunctionType]


def _code_holders(values: Iterable[Any]) -> tuple[tuple[type, ...], list[Any]]:
    """The classes of the parts among these values, at any depth, and the functions."""
    classes, functions, waiting = [], [], list(values)
    for value in waiting:
        if isinstance(value, PytreeDataclass):
            classes.append(type(value))
            waiting += vars(value).values()
        elif isinstance(value, (tuple, list, dict)):
            waiting += value.values() if isinstance(value, dict) else value
        elif callable(value):
            functions.append(value)
    return tuple(classes), functions


@functools.lru_cache(1024)
def _places(classes: tuple[type, ...]) -> tuple[list[tuple[type, str]], list[Any]]:
    """Where to look: the methods that jaxrot defines, and live views of the user's classes."""
    methods, users = [], {}
    for cls in classes:
        for base in cls.__mro__[:-1]:
            if is_built_in(base):
                methods += [
                    (cls, n) for n, x in vars(base).items() if callable(x) and n[:2] != "__"
                ]
            else:
                users[base] = vars(base).items()
    return list(dict.fromkeys(methods)), list(users.values())


def revision(*parts: PytreeDataclass) -> int:
    """A number that changes with a method, a class attribute, or a function that those name.

    It is 0 for jaxrot's own code as it was loaded, which then shares JAX's caches.
    """
    classes, functions = _code_holders(parts)
    methods, users = _places(classes)
    undecorated = (getattr(x, "__wrapped__", x) for x in itertools.starmap(getattr, methods))
    state = [getattr(x, "__code__", x) for x in undecorated]
    members = [x for items in users for name, x in items if name[:2] != "__"]
    state += members
    for function in functions_in(functions + members):
        state += function.__code__, function.__defaults__, function.__kwdefaults__
    number = _seen.setdefault(tuple(map(id, state)), (next(_numbers), state))[0]
    if number not in _unedited.values() and any(map(has_user_code, parts)):
        return number
    return 0 if _unedited.setdefault(classes, number) == number else number


def has_user_code(part: PytreeDataclass) -> bool:
    """Whether any class, method or function of this part is not jaxrot's own."""
    classes, functions = _code_holders([part])
    methods, users = _places(classes)
    return bool(functions or users) or not all(is_built_in(getattr(*x)) for x in methods)
