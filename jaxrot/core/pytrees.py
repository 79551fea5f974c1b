"""The base of policies and environment parts: frozen dataclasses that are pytrees."""

import dataclasses
import functools
import re
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxrot.core.checks import is_traced

P = TypeVar("P", bound="PytreeDataclass")


def static(*, default: Any) -> Any:
    """Declare a parameter that sets a shape or a Python branch. Each value compiles anew.

    Examples:
        >>> import jax, jaxrot
        >>> class Windowed(jaxrot.Policy):
        ...     margin: float = 0.1
        ...     window: int = jaxrot.static(default=8)
        >>> jax.tree.leaves(Windowed(window=16))  # only these are traced
        [0.1]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class PytreeDataclass:
    """A subclass's annotated attributes are its parameters, and the leaves of its pytree."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))

    def __eq__(self, other: object) -> bool:
        leaves = jax.tree.leaves(self), jax.tree.leaves(other)
        return same_structure(self, other) and all(map(np.array_equal, *leaves))

    def __hash__(self) -> int:
        return hash(type(self))


def same_structure(first: Any, second: Any) -> bool:
    """Whether two pytrees have the same structure."""
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def fields(node: Any) -> tuple[dataclasses.Field[Any], ...]:
    """The parameters of an instance or of its class."""
    return dataclasses.fields(node)


def user_classes(node: PytreeDataclass) -> list[type]:
    """Its class and bases, but for those that jaxrot defines."""
    return [cls for cls in type(node).__mro__[:-1] if cls.__module__.partition(".")[0] != "jaxrot"]


@functools.lru_cache(1024)
def _fields(cls: Any, static: bool) -> dict[str, dataclasses.Field[Any]]:
    return {f.name: f for f in fields(cls) if ("static" in f.metadata) == static}


def _flatten(node: Any) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
    cls: Any = type(node)
    leaves = [getattr(node, name) for name in _fields(cls, static=False)]
    return leaves, tuple((name, getattr(node, name)) for name in _fields(cls, static=True))


def _unflatten(cls: Any, fixed: Any, leaves: Any) -> Any:
    # JAX rebuilds trees around placeholders and batches, so this skips the constructor's checks.
    node = object.__new__(cls)
    vars(node).update(fixed, **dict(zip(_fields(cls, static=False), leaves, strict=True)))
    return node


def set_parameter(node: PytreeDataclass, name: str, value: Any) -> None:
    """Replace a parameter with its checked form, from `__post_init__`."""
    vars(node)[name] = value


def replace_unchecked(node: P, **changes: Any) -> P:
    """A copy with other values, which the caller has checked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def with_array_leaves(node: P) -> P:
    """Give each leaf a definite dtype, so that 2, 2.5 and np.float64(3) share a compilation."""

    def convert(field: dataclasses.Field[Any], value: Any) -> Any:
        if isinstance(value, PytreeDataclass):
            return with_array_leaves(value)
        array = value if is_traced(value) else np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"{type(node).__name__}.{field.name} must be numeric, or be declared with "
                f"jaxrot.static(default=...), got {value!r}"
            )
        dtype = float if "float" in str(field.type) else array.dtype
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))

    cls: Any = type(node)
    converted = {
        name: jax.tree.map(
            functools.partial(convert, field),
            getattr(node, name),
            is_leaf=lambda x: isinstance(x, PytreeDataclass),
        )
        for name, field in _fields(cls, static=False).items()
    }
    return replace_unchecked(node, **converted)
