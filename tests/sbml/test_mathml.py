"""Generated formulas, against Python's own arithmetic."""

import numpy as np
import pytest

import jaxopt_fr as jo
from tests.support.formulas import VALUES, random_formula
from tests.support.model_files import write_sbml


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(1, 12))]
)
def test_generated_formulas_have_their_values(tmp_path, seed):
    random = np.random.default_rng(seed)
    texts, values = zip(*(random_formula(random, 3) for _ in range(40)), strict=True)
    rules = {f"f{i}": text for i, text in enumerate(texts)}
    parameters = VALUES | dict.fromkeys(rules, 0.0)
    path = write_sbml(tmp_path / "m.xml", parameters=parameters, rules=rules, level=(3, 2))
    # One id is traced and the others are folded, which are two evaluators.
    found = jo.sbml.load(path).simulate([0.0], {"E": VALUES["E"]})
    for name, value in zip(rules, values, strict=True):
        assert found[name][0] == pytest.approx(value, rel=1e-9, abs=1e-12), rules[name]
