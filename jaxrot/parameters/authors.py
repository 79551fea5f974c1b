"""Whose code a policy or an environment runs: jaxrot's own, or the user's."""

from typing import Any

from jaxrot.parameters.pytrees import PytreeDataclass, built_in_classes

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
