"""Tables, as columns of NumPy arrays and as text."""

import collections
import html
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxrot.provenance.descriptions import Description, flattened
from jaxrot.provenance.recipes import Recipe
from jaxrot.results import stats
from jaxrot.results.cells import Cell

Columns = dict[str, np.ndarray]

SUMMARY_COLUMNS = *Cell._fields, "runs", *stats.Estimate._fields, *stats.QUANTILES
_NOT_FINITE = "inf", "-inf", "nan"  # as a description spells them


def columns(names: Sequence[str], rows: Sequence[Sequence[Any]], with_env: bool) -> Columns:
    """Turn rows into named columns. The `env` column is left out unless it is wanted."""
    found = {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}
    return {name: column for name, column in found.items() if with_env or name != "env"}


class Parameter(NamedTuple):
    """A numeric parameter that varies between cells."""

    owner: Literal["env", "policy"]
    path: str  # such as "reservoir.beta" or "policy.confidence"
    values: np.ndarray  # one for each cell

    @property
    def own_name(self) -> str:
        """Its name in its own class, and so in a label."""
        return self.path.rpartition(".")[-1]


def varying_parameters(recipes: list[Recipe]) -> dict[str, Parameter]:
    """Find each parameter that varies, by its column's name: the environments', then the policies'.

    `policy.` goes before a name that is taken.
    """
    of_envs = _varying([recipe.description("environment") for recipe in recipes])
    of_policies = _varying([recipe.description("policy")["parameters"] for recipe in recipes])
    found = {name: Parameter(owner="env", path=name, values=x) for name, x in of_envs.items()}
    for name, values in of_policies.items():
        parameter = Parameter(owner="policy", path=f"policy.{name}", values=values)
        found[parameter.path if name in SUMMARY_COLUMNS or name in of_envs else name] = parameter
    return found


def _varying(described: list[Description]) -> Columns:
    """Make a column of each parameter that varies. A row that lacks it gets NaN, not a value."""
    rows = [{name: x for name, x in flattened(each) if _is_numeric(x)} for each in described]
    names = dict.fromkeys(name for row in rows for name in row)
    return {
        name: np.array([row.get(name) for row in rows], float)
        for name in names
        if len({row[name] for row in rows if name in row}) > 1
    }


def _is_numeric(value: Any) -> bool:
    """Tell whether a parameter is a number, or a None that stands for one."""
    return value is None or value in _NOT_FINITE or type(value) in (int, float)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """Lay rows out as text: this many columns of labels to the left, the others to the right."""
    lines = [[*map(printable, line)] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]

    def aligned(line: list[str]) -> str:
        left = map(str.ljust, line[:labels], widths[:labels])
        right = map(str.rjust, line[labels:], widths[labels:])
        return "  ".join([*left, *right]).rstrip()

    return "\n".join(map(aligned, lines))


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str]) -> str:
    """Write a table in HTML, with notes below. Neither a browser nor MathJax reads any text."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    whole = f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>{below}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


def printable(text: str) -> str:
    """Escape what the standard output cannot encode, as Greek in cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def distinct_texts(values: Iterable[float], digits: int) -> dict[float, str]:
    """Write each value to this many digits, or in full where two would then look alike."""
    short = {value: f"{value:.{digits}g}" for value in values}
    counts = collections.Counter(short.values())
    return {value: text if counts[text] == 1 else repr(value) for value, text in short.items()}
