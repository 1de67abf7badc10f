"""Models whose solutions have closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_fr as jo
from tests.support.model_files import write_sbml

TS = np.array([0.0, 0.5, 1.5, 3.0])
DECAY = {"species": {"A": 2.0}, "parameters": {"k": 0.7}, "reactions": [({"A": -1}, "cell*k*A")]}


@pytest.fixture
def load(tmp_path):
    return lambda **model: jo.sbml.load(write_sbml(tmp_path / "model.xml", **model))


@pytest.mark.parametrize("level", [(2, 4), pytest.param((3, 2), marks=pytest.mark.exhaustive)])
def test_amounts_concentrations_stoichiometry_and_local_parameters(load, level):
    amount = {"InitialConcentration": 1.0, "HasOnlySubstanceUnits": True}
    source = {"InitialAmount": 8.0, "BoundaryCondition": True}
    found = load(
        size=4.0,
        level=level,
        species={"A": {"InitialAmount": 12.0}, "B": amount, "S": source},
        parameters={"k": 100.0, "total": 0.0},
        functions={"mass_action": "lambda(rate, x, rate * x)"},
        reactions=[({"A": -2, "S": -1, "B": 3}, "cell * mass_action(k, A)", {"k": 0.25})],
        rules={"total": "3 * A * cell + 2 * B"},
    ).simulate(TS)
    assert_allclose(found["A"], 3 * np.exp(-TS / 2), 1e-7)
    assert_allclose(found["B"], 4 + 18 * (1 - np.exp(-TS / 2)), 1e-7)
    assert_allclose(
        [found[n] for n in ("S", "k", "cell", "total")], np.outer([2, 100, 4, 44], TS**0)
    )


def test_a_growing_compartment_dilutes_and_a_conversion_factor_scales(load):
    found = load(
        species={"A": 6.0, "B": 0.0},
        parameters={"factor": 5.0},
        rates={"cell": "2"},
        reactions=[({"B": 1}, "3")],
        edit=lambda model: model.getSpecies("B").setConversionFactor("factor"),
    ).simulate(TS)
    assert_allclose(found["A"], 6 / (1 + 2 * TS), 1e-7)
    assert_allclose(found["B"], 15 * TS / (1 + 2 * TS), 1e-7)


def test_given_values_reach_initial_assignments_and_have_derivatives(load):
    model = load(**DECAY, starts={"A": "10 * k"})
    last = lambda k: model.simulate(TS, {"k": k})["A"][-1]  # noqa: E731
    ks = np.array([0.2, 1.0])
    values, slopes = jax.vmap(jax.value_and_grad(last))(ks)
    assert_allclose(values, 10 * ks * np.exp(-3 * ks), 1e-7)
    assert_allclose(slopes, 10 * (1 - 3 * ks) * np.exp(-3 * ks), 1e-6)


def test_ids_that_mean_something_in_python_or_sympy_are_only_names(load):
    values = {"lambda": 2.0, "E": 3.0, "gamma": 5.0, "I": 7.0, "__import__": 11.0, "t": 13.0}
    model = load(parameters=values | {"x": 0.0}, rules={"x": "E * gamma * I * __import__ * t"})
    found = model.simulate([1.0], {"lambda": 4.0})
    assert found["x"] == 3 * 5 * 7 * 11 * 13 and found["lambda"] == 4


@pytest.mark.slow
def test_an_event_moves_with_the_parameters(load):
    model = load(**DECAY, events=[("A < 1", {"A": "A + 7"})])
    last = lambda k: model.simulate(TS, {"k": k})["A"][-1]  # noqa: E731
    # It fires once, when k·t = log 2, which multiplies the state by 8.
    value, slope = jax.jvp(last, (0.7,), (1.0,))
    assert_allclose([value, slope], np.array([16, -48]) * np.exp(-2.1), 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("was_true", [False, True])
def test_a_trigger_that_holds_at_the_start_fires_only_if_it_did_not_before(load, was_true):
    events = [
        ("time >= 0", {"x": "x + 1"}, {"InitialValue": was_true}),
        ("time > 1 && x < 5", {"x": "y", "y": "x"}),
    ]
    found = load(parameters={"x": 2.0, "y": 4.0}, events=events).simulate(TS)
    first = 2 if was_true else 3
    assert_allclose([found["x"], found["y"]], [[first, first, 4, 4], [4, 4, first, first]])


@pytest.mark.exhaustive
def test_a_short_pulse_is_not_stepped_over(load):
    rate = "piecewise(1e4, time > 1 && time < 1.0001, 0)"
    assert_allclose(load(parameters={"x": 0.0}, rates={"x": rate}).simulate(TS)["x"], [0, 0, 1, 1])


@pytest.mark.exhaustive
def test_a_failure_is_nan_with_a_warning(load):
    with pytest.warns(RuntimeWarning, match="model.xml"):
        x = load(parameters={"x": 1.0}, rates={"x": "x^2"}).simulate(TS)["x"]
    assert_allclose(x, [1, 2, np.nan, np.nan], 1e-6)


def test_bad_arguments_are_named(load):
    model = load(**DECAY)
    with pytest.raises(ValueError, match="Did you mean `cell`"):
        model.simulate(TS, {"cel": 1.0})
    with pytest.raises(ValueError, match="jax.vmap"):
        model.simulate(TS, {"k": np.ones(2)})
    with pytest.raises(ValueError, match="finite times"):
        model.simulate([0.0, np.nan])
    with pytest.raises(TypeError, match="`tol` is no option"):
        model.simulate(TS, tol=1e-3)
