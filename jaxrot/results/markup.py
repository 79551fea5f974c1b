"""Write a table for a paper in Markdown or LaTeX. Neither reads a user's label as markup."""

import itertools
import re
import unicodedata
from typing import NamedTuple

from jaxrot.plots.names import Name, Symbol, escaped_for_tex, plain

# Within a word, an underscore is no emphasis. An ampersand is markup only before an entity's name.
_MARKDOWN_SIGNS = re.compile(r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])")
_HTML_SIGNS = re.compile(r"[<$~]|&(?=#?\w+;)")
_GREEK = re.compile("[α-ξπρσ-ωΓΔΘΛΞΠΣΥΦΨΩ]")  # LaTeX has a command for each of these
_OTHER_SIGNS = {
    "ϱ": r"\varrho",
    "ϵ": r"\epsilon",
    "√": r"\surd",
    "−": "-",
    "≤": r"\leq",
    "≥": r"\geq",
    "≈": r"\approx",
    "∞": r"\infty",
    "⁻": "{}^-",
} | {raised: f"{{}}^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}


class Entry(NamedTuple):
    """A mean and its margin as text, such as `0.25 ± 0.01`."""

    text: str
    is_bold: bool = False


class Row(NamedTuple):
    block: int  # LaTeX gets a rule between blocks
    labels: list[Name]
    entries: list[Entry]


class Table(NamedTuple):
    label_titles: list[Name]
    entry_titles: list[Name]
    rows: list[Row]


def _markdown_name(name: Name) -> str:
    text = _MARKDOWN_SIGNS.sub(r"\\\g<0>", plain(name))
    return _HTML_SIGNS.sub(lambda sign: f"&#{ord(sign[0])};", text)


def as_markdown(table: Table) -> str:
    """Write a pipe table, padded so that it also reads well in a console."""
    lines = [list(map(_markdown_name, table.label_titles + table.entry_titles))]
    for row in table.rows:
        entries = [f"**{x.text}**" if x.is_bold else x.text for x in row.entries]
        lines.append([*map(_markdown_name, row.labels), *entries])
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _latex_sign(sign: str) -> str:
    """Write a Greek letter or a mathematical sign as a command, since pdfLaTeX stops at it."""
    if _GREEK.match(sign):
        letter = unicodedata.name(sign).rpartition("LETTER ")[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{letter.lower() if sign.islower() else letter.title()}$"
    return f"${_OTHER_SIGNS[sign]}$" if sign in _OTHER_SIGNS else sign


def _latex_name(name: Name) -> str:
    def source(piece: str | Symbol) -> str:
        if isinstance(piece, Symbol):
            return f"${piece.mathematics}$"
        return "".join(map(_latex_sign, escaped_for_tex(piece)))

    text = "".join(map(source, name))
    text = re.sub(r"-(?=-)", "-{}", text)  # two hyphens would become a dash
    # At the start of a row, these would be read as options of the command before it.
    return "{}" + text if text.lstrip().startswith(("[", "*", "(")) else text


def _latex_entry(entry: Entry) -> str:
    text = entry.text.replace("-", "$-$").replace("±", r"$\pm$")
    return rf"\textbf{{{text}}}" if entry.is_bold else text


def as_latex(table: Table) -> str:
    """Write a `tabular`, which needs the package booktabs."""

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    alignment = "l" * len(table.label_titles) + "r" * len(table.entry_titles)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    lines.append(line(list(map(_latex_name, table.label_titles + table.entry_titles))))
    for _, rows in itertools.groupby(table.rows, key=lambda row: row.block):
        lines.append(r"\midrule")
        lines += [line([*map(_latex_name, x.labels), *map(_latex_entry, x.entries)]) for x in rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


WRITERS = {"markdown": as_markdown, "latex": as_latex}
