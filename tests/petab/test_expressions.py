import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxopt_fr.petab.expressions import parse
from jaxopt_fr.sbml.formula import Formula, number
from tests.support.formulas import VALUES, random_formula


def look_up(name):
    if name not in VALUES:
        raise ValueError(f"no `{name}`.")
    return number(VALUES[name])


def test_generated_formulas_have_their_values():
    random = np.random.default_rng(0)
    for text, value in (random_formula(random, 4) for _ in range(300)):
        assert parse(text, look_up).value == pytest.approx(value, rel=1e-8), text


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2**-1", 0.5),
        ("log(8, 2)", 3),
        ("1 + 2 < 4", 1),
        ("1e2", 100),
    ],
)
def test_precedence(text, value):
    assert parse(text, look_up).value == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["__import__('os')", "E.real", "E[0]", "2 E", "", "(" * 999 + "1", "-" * 999 + "1"]
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(ValueError, match="In the formula"):
        parse(text, look_up)


TOKENS = [*"()+-*/^,!<0 ", "E", "1e999", "&&", "log", "piecewise", "max", "factorial", "root", "é"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(TOKENS), max_size=9).map("".join))
def test_any_text_gives_a_formula_or_a_clear_error(text):
    try:
        assert isinstance(parse(text, look_up), Formula)
    except ValueError as error:
        assert str(error).startswith("In the formula")
