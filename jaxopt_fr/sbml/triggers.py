"""From an event's trigger, which is true or false, to a margin that crosses zero where it turns."""

from collections.abc import Collection
from typing import NamedTuple

from .formula import ONE, ZERO, Formula, apply, names_in, number, symbol, walk
from .operations import COMPARISONS

# The relative and absolute gaps between `>` and `>=`. They are symbols, as they follow the
# precision, and they tell the two apart where a jump, the start or an output is on the threshold.
GAP, LEAST_GAP = symbol("the gap"), symbol("the least gap")
_STEPS = ("floor", "ceiling", "quotient", "rem", "sign", "piecewise", *COMPARISONS)


class Margin(NamedTuple):
    """`height` is positive where the trigger holds.

    A trigger that joins several comparisons may hold only briefly, so the integration must stop at
    each of their `landmarks`. An equality only holds in passing, and so fires either way.
    """

    height: Formula
    landmarks: tuple[Formula, ...] = ()
    direction: int = 1


def margin_of(trigger: Formula, moving: Collection[str], assigned: Collection[str]) -> Margin:
    """`moving` names change between events, as the time does. `assigned` ones change at events."""

    def moves(formula: Formula) -> bool:
        return any(name in moving for name in names_in(formula))

    if trigger.operation == "eq" and moves(trigger):
        sides = walk(trigger.arguments)
        if not any(p.name in assigned or (p.operation in _STEPS and moves(p)) for p in sides):
            return Margin(apply("minus", *trigger.arguments), direction=0)

    landmarks = []

    def height(part: Formula, inner: list[Formula]) -> Formula:
        if not moves(part):
            return apply("piecewise", ONE, part, number(-1))
        if part.operation == "not":
            return apply("minus", inner[0])
        if part.operation in ("and", "or"):
            return apply("min" if part.operation == "and" else "max", *inner)
        if part.operation == "xor":
            odd = inner[0]
            for other in inner[1:]:
                either, both = apply("max", odd, other), apply("min", odd, other)
                odd = apply("min", either, apply("minus", both))
            return odd
        landmarks.append(_compared(part))
        return landmarks[-1]

    heights: dict[Formula, Formula] = {}
    for part in _logical_parts(trigger):
        heights[part] = height(part, [heights[a] for a in part.arguments if a in heights])
    return Margin(heights[trigger], tuple(landmarks) if len(landmarks) > 1 else ())


def _logical_parts(trigger: Formula) -> list[Formula]:
    """The connectives of a trigger and what they join, each after its own parts."""
    order, wanted = walk([trigger]), {trigger}
    for part in reversed(order):
        if part in wanted and part.operation in ("and", "or", "xor", "not"):
            wanted.update(part.arguments)
    return [part for part in order if part in wanted]


def _compared(part: Formula) -> Formula:
    is_comparison = part.operation in COMPARISONS
    kind, (a, b) = (part.operation, part.arguments) if is_comparison else ("neq", (part, ZERO))
    if kind == "eq":
        raise ValueError(
            "Its trigger tests a changing value for equality in a way that a step could pass"
            " over, which is not supported. Write it with >= or <=."
        )
    # A constant side gives a constant gap, which keeps the margin of `time > 2` a straight line.
    size = apply("abs", a if len(names_in(a)) < len(names_in(b)) else b)
    gap = apply("plus", apply("times", GAP, size), LEAST_GAP)
    excess = apply("minus", b, a) if kind in ("lt", "leq") else apply("minus", a, b)
    if kind == "neq":
        excess = apply("abs", excess)
    return apply("plus" if kind in ("leq", "geq") else "minus", excess, gap)
