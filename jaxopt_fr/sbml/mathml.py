"""From libSBML's trees of MathML to formulas, with the model's functions written out."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from .files import MOST_DEPTH, from_extra
from .formula import TIME, Formula, apply, number, symbol
from .operations import COMPARISONS, OPERATIONS

# SBML fixes Avogadro's number at its value of 2006.
_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1.0,
    "CONSTANT_FALSE": 0.0,
    "NAME_AVOGADRO": 6.02214179e23,
}
_REFUSED = {"FUNCTION_DELAY": "The function `delay`", "FUNCTION_RATE_OF": "The function `rateOf`"}
_MOST_OPERATIONS = 1_000_000


class MathReader:
    """Reads the formulas of one model. `known` holds the ids that they may use."""

    def __init__(self, model: Any, known: set[str]) -> None:
        libsbml = from_extra("libsbml")
        self.kinds = {v: k[4:] for k, v in vars(libsbml).items() if k.startswith("AST_")}
        self.functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self.known, self.count = known, 0
        self.calls: dict[tuple[Any, ...], Formula] = {}

    def __call__(self, node: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        return self._read(node, local or {}, 0)

    def _read(self, node: Any, local: Mapping[str, Formula], depth: int) -> Formula:
        self.count += 1
        if depth > MOST_DEPTH:
            raise ValueError(
                f"A formula is nested more than {MOST_DEPTH} deep, or a function calls itself."
            )
        if self.count > _MOST_OPERATIONS:
            raise ValueError(f"The formulas have over {_MOST_OPERATIONS:,} operations, the limit.")
        kind = self.kinds.get(node.getType(), "UNKNOWN")
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if node.isNumber():
            return number(_value(node, kind))
        if kind == "NAME_TIME":
            return TIME
        if kind == "NAME":
            return self._look_up(node.getName(), local)
        if kind in _REFUSED:
            raise ValueError(f"{_REFUSED[kind]} is not supported.")
        arguments = []
        for child in _operands(node, kind in ("PLUS", "TIMES")):
            arguments.append(self._read(child, local, depth + 1))
        if kind == "FUNCTION":
            return self._call(node.getName(), arguments, depth)
        return _operate(kind.split("_", 1)[-1].lower(), arguments)

    def _look_up(self, name: str, local: Mapping[str, Formula]) -> Formula:
        if name in local:
            return local[name]
        if name not in self.known:
            raise ValueError(f"A formula uses `{name}`, which the model does not define.")
        return symbol(name)

    def _call(self, name: str, arguments: list[Formula], depth: int) -> Formula:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"A formula calls `{name}`, which the model does not define.")
        if (count := function.getNumArguments()) != len(arguments):
            raise ValueError(f"`{name}` takes {count} arguments, but is given {len(arguments)}.")
        if (key := (name, *arguments)) not in self.calls:
            bound = {function.getArgument(i).getName(): a for i, a in enumerate(arguments)}
            self.calls[key] = self._read(function.getBody(), bound, depth + 1)
        return self.calls[key]


def _value(node: Any, kind: str) -> float:
    if kind == "REAL_E" and math.isfinite(node.getMantissa()):
        # Multiplying by a power of ten would round twice.
        digits, exponent = f"{node.getMantissa():.17e}".split("e")
        shortest = repr(node.getMantissa())
        if "e" not in shortest:
            digits, exponent = shortest, "0"
        return float(f"{digits}e{int(exponent) + node.getExponent()}")
    return node.getValue()


def _operands(node: Any, chained: bool) -> list[Any]:
    """The children. libSBML nests a sum or a product to the left, which this undoes."""
    later: list[Any] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if not (chained and children and children[0].getType() == node.getType()):
            return children + later[::-1]
        node = children[0]
        later += children[:0:-1]


def _operate(name: str, arguments: list[Formula]) -> Formula:
    if name in COMPARISONS and len(arguments) != 2:
        return apply("and", *(apply(name, *pair) for pair in itertools.pairwise(arguments)))
    if name in ("root", "log") and len(arguments) == 1:
        return apply(name, number(2 if name == "root" else 10), *arguments)
    if name == "implies" and len(arguments) == 2:
        return apply("or", apply("not", arguments[0]), arguments[1])
    if name not in OPERATIONS:
        raise ValueError(f"The MathML operation `{name}` is not supported.")
    return apply(name, *arguments)
