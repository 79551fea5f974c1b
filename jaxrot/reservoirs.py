"""Where the initial means of fresh arms come from."""

import os
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrot.backend import draws
from jaxrot.backend.jax_releases import is_traced
from jaxrot.inputs import checks, spreadsheets
from jaxrot.parameters.pytrees import (
    PytreeDataclass,
    is_built_in,
    set_parameter,
    with_array_leaves,
)

__all__ = ["BetaRegular", "Empirical", "Reservoir", "Uniform"]

ROUNDING = 1e-6  # relative: a few last bits of a float32
_MOST_MEANS_BY_QUANTILE = 10**5  # a uniform's 23 bits favour some of so many by about 1%


class Reservoir(PytreeDataclass):
    """Subclass this and write `quantile`."""

    def quantile(self, u: Array) -> Array:
        """The initial mean that a share `u` of arms lies below, for `u` in (0, 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define quantile(u)")

    def best(self) -> ArrayLike:
        """The best possible mean. Regret is measured against it, and policies are told it.

        By default it is the top of `quantile`. A run is refused if a mean passes it.
        """
        return self._highest_built_in() if is_built_in(self.quantile) else _top_of(self)

    def _highest_built_in(self) -> ArrayLike:
        return 1.0

    def _draw(self, key: draws.Words, number: Array) -> Array:
        """The initial mean of the arm with this number."""
        return self.quantile(draws.uniform(key, draws.ARMS, number))


def _top_of(reservoir: Reservoir) -> Array:
    """Return the limit of the quantile function at 1, or at 0 if it was written to fall."""
    arrays = jax.tree.map(jnp.asarray, with_array_leaves(reservoir))

    def at(u: float) -> Array:
        return jnp.asarray(arrays.quantile(jnp.asarray(u, float)), float)

    def limit(end: float, inwards: float) -> Array:
        # Where the outermost draws agree, the function is a staircase. At the very end, it may
        # take a step that no arm has, or read past its table.
        outermost = at(end + inwards)
        return jnp.where(outermost == at(end + 3 * inwards), outermost, at(end))

    with jax.debug_nans(False):
        at_0, at_1 = limit(0, draws.LEAST_UNIFORM), limit(1, -draws.LEAST_UNIFORM)
        top = jnp.where(at_0 > at_1, at_0, at_1)
        return jnp.where(abs(top - 1) <= ROUNDING, 1, top)


class Uniform(Reservoir):
    """Means uniform on [0, 1]: the 2022 paper's reservoir."""

    def quantile(self, u: Array) -> Array:
        return u


class BetaRegular(Reservoir):
    """P(mean > 1 - x) = x^beta. The larger `beta`, the rarer the good arms."""

    beta: float = 1.0

    def __post_init__(self) -> None:
        checks.number("beta", self.beta, 0, above=True)

    def quantile(self, u: Array) -> Array:
        return 1 - (1 - u) ** (1 / self.beta)


class Empirical(Reservoir):
    """Each fresh arm takes one of `means`, drawn with replacement."""

    means: Any

    def __post_init__(self) -> None:
        means = checks.vector("means", self.means)
        set_parameter(self, "means", jnp.sort(means) if is_traced(means) else np.sort(means))

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], column: str | None = None, *, sheet: str | None = None
    ) -> Self:
        """The means in one column of a table of up to 250 MB and 10 million rows.

        A row of totals, and a cell that is empty or has a marker such as NA, are skipped with a
        warning. Other text among the numbers is an error. So is a long column of only 0 and 1: it
        is more likely a log of clicks than a list of arms.

        A row is one of totals if its first text is a word such as `Total`, `Grand total` or
        `Gesamt`, alone or before a colon. `Total recall` is an arm. The row numbers that R and
        pandas write, under a blank name, are no column of means.

        Whether `1,234` has a decimal comma is decided by the column's other cells, and failing that
        by the other columns. Between semicolons, the comma is decimal unless the column has a
        point. Between other delimiters, the point is, unless something shows otherwise.

        Args:
            path: a CSV or TSV file, which may be compressed, or an `.xlsx` or `.parquet` file.
            column: its name in the header. A file with one column of numbers needs neither.
            sheet: the name of a workbook's sheet. By default the one that has the column.

        Examples:
            >>> import pathlib, jaxrot
            >>> _ = pathlib.Path("arms.csv").write_text("Arm;Score\\nb;0,7\\na;25%\\n")
            >>> jaxrot.reservoirs.Empirical.read("arms.csv", column="score").means.tolist()
            [0.25, 0.7]
        """
        for what, name in ("column", column), ("sheet", sheet):
            if not isinstance(name, str | None):
                raise TypeError(f"{what} must be a name, as text, got {name!r}")
        return cls(np.array(spreadsheets.read(path, column, sheet)))

    def quantile(self, u: Array) -> Array:
        return jnp.take(self.means, (u * len(self.means)).astype(jnp.int32), mode="clip")

    def _highest_built_in(self) -> ArrayLike:
        return self.means.max()

    def _draw(self, key: draws.Words, number: Array) -> Array:
        if len(self.means) <= _MOST_MEANS_BY_QUANTILE or not is_built_in(self.quantile):
            return super()._draw(key, number)
        return jnp.take(self.means, draws.uniform_index(key, draws.ARMS, number, len(self.means)))
