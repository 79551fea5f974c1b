"""The base of policies and environment parts: frozen dataclasses that are pytrees."""

import dataclasses
import functools
import numbers
import re
import sys
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxrot.inputs import checks
from jaxrot.parameters.leaves import as_array

P = TypeVar("P", bound="PytreeDataclass")

_ARRAY = np.ndarray | jax.Array
# In an annotation's text, where an alias such as `ArrayLike` is written out.
_FLOAT, _INTEGER = re.compile(r"\bb?float(\d*|ing)\b"), re.compile(r"\bu?int(\d*|eger)\b")
_ONE_NUMBER = re.compile(r"(<class '|typing\.Optional\[|int|float|None|[ |'>\]])+")


class _Layout(NamedTuple):
    """The names of a node's attributes."""

    traced: tuple[str, ...]
    fixed: tuple[str, ...]
    floats: tuple[str, ...]  # whose annotation allows a float
    integers: tuple[str, ...] = ()  # whose annotation allows an int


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
    """A subclass's annotated attributes are its parameters, and the leaves of its pytree.

    Attributes that `__post_init__` adds are kept too: arrays as leaves, and all else as static.
    """

    name: ClassVar[str]
    _jaxrot_layout: ClassVar[_Layout]
    _extra_parameters: ClassVar[dict[str, tuple[str, ...]]] = {}  # that a method may ask for
    _played_methods: ClassVar[tuple[str, ...]] = ()  # that a run calls at every step
    _unplayed_methods: ClassVar[dict[str, str]] = {}  # of a related base, and what to do instead

    def __init_subclass__(cls) -> None:
        has_own_init = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        if not has_own_init:
            cls.__init__ = _with_present_defaults(cls.__init__)  # type: ignore[method-assign]
        cls._jaxrot_layout = _Layout(
            traced=tuple(f.name for f in fields(cls) if "static" not in f.metadata),
            fixed=tuple(f.name for f in fields(cls) if "static" in f.metadata),
            floats=tuple(f.name for f in fields(cls) if _FLOAT.search(_annotation(cls, f))),
            integers=tuple(f.name for f in fields(cls) if _INTEGER.search(_annotation(cls, f))),
        )
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))

    def __eq__(self, other: object) -> bool:
        leaves = jax.tree.leaves(self), jax.tree.leaves(other)
        return same_structure(self, other) and all(map(np.array_equal, *leaves))

    def __hash__(self) -> int:
        return hash(type(self))


def unlabelled(default: Any) -> Any:
    """Declare a parameter that must match the environment, and so tells no policies apart."""
    return dataclasses.field(default=default, metadata={"unlabelled": True})


def with_presets(default: Any, **presets: Any) -> Any:
    """Declare a parameter that class methods set, by their names. A label shows such a name."""
    return dataclasses.field(default=default, metadata={"presets": presets})


def by_name_only(base: type, name: str) -> Any:
    """Inherit a parameter of `base`, but leave it out of the positional arguments."""
    (inherited,) = (field for field in fields(base) if field.name == name)
    return dataclasses.field(default=inherited.default, metadata=inherited.metadata, kw_only=True)


def same_structure(first: Any, second: Any) -> bool:
    """Whether two pytrees have the same structure."""
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def fields(node: Any) -> tuple[dataclasses.Field[Any], ...]:
    """Return the parameters of an instance or of its class."""
    return dataclasses.fields(node)


def float_parameters(node: PytreeDataclass) -> dict[str, Any]:
    """Return the traced parameters that hold one number, which a run gets as a float."""
    values = {name: getattr(node, name) for name in node._jaxrot_layout.traced}
    scalars = {name: x for name, x in values.items() if isinstance(x, numbers.Real)}
    return {name: x for name, x in scalars.items() if _runs_as_float(node, name, x)}


def is_built_in(value: Any) -> bool:
    """Whether jaxrot defines this class or function."""
    return str(getattr(value, "__module__", "")).partition(".")[0] == "jaxrot"


def built_in_classes() -> list[type[PytreeDataclass]]:
    """List the classes of policies and environment parts that jaxrot defines."""
    classes = [PytreeDataclass]
    for cls in classes:
        classes += filter(is_built_in, cls.__subclasses__())
    return classes[1:]


def user_classes(node: PytreeDataclass) -> list[type]:
    """List a node's class and bases, but for the ones that jaxrot defines."""
    return [cls for cls in type(node).__mro__[:-1] if not is_built_in(cls)]


def with_inner_parts(node: PytreeDataclass) -> list[PytreeDataclass]:
    """List a node, and the policies and parts among its parameters at any depth."""
    values = jax.tree.leaves(vars(node), is_leaf=lambda x: isinstance(x, PytreeDataclass))
    inner = [value for value in values if isinstance(value, PytreeDataclass)]
    return [node, *(part for value in inner for part in with_inner_parts(value))]


def _own_annotations(cls: type) -> dict[str, Any]:
    """Return a class's own annotations. Since Python 3.14, some can only be read as text."""
    try:
        return cls.__annotations__
    except (NameError, AttributeError):
        if sys.version_info >= (3, 14):
            import annotationlib

            return annotationlib.get_annotations(cls, format=annotationlib.Format.STRING)
        raise


