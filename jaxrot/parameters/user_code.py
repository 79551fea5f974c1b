"""Find the user's code in a policy or a part, and refuse a method that a run would call wrongly.

Most arguments are arrays of one shape, so nothing else would notice two that are swapped.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from jaxrot.parameters.pytrees import PytreeDataclass, built_in_classes, is_built_in, user_classes

_BY_POSITION = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD

_members_at_import: dict[type, list[Any]] = {}


def _members(cls: type) -> list[Any]:
    """Return a class's methods and constants, and the code that `%autoreload` replaces in them."""
    found = []
    for base in cls.__mro__[:-1]:
        for name, member in vars(base).items():
            if not name.startswith("__"):
                undecorated = getattr(member, "__wrapped__", member)
                found += [member, getattr(undecorated, "__code__", None)]
    return found


def remember_built_in_classes() -> None:
    """Note what jaxrot's classes hold, before anyone can patch them."""
    _members_at_import.update({cls: _members(cls) for cls in built_in_classes()})


def _is_as_imported(cls: type) -> bool:
    """A patch may copy the name and the module of what it replaces, so only identity will do."""
    original = _members_at_import.get(cls, [])
    return list(map(id, original)) == list(map(id, _members(cls)))


def has_user_code(value: Any) -> bool:
    """Tell whether a policy or a part has a class, function or patch of the user's at any depth."""
    if isinstance(value, PytreeDataclass):
        return not _is_as_imported(type(value)) or has_user_code(vars(value))
    if isinstance(value, dict):
        return any(map(has_user_code, value.values()))
    if isinstance(value, list | tuple):
        return any(map(has_user_code, value))
    return callable(value)


def _positional_names(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it has no signature that Python can read
        return []
    return [parameter.name for parameter in parameters if parameter.kind in _BY_POSITION]


def check_order(
    whose: str, function: Callable[..., Any], documented: Sequence[str], extras: Sequence[str] = ()
) -> None:
    """Raise TypeError if a documented name stands in another's place. Other names are free.

    `extras` are the documented names that may follow, in any order.
    """
    written = _positional_names(function)
    for name, expected in zip(written, documented, strict=False):
        if name != expected and name in (*documented, *extras):
            right = [*documented, *(extra for extra in written if extra in extras)]
            raise TypeError(
                f"{whose} has {name} where it is given {expected}: its parameters must be "
                f"({', '.join(right)}), even if it does not use them all"
            )


@functools.cache
def _documented_methods(base: type) -> dict[str, list[str]]:
    """Return the names of the parameters after `self`, for each public method of a class."""
    methods = inspect.getmembers(base, inspect.isfunction)
    return {name: _positional_names(x)[1:] for name, x in methods if not name.startswith("_")}


def _check_all_are_called(part: PytreeDataclass) -> None:
    if not all(is_built_in(getattr(part, name)) for name in part._played_methods):
        return  # the user's own code may call anything
    for name, instead in part._unplayed_methods.items():
        if callable(method := getattr(part, name, None)) and not is_built_in(method):
            raise TypeError(f"{type(part).__name__}.{name} would never be called: {instead}")


def check_methods(part: PytreeDataclass) -> None:
    """Check that a run calls each method of the user's, and with its parameters in their order."""
    if not user_classes(part):
        return
    _check_all_are_called(part)
    # The base that declares a method comes last, and has the documented names.
    bases = filter(is_built_in, type(part).__mro__)
    documented = {name: x for base in bases for name, x in _documented_methods(base).items()}
    for name, parameters in documented.items():
        extras = part._extra_parameters.get(name, ())
        check_order(f"{type(part).__name__}.{name}", getattr(part, name), parameters, extras)
