"""Numbers as people type them: `1e6`, `1,000,000`, `10^6`, `T^-0.5`, `1/sqrt(T)`. No `eval`."""

import ast
import decimal
import math
import operator
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

_SYMBOLS = str.maketrans("\u2212\u2013\u2014\u00d7\u00b7", "---**")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_GROUPED = re.compile(r"(?<![\w.,])[1-9]\d{0,2}(?P<mark>[, '])\d{3}(?:(?P=mark)\d{3})*(?![\d,])")
_IN_BRACKETS = re.compile(r"[(\[{][^()\[\]{}]*\d[,\s]+\d[^()\[\]{}]*[)\]}]")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS = {"sqrt": Decimal.sqrt, "log": Decimal.ln, "ln": Decimal.ln, "exp": Decimal.exp}
_MAX_LENGTH = 200

Variables = Mapping[str, float]  # by name, such as `T` or `reservoir.beta`


def _plain(text: str) -> str:
    """The same expression in Python's syntax."""
    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda m: f"^({m[0]})", text)
    text = re.sub("[¼½¾⅐-⅞]", lambda m: f"({m[0]})", text)
    text = unicodedata.normalize("NFKC", text).replace("\u2044", "/").translate(_SYMBOLS).strip()
    text = _GROUPED.sub(lambda m: m[0].replace(m["mark"], ""), text)
    text = re.sub(r"√\s*(\w+)", r"sqrt(\1)", text).replace("√", "sqrt")
    text = re.sub(r"\b(log|ln)\s+(\w+)", r"\1(\2)", text)
    return text.replace("^", "**").replace("{", "(").replace("}", ")")


def may_be_several(text: str) -> bool:
    """Tell whether a number's groups of digits could each be a number, as in `100 200`."""
    grouped = _GROUPED.finditer(unicodedata.normalize("NFKC", text))
    return any(found["mark"] != "'" and f"{found['mark']}0" not in found[0] for found in grouped)


def _variable(node: ast.expr) -> str:
    """Its name in one spelling."""
    name = ast.unparse(node).removeprefix("env.")
    return {"t": "T", "horizon": "T", "\u03c1": "rho"}.get(name, name)


def variables_in(text: str) -> list[str]:
    """The names that it needs a value for. Text that is no expression has none."""

    def within(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name | ast.Attribute):
            return [_variable(node)]
        children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return [name for child in children for name in within(child)]

    try:
        return within(ast.parse(_plain(text), mode="eval")) if len(text) <= _MAX_LENGTH else []
    except (SyntaxError, ValueError):
        return []


def _evaluate(node: ast.expr, source: str, variables: Variables) -> Decimal:
    match node:
        case ast.Constant(value=int() | float()):
            return Decimal(ast.get_source_segment(source, node) or "")
        case ast.Name() | ast.Attribute() if _variable(node) in variables:
            return Decimal(repr(variables[_variable(node)]))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand, source, variables))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            sides = _evaluate(left, source, variables), _evaluate(right, source, variables)
            return _OPERATORS[type(op)](*sides)
        case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluate(argument, source, variables))
    raise SyntaxError


def number(name: str, text: str, variables: Variables | None = None) -> Any:
    """The value of `text`: an int if it is whole, and else a float.

    It is worked out to 50 digits, so that all ways to write one number give the same float.
    """
    source = _plain(text)
    if _IN_BRACKETS.fullmatch(text.strip()):
        raise ValueError(
            f"{name} {text!r} is not one number: give an option's values apart, as in 100 200, and "
            "a parameter's as in [100, 200]"
        )
    if "," in source:
        raise ValueError(
            f"{name} {text!r} has an ambiguous comma: write decimals with a point, as in 0.001, "
            "and put spaces between values"
        )
    if re.search(r"\*\*\s*[-+]?\s*[\d.]+\s*/\s*[\d.]", source):
        raise ValueError(f"{name} {text!r} is ambiguous: write T^(-3/2), or else (T^-3)/2")
    try:
        if len(source) > _MAX_LENGTH:
            raise SyntaxError
        with decimal.localcontext(decimal.Context(prec=50)):
            value = _evaluate(ast.parse(source, mode="eval").body, source, variables or {})
            value = decimal.Context(prec=40).plus(value)
        if math.isinf(value):  # past all floats
            raise OverflowError
    except (SyntaxError, ValueError):
        examples = '0.001, 1/T or "T^-0.5"' if variables else '0.001, 1e6 or "10^6"'
        raise ValueError(f"{name} must be a number such as {examples}, got {text!r}") from None
    except ArithmeticError:
        where = f" at T = {variables['T']}" if variables else ""
        raise ValueError(f"{name} {text!r} has no finite value{where}") from None
    return int(value) if abs(value) < 2**64 and value == int(value) else float(value)
