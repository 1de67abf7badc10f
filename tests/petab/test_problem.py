"""Problems on A ⇌ B, whose closed form gives the simulations, and SciPy the likelihood."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxopt_fr as jo
from tests.support.model_files import write_problem

MODEL = {
    "species": {"A": 1.0, "B": 0.0},
    "parameters": {"on": 1.0, "off": 1.0},
    "reactions": [({"A": -1, "B": 1}, "on * A - off * B")],
}


def a_at(t, a, b, on, off):
    rest = (a + b) * off / (on + off)
    return rest + (a - rest) * np.exp(-(on + off) * t)


FIRST = {
    "parameter": """
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
        off         | log10          | 0.01       | 100        | 0.5          | 1
        fast        | log            | 0.01       | 100        | 3            | 1
        lambda      | lin            | 0          | 10         | 2            | 1
        gamma       | lin            |            |            | 0.3          | 0
    """,
    "condition": """
        conditionId | on   | A
        slow        | 0.25 | 4
        quick       | fast |
    """,
    "observable": """
        observableId | observableFormula | observableTransformation | noiseDistribution | noiseFormula
        a | observableParameter1_a * A + observableParameter2_a | lin | normal | 0.1 * a + gamma
        b | B | log10 | laplace | noiseParameter1_b
    """,  # noqa: E501
    "measurement": """
        observableId | preequilibrationConditionId | simulationConditionId | time | measurement | observableParameters | noiseParameters
        a |      | slow  | 2   | 6.0 | lambda;0.5 |
        b |      | quick | 0.4 | 0.7 |            | gamma
        a |      | slow  | 0   | 4.2 | 1;gamma    |
        a |      | slow  | 2   |     | 1;0        |
    """,  # noqa: E501
}
AT_REST = """
        a | slow | quick | 0.3 | 1.1 | 1;0        |
        b | slow | quick | inf | 3.0 |            | 0.2
"""


def first_closed_form(off, fast, scale, count):
    """The simulations and the negative log-likelihood of the first `count` rows."""
    slow, rest = a_at(2, 4, 0, 0.25, off), a_at(np.inf, 4, 0, 0.25, off)
    y = [scale * slow + 0.5, 1 - a_at(0.4, 1, 0, fast, off), 4.3, slow]
    y += [a_at(0.3, rest, 4 - rest, fast, off), 4 * fast / (fast + off)]
    normal = lambda datum, mean: stats.norm.logpdf(datum, mean, 0.1 * mean + 0.3)  # noqa: E731

    def log_laplace(datum, median, width):
        density = stats.laplace.logpdf(np.log10(datum), np.log10(median), width)
        return density - np.log(datum * np.log(10))

    terms = [normal(6, y[0]), log_laplace(0.7, y[1], 0.3), normal(4.2, y[2]), 0]
    terms += [normal(1.1, y[4]), log_laplace(3, y[5], 0.2)]
    return y[:count], -sum(terms[:count])


def test_conditions_placeholders_and_laws(tmp_path):
    problem = jo.petab.load(write_problem(tmp_path, 1, MODEL, **FIRST))
    assert problem.nominal == {"off": 0.5, "fast": 3, "lambda": 2}
    simulated, nll = jax.jit(lambda p: (problem.simulate(p), problem.nll(p)))({"off": 0.8})
    expected = first_closed_form(0.8, 3, 2, 4)
    assert_allclose(simulated, expected[0], 1e-7)
    assert_allclose(nll, expected[1], 1e-7)


@pytest.mark.exhaustive
def test_pre_equilibration_and_steady_states_have_gradients(tmp_path):
    tables = FIRST | {"measurement": FIRST["measurement"].rstrip() + AT_REST}
    problem = jo.petab.load(write_problem(tmp_path, 1, MODEL, **tables))
    nll, gradient = jax.value_and_grad(problem.nll)(problem.nominal)
    exact, x = lambda x: first_closed_form(*x, 6)[1], np.array([0.5, 3, 2])
    assert_allclose(nll, exact(x), 1e-7)
    differences = [(exact(x + h) - exact(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose([gradient[name] for name in problem.nominal], differences, 1e-5)


SECOND = {
    "parameter": """
        parameterId | lowerBound | upperBound | nominalValue | estimate | priorDistribution | priorParameters
        off         | 0.01       | 10         | 0.5          | true     | log-normal        | 0;1
    """,  # noqa: E501
    "condition": """
        conditionId | targetId | targetValue
        base        | on       | 2
        dose        | A        | A + 3
    """,
    "experiment": """
        experimentId | time | conditionId
        dosed        | -inf | base
        dosed        | 1    | dose
        dosed        | 2    | dose
    """,
    "observable": """
        observableId | observableFormula | noiseFormula | observablePlaceholders
        a            | gain * A          | 0.2          | gain
    """,
    "measurement": """
        observableId | experimentId | time | measurement | observableParameters
        a            | dosed        | 1.5  | 1.6         | 1
        a            | dosed        | 2    | 8.0         | 2
        a            |              | 1    | 0.5         | 1
    """,
}


@pytest.mark.slow
def test_format_two_has_periods_and_priors(tmp_path):
    problem = jo.petab.load(write_problem(tmp_path, 2, MODEL, **SECOND))
    dosed = a_at(np.array([0.5, 1]), 3.2, 0.8, 2, 0.5)
    assert_allclose(problem.simulate(), [dosed[0], 2 * (dosed[1] + 3), a_at(1, 1, 0, 1, 0.5)], 1e-6)
    prior = stats.lognorm(1)
    assert_allclose(problem.log_prior(), np.log(prior.pdf(0.5) / (prior.cdf(10) - prior.cdf(0.01))))


@pytest.mark.exhaustive
def test_the_fit_is_the_mode_of_the_posterior(tmp_path):
    problem = jo.petab.load(write_problem(tmp_path, 2, MODEL, **SECOND))

    def cost(off):
        dosed = a_at(np.array([0.5, 1]), 3 + off / (2 + off), 2 / (2 + off), 2, off)
        means = dosed[0], 2 * (dosed[1] + 3), a_at(1, 1, 0, 1, off)
        return -stats.norm.logpdf([1.6, 8, 0.5], means, 0.2).sum() - stats.lognorm(1).logpdf(off)

    best = optimize.minimize_scalar(cost, bounds=(0.01, 10), options={"xatol": 1e-10})
    fit = problem.calibrate(starts=3, key=1)
    assert fit.success and fit.starts.results.x["off"].shape == (3,)
    assert_allclose(fit.params["off"], best.x, 1e-5)


def test_the_program_does_not_grow_with_the_conditions(tmp_path):
    def length(count):
        tables = FIRST | {
            "condition": "conditionId|on\n" + "".join(f"c{i}|{i + 1}\n" for i in range(count)),
            "observable": "observableId|observableFormula|noiseFormula\na|lambda*A+fast|gamma",
            "measurement": "observableId|simulationConditionId|time|measurement\n"
            + "".join(f"a|c{i}|{i + 1}|1\n" for i in range(count)),
        }
        problem = jo.petab.load(write_problem(tmp_path, 1, MODEL, **tables))
        return str(jax.make_jaxpr(problem.nll)(problem.nominal)).count(" = ")

    assert length(3) == length(60)
