import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import analysis
from tests.problems import close, rosenbrock


@pytest.mark.parametrize(
    ("weights", "x", "kind"),
    [
        ([1e-9, 1e9], 0, "minimum"),
        ([-1, -2], 0, "maximum"),
        ([1, -1], 0, "saddle"),
        ([1, 0], 0, "undecided"),
        ([1, 1], 0.1, "not critical"),
    ],
)
def test_classify(weights, x, kind):
    assert analysis.classify(lambda v, w: w @ v**2 + v[1] ** 4, [x, 0.0], (weights,)).kind == kind


def test_local_curvature():
    assert analysis.local_curvature(lambda x: x[0] ** 2 / 2 + 3.5 * x[1] ** 2, [7.0, 1.5]) == (
        True,
        1,
        7,
        7,
    )
    assert analysis.local_curvature(jnp.cos, np.pi).convex
    assert not analysis.local_curvature(jnp.cos, np.pi, radius=2).convex


@pytest.mark.parametrize(
    ("fun", "x", "message"),
    [
        (rosenbrock, [-1.2, 1.0], "agrees"),
        (rosenbrock, [1.0, 1.0], "agrees"),
        (lambda x: jnp.stack([x**3, x**2, 1e9 + x]), 0.0, "agrees"),
        (
            lambda x: jnp.where(x == 1, 0, x**2 - 1),
            1.0,
            "wrong in x: JAX gives 0, forward differences 2",
        ),
        (jnp.abs, 0.0, "kink"),
    ],
)
def test_check_derivative(fun, x, message):
    found = analysis.check_derivative(fun, x)
    assert message in found.message and found.ok == (message == "agrees")


def test_convergence_order():
    close(analysis.convergence_order(0.5**2.0 ** np.arange(6)).order, 2)
    close(analysis.convergence_order(0.3 ** np.arange(20))[:2], [1, 0.3])


def test_performance_profile():
    ratios, shares = analysis.performance_profile(
        {"a": [1, 8, np.nan, 3], "b": [2, 2, np.inf, np.inf]}
    )
    close([ratios, shares["a"], shares["b"]], [[1, 2, 4], [0.5, 0.5, 0.75], [0.25, 0.5, 0.5]])


@pytest.mark.parametrize(
    ("x", "pull", "second_order"), [([1, 0], -1.5, "minimum"), ([-1, 0], -2.5, "not a minimum")]
)
def test_a_kkt_report_tells_the_minimum_from_the_maximum(x, pull, second_order):
    report = analysis.kkt_report(lambda x: 2 * (x @ x - 1) - x[0], x, eq=lambda x: x @ x - 1)
    assert (
        report.satisfied and report.qualification == "LICQ" and report.second_order == second_order
    )
    close(report.multipliers.eq, pull)


def test_constraint_qualifications():
    twice = analysis.kkt_report(lambda x: x, 0.0, ineq=lambda x: [-x, x - 1], bounds=(0, None))
    assert (
        twice.satisfied
        and twice.qualification == "MFCQ"
        and twice.active.ineq.tolist() == [True, False]
    )
    cusp = analysis.kkt_report(
        lambda x: -x[0], [1, 0], ineq=lambda x: x[1] - (1 - x[0]) ** 3, bounds=(0, None)
    )
    assert not cusp.satisfied and cusp.qualification is None


@pytest.mark.slow
def test_the_dual_function_and_the_gap():
    """For the least ‖x‖² with 2x₁ + x₂ ≤ −4, the dual is 4μ − 5μ²/4."""
    problem = {"ineq": lambda x: 2 * x[0] + x[1] + 4}

    def dual(mu):
        return analysis.dual_function(
            lambda x: x @ x, [0.0, 0.0], jo.Multipliers(None, mu, None, None), **problem
        )

    close(jax.value_and_grad(dual)(1.0), [2.75, 1.5])
    close(
        analysis.duality_gap(
            lambda x: x @ x, jo.minimize(lambda x: x @ x, [0.0, 0.0], **problem), **problem
        ),
        0,
    )
