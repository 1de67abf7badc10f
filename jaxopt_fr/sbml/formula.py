"""Formulas as graphs of known operations. Nothing in one is ever run as code.

Equal formulas are one object, so a repeated part is computed once, and nested definitions cannot
grow exponentially by copying. No function here recurses.
"""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import jax.numpy as jnp
import numpy as np

from .operations import OPERATIONS, as_number


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """An operation on `arguments`, a "number" with its `value`, or a "symbol" with its `name`."""

    operation: str
    arguments: tuple["Formula", ...] = ()
    value: float = math.nan
    name: str = ""

    @property
    def is_number(self) -> bool:
        return self.operation == "number"


_existing: weakref.WeakValueDictionary[Any, Formula] = weakref.WeakValueDictionary()


def number(value: float) -> Formula:
    return _existing.setdefault(("number", float(value).hex()), Formula("number", (), float(value)))


def symbol(name: str) -> Formula:
    return _existing.setdefault(("symbol", name), Formula("symbol", name=name))


# No id has a space, so names with one are free for the translation's own use.
TIME = symbol("the time")
ZERO, ONE = number(0), number(1)


def apply(operation: str, *arguments: Formula) -> Formula:
    """The formula of an operation, which is a number if all of its arguments are."""
    compute, least, most = OPERATIONS[operation]
    if not least <= len(arguments) <= most:
        wanted = least if least == most else f"at least {least}" if most > 2 else "1 or 2"
        raise ValueError(f"`{operation}` takes {wanted} arguments, but has {len(arguments)}.")
    if all(a.is_number for a in arguments):
        with np.errstate(all="ignore"):
            return number(compute(np, *(np.float64(a.value) for a in arguments)))
    if operation in ("plus", "times"):
        arguments = tuple(a for a in arguments if a is not (ZERO if operation == "plus" else ONE))
        if len(arguments) == 1:
            return arguments[0]
    if operation in ("divide", "power") and arguments[1] is ONE:
        return arguments[0]
    while operation == "piecewise" and len(arguments) > 1 and arguments[1].is_number:
        arguments = arguments[:1] if arguments[1].value else arguments[2:] or (number(math.nan),)
    if operation == "piecewise" and len(arguments) == 1:
        return arguments[0]
    key = operation, *map(id, arguments)
    return _existing.setdefault(key, Formula(operation, arguments))


def walk(formulas: Iterable[Formula], known: Any = ()) -> list[Formula]:
    """Each part once, after its arguments. It does not go into the parts that are `known`."""
    order: dict[Formula, None] = {}
    stack = [(formula, False) for formula in formulas][::-1]
    while stack:
        part, opened = stack.pop()
        if opened:
            order[part] = None
        elif part not in order and part not in known:
            stack += [(part, True), *((a, False) for a in reversed(part.arguments))]
    return list(order)


def names_in(*formulas: Formula) -> list[str]:
    return [part.name for part in walk(formulas) if part.name]


class Substitution:
    """Replaces parts of formulas, and remembers the work for the next formula."""

    def __init__(self, replacements: Mapping[Formula, Formula]) -> None:
        self.done = dict(replacements)

    @classmethod
    def of(cls, definitions: Mapping[str, Formula]) -> "Substitution":
        """One that replaces each name once, and leaves alone the names in its definition."""
        return cls({symbol(name): formula for name, formula in definitions.items()})

    @classmethod
    def nested(cls, definitions: Mapping[str, Formula]) -> "Substitution":
        """One whose definitions may use each other, in any order."""
        needs = {name: names_in(formula) for name, formula in definitions.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            raise ValueError(
                f"These are defined by each other in a loop: {' → '.join(error.args[1][:12])}."
                " Algebraic loops are not supported: solve for one of them."
            ) from None
        substitution = cls({})
        for name in filter(definitions.__contains__, order):
            substitution.done[symbol(name)] = substitution(definitions[name])
        return substitution

    def __call__(self, formula: Formula) -> Formula:
        for part in walk([formula], self.done):
            arguments = [self.done[a] for a in part.arguments]
            self.done[part] = apply(part.operation, *arguments) if arguments else part
        return self.done[formula]


def evaluate(formulas: Iterable[Formula], look_up: Callable[[str], Any]) -> list[Any]:
    """The value of each formula, in JAX. A truth is 0 or 1, and a constant is a Python float."""
    formulas, values = list(formulas), dict[Formula, Any]()
    for part in walk(formulas):
        if part.arguments:
            arguments = (values[a] for a in part.arguments)
            values[part] = OPERATIONS[part.operation].compute(jnp, *arguments)
        else:
            values[part] = part.value if part.is_number else jnp.asarray(look_up(part.name))
    return [as_number(jnp, values[formula]) for formula in formulas]
