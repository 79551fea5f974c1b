"""Read the program that JAX makes of a function, a *jaxpr*, as words to be hashed.

`str(jaxpr)` is nearly that. But it leaves out large constants, and has much that changes no number:
the names of functions, prints, and the caller's devices. So this walks over the operations.

The walk relies on a jaxpr's fields, which JAX may change, and meets objects that later releases
will add. So it never skips what it does not know: it reports that as `unreadable`.
"""

import dataclasses
import enum
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrot.backend.jax_releases import setting
from jaxrot.parameters.pytrees import is_built_in
from jaxrot.provenance.descriptions import ADDRESS, array_digest

# Parameters of operations that cannot change a run's numbers.
_NAMES_AND_PLACEMENT = re.compile("^name$|^effect$|sharding|layout|mesh")
# Functions whose work is already in the program, or is done only for a derivative.
_RULES = {
    "computation",  # of `lax.reduce`
    "policy",  # of `checkpoint`
    *("jvp_jaxpr_fun", "jvp_rule"),  # of `custom_jvp`, before and under JAX_CUSTOM_JVP3
    *("fwd_jaxpr_thunk", "fwd", "bwd", "out_trees"),  # of `custom_vjp`
}
_PLAIN_VALUES = type(None), bool, int, float, complex, str, np.generic, np.dtype, enum.Enum


class Callback(NamedTuple):
    """A function of the user's that the program calls as it runs."""

    function: Callable[..., Any]
    gives_values: bool


@dataclasses.dataclass
class Reading:
    """The contents of one program, sorted by whether they decide its results."""

    arithmetic: list[str] = dataclasses.field(default_factory=list)  # decides its results
    prints: list[str] = dataclasses.field(default_factory=list)  # operations with no result
    callbacks: list[Callback] = dataclasses.field(default_factory=list)
    unreadable: bool = False  # whether it has anything else


def read(jaxpr: Any) -> Reading:
    """Read the result of `jax.make_jaxpr`. This raises no error."""
    reading = Reading()
    _read_value(jaxpr, reading.arithmetic, reading)
    return reading


def _is_from_jax(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("jax", "jaxlib")


def _read_value(value: Any, words: list[str], reading: Reading) -> None:
    """Add a program, a constant or an operation's parameter to `words`."""
    try:
        if isinstance(value, _PLAIN_VALUES):
            words.append(repr(value))
        elif isinstance(value, tuple | list):
            words.append(f"{len(value)} items")
            for item in value:
                _read_value(item, words, reading)
        elif isinstance(value, set | frozenset):
            _read_value(sorted(value), words, reading)
        elif isinstance(value, dict):
            _read_value(sorted(value.items()), words, reading)
        elif isinstance(value, jax.stages.Traced):
            _read_value(value.jaxpr, words, reading)
        elif hasattr(value, "eqns"):
            _read_program(value, words, reading)
        elif hasattr(value, "__array__"):
            words.append(array_digest(value))
        elif not _is_from_jax(value):
            reading.unreadable = True
        elif isinstance(getattr(value, "params", None), dict):
            # From JAX 0.12 on, such an object is a whole operation, such as `searchsorted`.
            words.append(type(value).__name__)
            _read_parameters(value.params, words, reading)
        else:
            _read_small_record(value, words, reading)
    except Exception:  # such as a constant that is traced, or a field that JAX has renamed
        reading.unreadable = True


def _read_small_record(value: Any, words: list[str], reading: Reading) -> None:
    """Read a record of JAX's, such as a shape. Its text will do, unless that hides something."""
    text = repr(value)
    if callable(value) or ADDRESS.search(text) or "..." in text or "\n" in text:
        reading.unreadable = True
    else:
        words.append(text)


def _read_parameters(parameters: dict[str, Any], words: list[str], reading: Reading) -> None:
    for name, value in sorted(parameters.items()):
        is_own_vmap_rule = name == "rule" and is_built_in(value)
        if name in _RULES or _NAMES_AND_PLACEMENT.search(name) or is_own_vmap_rule:
            continue
        words.append(name)
        is_kind_of_key = name == "impl" and _is_from_jax(value)  # a record of JAX's functions
        _read_value(value.name if is_kind_of_key else value, words, reading)


def _unwrap_callback(wrapper: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Return the user's function, and how JAX's wrapper arranges its arguments."""
    if hasattr(wrapper, "callback_func"):  # `pure_callback` and `io_callback`
        return wrapper.callback_func, [wrapper.in_tree]
    held = inspect.getclosurevars(wrapper).nonlocals  # `jax.debug.callback`
    return held["callback"], [held["in_tree"], held["static_args"]]


def _read_program(program: Any, words: list[str], reading: Reading) -> None:
    # Before JAX 0.12, a program with constants is a wrapper around one without.
    jaxpr = program if hasattr(program, "outvars") else program.jaxpr
    for constant in getattr(program, "consts", ()):
        _read_value(constant, words, reading)
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> str:
        """Variables are numbered in the order of their first use."""
        kind = f"{variable.aval.dtype}{variable.aval.shape}"
        if hasattr(variable, "val"):
            return f"{kind} = {array_digest(variable.val)}"
        return f"{kind} #{numbers.setdefault(variable, len(numbers))}"

    words.extend(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for operation in jaxpr.eqns:
        primitive, parameters = operation.primitive.name, dict(operation.params)
        only_prints = primitive.startswith(("debug_", "io_callback")) and not operation.outvars
        if only_prints:
            reading.prints.append(f"after word {len(words)}")
        its_words = reading.prints if only_prints else words
        its_words.append(primitive)
        if primitive.endswith("_callback"):
            function, parameters["callback"] = _unwrap_callback(parameters["callback"])
            if not is_built_in(function):
                reading.callbacks.append(Callback(function=function, gives_values=not only_prints))
        if primitive.startswith(("random_", "threefry")):  # this setting acts only in compiling
            its_words.append(repr(setting("threefry_partitionable")))
        _read_parameters(parameters, its_words, reading)
        its_words.extend(map(name, [*operation.invars, *operation.outvars]))
    words.extend(map(name, jaxpr.outvars))
