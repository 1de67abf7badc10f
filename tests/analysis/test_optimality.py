import jax
import pytest

import jaxopt_fr as jo
from jaxopt_fr import analysis
from tests.support.problems import close


@pytest.mark.parametrize(
    ("x", "pull", "second_order"), [([1, 0], -1.5, "minimum"), ([-1, 0], -2.5, "not a minimum")]
)
def test_a_kkt_report_tells_the_minimum_from_the_maximum(x, pull, second_order):
    report = analysis.kkt_report(lambda x: 2 * (x @ x - 1) - x[0], x, eq=lambda x: x @ x - 1)
    assert (
        report.satisfied and report.qualification == "LICQ" and report.second_order == second_order
    )
    close(report.multipliers.eq, pull)


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_an_offset_does_not_satisfy_the_conditions(origin):
    def report(x):
        return analysis.kkt_report(
            lambda x: (x - origin) ** 2, origin + x, bounds=(origin + 1, None)
        )

    assert report(1.0).satisfied and report(1.0).active.lower
    assert not report(1.5).satisfied and not report(1.5).active.lower
    assert not report(0.5).satisfied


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


@pytest.mark.exhaustive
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
