"""Measures: functions of one step, which a run adds up as it does its regret."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxrot import stamps
from jaxrot.inputs import checks
from jaxrot.parameters.leaves import is_numeric

REGRET, ARMS_DRAWN = "regret", "arms_drawn"  # every run has these
_COLUMNS = "env", "policy", "horizon", "rho", "seed", REGRET, ARMS_DRAWN  # of `Results.runs`


class Step(NamedTuple):
    """What a measure is given: one step of one run. Each field is one number or one bool.

    Attributes:
        t: the step, counted from 1.
        horizon: T, the last step.
        slot: whose arm was pulled.
        fresh: whether that arm was drawn for this pull.
        n: the arm's pulls, this one included.
        mean: its true mean, before this pull rots it.
        reward: what it paid.
        regret: the best possible mean, less `mean`.
        switched: whether it is another arm than at the step before. False at t = 1.
        change: by how much this pull really moved its arm's mean. Rotting is negative.
    """

    t: Array
    horizon: Array
    slot: Array
    fresh: Array
    n: Array
    mean: Array
    reward: Array
    regret: Array
    switched: Array
    change: Array


Functions = Mapping[str, Callable[[Step], Any]]  # by name, as the user gives them


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Measure:
    """One of the user's functions, with its name.

    JAX reuses a compiled program for an equal measure. That goes by `stamp`, and not by the
    function, so that a `lambda` which is made anew in a loop, or in a worker, compiles only once.
    """

    name: str
    function: Callable[[Step], Any] = dataclasses.field(compare=False)
    stamp: str = dataclasses.field(default_factory=stamps.unique)

    def __call__(self, step: Step) -> Array:
        """Return the step's value as one float. Every error names the measure."""
        try:
            value = self.function(step)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"measure {self.name!r} gives a step's field to Python's if, and, or, not, max or "
                "float, or to NumPy, but it is traced: use jnp.where, &, |, ~ and jax.numpy"
            ) from error
        except Exception as error:
            raise ValueError(f"measure {self.name!r} raised {error!r}") from error
        value = checks.array(f"the result of measure {self.name!r}", value)
        if value.shape or not is_numeric(value.dtype):
            raise TypeError(
                f"the result of measure {self.name!r} must be one real number or one bool, "
                f"got {value.dtype} with shape {value.shape}"
            )
        return value.astype(float)


Measures = tuple[Measure, ...]


def checked_measures(functions: Functions | None) -> Measures:
    """Check the names in the argument `measures`. A function is checked when it is traced."""
    if functions is None:
        return ()
    if not isinstance(functions, Mapping):
        raise TypeError(
            "measures must be a dictionary from names to functions, such as "
            f'{{"switches": lambda step: step.switched}}, got {functions!r}'
        )
    for name, function in functions.items():
        checks.one_line("each name of measures", name)
        if name in _COLUMNS:
            raise ValueError(f"measure {name!r} needs another name: that is a column of the runs")
        if not callable(function):
            raise TypeError(f"measure {name!r} must be a function of one step, got {function!r}")
    return tuple(Measure(name=name, function=function) for name, function in functions.items())
