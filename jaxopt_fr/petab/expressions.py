"""The parser of PEtab's formulas. Text becomes a `Formula`, and is never run."""

import math
import re
from collections.abc import Callable

from ..sbml.files import MOST_DEPTH, quoted
from ..sbml.formula import Formula, apply, number
from ..sbml.operations import OPERATIONS
from .table import NAME, NUMBER

_TOKEN = re.compile(rf"\s*({NUMBER.pattern}|{NAME.pattern}|[<>=!]=|&&|\|\||\*\*|\S)", re.ASCII)
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": math.inf}
# Each operator's precedence and operation. The format puts && and || on one level.
_BINARY = {
    "&&": (1, "and"), "||": (1, "or"),
    "<": (2, "lt"), "<=": (2, "leq"), ">": (2, "gt"), ">=": (2, "geq"), "==": (2, "eq"),
    "!=": (2, "neq"),
    "+": (3, "plus"), "-": (3, "minus"), "*": (4, "times"), "/": (4, "divide"),
    "^": (6, "power"), "**": (6, "power"),
}  # fmt: skip
_UNARY = 5
_RENAMED = {"pow": "power", "ceil": "ceiling"}
_WITH_BASE = {"sqrt": ("root", 2), "log2": ("log", 2), "log10": ("log", 10)}


def parse(text: str, look_up: Callable[[str], Formula]) -> Formula:
    """The formula of a cell. `look_up` gives that of each id, or raises `ValueError`."""
    parser = _Parser(text, look_up)
    try:
        formula = parser.expression(0, 0)
        parser.expect("")
    except ValueError as error:
        raise ValueError(f"In the formula {quoted(text)}: {error}") from None
    return formula


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, look_up: Callable[[str], Formula]) -> None:
        found = _TOKEN.finditer(text.replace("\u2212", "-").strip())
        self.tokens, self.look_up = ["", *reversed([match[1] for match in found])], look_up

    def take(self, token: str) -> bool:
        return self.tokens[-1] == token and self.tokens.pop() == token

    def expect(self, token: str) -> None:
        if not self.take(token):
            raise self.unexpected(f"`{token}`" if token else "an operator or the end")

    def unexpected(self, wanted: str) -> ValueError:
        found = quoted(self.tokens[-1]) if self.tokens[-1] else "the end"
        return ValueError(f"expected {wanted}, but found {found}.")

    def expression(self, least: int, depth: int) -> Formula:
        if depth > MOST_DEPTH:
            raise ValueError(f"it is nested more than {MOST_DEPTH} deep, which is the limit.")
        left = self.operand(depth + 1)
        while (found := _BINARY.get(self.tokens[-1])) and found[0] >= least:
            self.tokens.pop()
            level, operation = found
            # A power groups to the right, and takes a sign on its exponent.
            right = self.expression(_UNARY if operation == "power" else level + 1, depth + 1)
            left = apply(operation, left, right)
        return left

    def operand(self, depth: int) -> Formula:
        for sign, operation in (("-", "minus"), ("+", "plus"), ("!", "not")):
            if self.take(sign):
                return apply(operation, self.expression(_UNARY, depth))
        if self.take("("):
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if NUMBER.fullmatch(self.tokens[-1]):
            return number(float(self.tokens.pop()))
        if not NAME.fullmatch(self.tokens[-1]):
            raise self.unexpected("a number, an id or `(`")
        name = self.tokens.pop()
        if not self.take("("):
            constant = _CONSTANTS.get(name.lower())
            return self.look_up(name) if constant is None else number(constant)
        arguments = [self.expression(0, depth)]
        while self.take(","):
            arguments.append(self.expression(0, depth))
        self.expect(")")
        return _call(name, arguments)


def _call(name: str, arguments: list[Formula]) -> Formula:
    if name in _WITH_BASE and len(arguments) == 1:
        operation, base = _WITH_BASE[name]
        return apply(operation, number(base), *arguments)
    if name == "log":
        # The base comes second, and is e by default.
        return apply("ln" if len(arguments) == 1 else "log", *arguments[::-1])
    if _RENAMED.get(name, name) not in OPERATIONS:
        raise ValueError(f"`{name}` with {len(arguments)} arguments is not a function of PEtab.")
    return apply(_RENAMED.get(name, name), *arguments)
