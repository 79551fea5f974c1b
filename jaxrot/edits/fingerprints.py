"""A hash of the program that a function traces to, with its constants."""

import functools
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.backend import forms, settings
from jaxrot.backend.jax_releases import setting
from jaxrot.parameters import labels, revisions
from jaxrot.parameters.descriptions import ADDRESS, array_digest, digest
from jaxrot.parameters.pytrees import is_built_in

_PLACEMENT = re.compile("^name$|sharding|layout|mesh")  # parameters that change no number


def _words(value: Any, callbacks: list[bool]) -> Iterator[str]:
    """A jaxpr, or a parameter of one of its operations, as text with no names or addresses."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _words(item, callbacks)
    elif hasattr(value, "eqns"):
        yield from map(array_digest, getattr(value, "consts", ()))
        yield from _operations(getattr(value, "jaxpr", value), callbacks)
    elif isinstance(value, np.ndarray | jax.Array):
        yield array_digest(value)
    elif hasattr(value, "callback_func") and not is_built_in(value.callback_func):
        callbacks.append(True)
        functions = revisions.functions_in([value.callback_func])
        yield digest(labels.contents([function.__code__ for function in functions]))
    elif not callable(value):  # the others are rules for `grad` and `vmap`
        yield ADDRESS.sub("", repr(value))


def _operations(jaxpr: Any, callbacks: list[bool]) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> str:
        if hasattr(variable, "val"):
            return f"{variable.aval.dtype}:{array_digest(variable.val)}"
        kind = [getattr(variable.aval, name, None) for name in ("dtype", "shape")]
        return f"{numbers.setdefault(variable, len(numbers))}:{kind}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for operation in jaxpr.eqns:
        primitive = operation.primitive.name
        if primitive.startswith(("debug_", "io_callback")) and not operation.outvars:
            callbacks.append(False)
            continue
        yield primitive
        if primitive.startswith(("random_", "threefry")):  # this setting acts only on lowering
            yield str(setting("threefry_partitionable"))
        for parameter, value in sorted(operation.params.items()):
            if not _PLACEMENT.search(parameter):
                yield from _words(value, callbacks)
        yield from map(name, [*operation.invars, *operation.outvars])
    yield from map(name, jaxpr.outvars)


class Fingerprint(NamedTuple):
    """What a function traces to."""

    hash: str
    callbacks: list[bool]  # for each call to the user's Python, whether it returns anything
    shapes: Any  # of its results


@functools.lru_cache(1024)
def _traces(key: Any) -> list[Fingerprint]:
    return []


def of(tag: Hashable, function: Callable[..., Any], *args: Any, **fixed: Any) -> Fingerprint:
    """For arguments of these shapes, in the CPU's form. It is traced once under each `tag`."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    found = _traces(
        (tag, function, structure, shapes, *fixed.values(), settings.settings_version())
    )
    if not found:
        with revisions.tagged(tag), jax.disable_jit(False), forms.using(False):
            make = jax.make_jaxpr(functools.partial(function, **fixed), return_shape=True)
            jaxpr, results = make(*args)
        callbacks: list[bool] = []
        text = digest(list(_words(jaxpr, callbacks)))
        found.append(Fingerprint(text, callbacks, results))
    return found[0]


def scalar(dtype: Any) -> Any:
    """An argument that is one number of this kind."""
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(dtype))
