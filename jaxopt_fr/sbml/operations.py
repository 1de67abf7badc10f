"""What each operation of a formula computes, with NumPy or with JAX as `xp`."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jax.scipy.special import gamma

COMPARISONS = {
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
    "neq": operator.ne,
}
# A whole power up to this is a product, and so has a derivative at zero and at negative bases.
_HIGHEST_WHOLE_POWER = 64


class Operation(NamedTuple):
    """`compute(xp, *arguments)`, which takes from `least` to `most` arguments."""

    compute: Callable[..., Any]
    least: int = 1
    most: float = 1


def as_number(xp: Any, value: Any) -> Any:
    return xp.asarray(value, float) if getattr(value, "dtype", None) == np.bool_ else value


def as_truth(value: Any) -> Any:
    return value if getattr(value, "dtype", None) == np.bool_ else value != 0


def _numeric(function: Callable[..., Any], least: int = 1, most: float = 1) -> Operation:
    return Operation(lambda xp, *a: function(xp, *(as_number(xp, v) for v in a)), least, most)


def _logical(name: str, empty: bool) -> Operation:
    def compute(xp: Any, *values: Any) -> Any:
        return reduce(getattr(xp, name), map(as_truth, values)) if values else empty

    return Operation(compute, 0, math.inf)


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer()
    small = whole and abs(exponent) <= _HIGHEST_WHOLE_POWER
    return base ** (int(exponent) if small else exponent)


def _root(xp: Any, degree: Any, x: Any) -> Any:
    if isinstance(degree, float) and degree == 2:
        return xp.sqrt(x)
    if isinstance(degree, float) and degree % 2 == 1:
        return xp.sign(x) * xp.abs(x) ** (1 / degree)
    return x ** xp.divide(1.0, degree)


def _factorial(xp: Any, x: Any) -> Any:
    if xp is not np:
        return gamma(x + 1)
    return math.gamma(x + 1) if -1 < x < 171 else math.inf if x > 0 else math.nan


def _piecewise(xp: Any, *parts: Any) -> Any:
    value = as_number(xp, parts[-1]) if len(parts) % 2 else math.nan
    for i in reversed(range(0, len(parts) - 1, 2)):
        value = xp.where(as_truth(parts[i + 1]), as_number(xp, parts[i]), value)
    return value


def _sum(xp: Any, *terms: Any) -> Any:
    return reduce(operator.add, terms) if terms else 0.0


def _product(xp: Any, *factors: Any) -> Any:
    return reduce(operator.mul, factors) if factors else 1.0


OPERATIONS: dict[str, Operation] = {
    "plus": _numeric(_sum, 0, math.inf),
    "times": _numeric(_product, 0, math.inf),
    "minus": _numeric(lambda xp, a, b=None: -a if b is None else a - b, 1, 2),
    "divide": _numeric(lambda xp, a, b: a / b, 2, 2),
    "power": _numeric(_power, 2, 2),
    "root": _numeric(_root, 2, 2),
    "ln": _numeric(lambda xp, x: xp.log(x)),
    "log": _numeric(lambda xp, base, x: xp.log(x) / xp.log(base), 2, 2),
    "ceiling": _numeric(lambda xp, x: xp.ceil(x)),
    "factorial": _numeric(_factorial),
    "quotient": _numeric(lambda xp, a, b: xp.trunc(a / b), 2, 2),
    "rem": _numeric(lambda xp, a, b: xp.fmod(a, b), 2, 2),
    "min": _numeric(lambda xp, *a: reduce(xp.minimum, a), 1, math.inf),
    "max": _numeric(lambda xp, *a: reduce(xp.maximum, a), 1, math.inf),
    "and": _logical("logical_and", True),
    "or": _logical("logical_or", False),
    "xor": _logical("logical_xor", False),
    "not": Operation(lambda xp, a: xp.logical_not(as_truth(a))),
    "piecewise": Operation(_piecewise, 1, math.inf),
}


def _add_functions() -> None:
    def direct(name: str) -> Operation:
        return _numeric(lambda xp, x: getattr(xp, name)(x))

    def reciprocal(name: str) -> Operation:
        return _numeric(lambda xp, x: 1 / getattr(xp, name)(x))

    def of_reciprocal(name: str) -> Operation:
        return _numeric(lambda xp, x: getattr(xp, name)(1 / x))

    def comparison(name: str) -> Operation:
        return _numeric(lambda xp, a, b: COMPARISONS[name](a, b), 2, 2)

    OPERATIONS.update({name: direct(name) for name in ("abs", "exp", "floor", "sign")})
    OPERATIONS.update({name: comparison(name) for name in COMPARISONS})
    for name, other in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
        for h in ("", "h"):
            OPERATIONS[name + h] = direct(name + h)
            OPERATIONS[other + h] = reciprocal(name + h)
            OPERATIONS[f"arc{name}{h}"] = direct(f"arc{name}{h}")
            OPERATIONS[f"arc{other}{h}"] = of_reciprocal(f"arc{name}{h}")


_add_functions()