def _annotation(cls: type, field: dataclasses.Field[Any]) -> str:
    written = field.type
    if hasattr(written, "__forward_arg__"):  # deferred, so read it from the class that declares it
        annotations = map(_own_annotations, cls.__mro__[:-1])
        written = next(x[field.name] for x in annotations if field.name in x)
    return str(written)


def is_number(cls: type[PytreeDataclass], name: str) -> bool:
    """Tell whether the annotation of this parameter allows one number, and no list or array."""
    (field,) = (field for field in fields(cls) if field.name == name)
    return bool(_ONE_NUMBER.fullmatch(_annotation(cls, field)))


def is_whole_number(cls: type[PytreeDataclass], name: str) -> bool:
    """Tell whether the annotation of this parameter allows an int, and no float."""
    return name in cls._jaxrot_layout.integers and name not in cls._jaxrot_layout.floats


def _runs_as_float(node: PytreeDataclass, name: str, value: Any) -> bool:
    """Tell whether a parameter's value becomes a float. An int does not, where one is allowed."""
    layout = node._jaxrot_layout
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    is_integer = isinstance(value, numbers.Integral) or kind in ("b", "i", "u")
    return name in layout.floats and not (is_integer and name in layout.integers)


def default_of(cls: type, field: dataclasses.Field[Any]) -> Any:
    """Return a parameter's default as its class now stands, or `dataclasses.MISSING`.

    `dataclass` alone ignores `confidence = 2` in a subclass, a mixin or an edit by `%autoreload`.
    """
    for base in cls.__mro__[:-1]:
        if field.name in vars(base):
            value = getattr(base, field.name)
            return value.default if isinstance(value, dataclasses.Field) else value
        if field.name in _own_annotations(base):
            break
    return field.default


def _with_present_defaults(generated: Any) -> Any:
    @functools.wraps(generated)
    def init(self: Any, /, *args: Any, **kwargs: Any) -> None:
        latest = vars(init)["__wrapped__"]  # a reload replaces this, but not a closure
        code = latest.__code__
        rest = code.co_varnames[1 + len(args) : code.co_argcount + code.co_kwonlyargcount]
        for field in (f for f in fields(self) if f.name in rest and f.name not in kwargs):
            if (default := default_of(type(self), field)) is not dataclasses.MISSING:
                kwargs[field.name] = default
        latest(self, *args, **kwargs)

    return init


def _holds_arrays(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    return any(isinstance(x, _ARRAY) for x in leaves) and all(
        isinstance(x, _ARRAY | numbers.Real) or callable(x) for x in leaves
    )


def _layout(node: PytreeDataclass) -> _Layout:
    """Return the class's layout, with the attributes that this instance has added."""
    layout, own = node._jaxrot_layout, vars(node)
    added = set(own).difference(layout.traced, layout.fixed)
    for name in () if "_jaxrot_layout" in added else sorted(added):
        if not isinstance(getattr(type(node), name, None), functools.cached_property):
            kind = "traced" if _holds_arrays(own[name]) else "fixed"
            layout = layout._replace(**{kind: (*getattr(layout, kind), name)})
    return layout


def static_values(node: PytreeDataclass) -> list[Any]:
    """Return the attributes that are built into a node's program."""
    return [getattr(node, name) for name in _layout(node).fixed]


def _flatten(node: Any) -> tuple[list[Any], tuple[_Layout, tuple[Any, ...]]]:
    layout = _layout(node)
    fixed = tuple([getattr(node, name) for name in layout.fixed])
    return [getattr(node, name) for name in layout.traced], (layout, fixed)


def _unflatten(cls: Any, structure: Any, leaves: Any) -> Any:
    # JAX rebuilds trees around placeholders and batches, so this skips the constructor's checks.
    node, (layout, fixed) = object.__new__(cls), structure
    vars(node).update(zip(layout.traced + layout.fixed, (*leaves, *fixed), strict=True))
    if layout != cls._jaxrot_layout:  # a placeholder would not show which attributes are traced
        vars(node)["_jaxrot_layout"] = layout
    return node


def set_parameter(node: PytreeDataclass, name: str, value: Any) -> None:
    """Replace a parameter with its checked form, from `__post_init__`."""
    vars(node)[name] = value


def replace_unchecked(node: P, **changes: Any) -> P:
    """Copy a node with other values, which the caller has checked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def with_array_leaves(node: P) -> P:
    """Give each leaf a definite dtype, so that 2, 2.5 and np.float64(3) share a compilation."""
    layout = _layout(node)
    for name in layout.fixed:
        checks.no_nan(f"{type(node).__name__}.{name}", getattr(node, name))
    converted = {name: _as_arrays(node, name, getattr(node, name)) for name in layout.traced}
    return replace_unchecked(node, **converted) if converted else node


def _as_arrays(node: PytreeDataclass, name: str, value: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, PytreeDataclass):
            return with_array_leaves(leaf)
        if callable(leaf) and leaf is not value:  # such as a network's activation
            return jax.tree_util.Partial(leaf)  # which is called alike, and is no leaf
        return as_array(f"{type(node).__name__}.{name}", leaf, _runs_as_float(node, name, leaf))

    return jax.tree.map(convert, value, is_leaf=lambda x: isinstance(x, PytreeDataclass))
