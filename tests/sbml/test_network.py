"""What is not supported is refused by name, and so is a file that is unsafe or too large."""

import libsbml
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr.sbml import files
from tests.support.model_files import EXAMPLE, replace_in, write_sbml

ONE = libsbml.parseL3Formula("1")
BASE = {"species": {"A": 1.0}, "parameters": {"x": 1.0, "y": 1.0}, "reactions": [({"A": -1}, "A")]}
EVENT = {"events": [("time > 1", {"x": "2"})]}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rates": {"x": "delay(y, 1)"}}, "`delay`"),
        ({"rates": {"x": "rateOf(A)"}, "level": (3, 2)}, "`rateOf`"),
        ({"edit": lambda m: m.createAlgebraicRule().setMath(ONE)}, "algebraic rule"),
        ({"edit": lambda m: m.createConstraint().setMath(ONE)}, "constraint"),
        ({"edit": lambda m: m.getReaction(0).setFast(True)}, "fast reaction"),
        (EVENT | {"edit": lambda m: m.getEvent(0).createDelay().setMath(ONE)}, "delay"),
        (EVENT | {"edit": lambda m: m.getEvent(0).createPriority().setMath(ONE)}, "priority"),
        ({"rules": {"x": "y", "y": "x + 1"}}, "in a loop"),
        ({"rules": {"x": "z"}}, "`z`, which the model does not define"),
        ({"rules": {"x": "f(1)"}, "functions": {"f": "lambda(a, f(a))"}}, "calls itself"),
        ({"rates": {"A": "1"}}, "both a rule and reactions"),
        ({"rules": {"x": "sin(" * 300 + "y" + ")" * 300}}, "200 deep"),
        ({"species": {"A": 1.0} | {f"s{i}": 0.0 for i in range(4000)}}, "limit is 4,000"),
    ],
)
def test_a_feature_is_refused_by_name(tmp_path, change, named):
    with pytest.raises(ValueError, match=f"model.xml.*{named}"):
        jo.sbml.load(write_sbml(tmp_path / "model.xml", **BASE | change))


COMP = 'xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1"'


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("<sbml", '<!DOCTYPE s [<!ENTITY e SYSTEM "other.txt">]><sbml', "DOCTYPE"),
        ("</model>", f"<c:listOfSubmodels {COMP}/></model>", "package `comp`"),
        ("</sbml>", "", "well-formed"),
        ('id="y"', 'id="x"', "not valid SBML"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, old, new, named):
    replace_in(path := write_sbml(tmp_path / "model.xml", **BASE), old, new)
    with pytest.raises(ValueError, match=named):
        jo.sbml.load(path)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.xml", "wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is"):
        jo.sbml.load(tmp_path / "huge.xml")


def test_functions_that_double_at_each_level_do_not_grow(tmp_path):
    functions = {"f0": "lambda(a, a)"}
    functions |= {f"f{i + 1}": f"lambda(a, f{i}(a) + f{i}(a))" for i in range(40)}
    path = write_sbml(
        tmp_path / "m.xml", parameters={"x": 0, "y": 1}, functions=functions, rules={"x": "f40(y)"}
    )
    assert jo.sbml.load(path).simulate([0.0])["x"] == 2.0**40


def test_a_damaged_file_loads_or_says_why(tmp_path):
    lines, random = (EXAMPLE / "model.xml").read_text().splitlines(), np.random.default_rng(0)
    outcomes = set()
    for _ in range(150):
        changed, (i, j) = list(lines), random.integers(len(lines), size=2)
        cut = random.integers(len(lines[i]) + 1)
        changed[i] = random.choice(["", lines[j], lines[i][:cut] + lines[i][cut + 1 :]])
        (path := tmp_path / "damaged.xml").write_text("\n".join(changed))
        try:
            outcomes.add(type(jo.sbml.load(path)))
        except ValueError as error:
            assert "damaged.xml" in str(error)
            outcomes.add(None)
    assert outcomes == {None, jo.sbml.Model}
