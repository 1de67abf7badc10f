"""Random formulas, in the infix notation that SBML's and PEtab's share, with their values."""

import math

VALUES = {"E": 0.37, "gamma": -1.21, "S": 2.63}
_FORMS = [
    ("({} + {} * {})", lambda a, b, c: a + b * c),
    ("({} - {} - {})", lambda a, b, c: a - b - c),
    ("({} / {} * {})", lambda a, b, c: a / b * c),
    ("(-{}^2)", lambda a: -(a**2)),
    ("(abs({})^{})", lambda a, b: abs(a) ** b),
    ("piecewise({}, {} < 0.123, {})", lambda a, b, c: a if b < 0.123 else c),
    ("piecewise(1, {} > 0.4 && !({} >= 0.6), 2)", lambda a, b: 1 if a > 0.4 and b < 0.6 else 2),
    ("max({}, {})", max),
    ("min({}, {})", min),
    ("sqrt({})", math.sqrt),
    ("ln({})", math.log),
    ("log10({})", math.log10),
    ("exp({})", math.exp),
    ("tanh({})", math.tanh),
    ("sec({})", lambda a: 1 / math.cos(a)),
    ("arccot({})", lambda a: math.atan(1 / a)),
    ("arcsinh({})", math.asinh),
]


def random_formula(random, depth):
    if depth == 0 or random.random() < 0.15:
        leaves = [*VALUES.items(), ("3", 3.0), ("2.5e-1", 0.25)]
        return leaves[random.integers(len(leaves))]
    while True:
        form, function = _FORMS[random.integers(len(_FORMS))]
        parts = [random_formula(random, depth - 1) for _ in range(form.count("{}"))]
        try:
            value = function(*(value for _, value in parts))
        except (ArithmeticError, ValueError):
            continue
        if 1e-3 < abs(value) < 1e3:
            return form.format(*(text for text, _ in parts)), value
