import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.constrained import slow
from tests.support.problems import close


@slow
@pytest.mark.parametrize("conlin", [False, True])
@pytest.mark.exhaustive
def test_moving_asymptotes_on_the_cantilever(conlin):
    """Svanberg's beam, whose optimum is a formula of the loads."""
    loads = np.array([61.0, 37, 19, 7, 1])
    found = jo.minimize(
        lambda x: 0.0624 * x.sum(),
        np.full(5, 5.0),
        ineq=lambda x: loads @ x**-3 - 1,
        bounds=(1, 10),
        solver=S.MMA(conlin=conlin),
    )
    assert found.success, found
    close(found.x, loads**0.25 * np.sum(loads**0.25) ** (1 / 3), 1e-5)


@pytest.mark.exhaustive
def test_second_derivatives_shorten_a_separable_problem():
    """The weights span two decades, which one convexity for all the axes cannot follow."""
    weights, centre = np.logspace(0, 2, 6), np.linspace(2, 3, 6)
    # With a multiplier of 1, stationarity gives each variable alone.
    truth = weights * centre / (weights + 1)

    def evaluations(curvature):
        found = jo.minimize(
            lambda x: jnp.sum(weights * (x - centre) ** 2),
            np.ones(6),
            ineq=lambda x: x @ x - truth @ truth,
            solver=S.MMA(curvature=curvature),
        )
        assert found.success, found
        close(found.x, truth, 1e-5)
        return int(found.nfev)

    models = None, jo.curvature.Diagonal(), jo.curvature.SecantDiagonal()
    plain, exact, secant = map(evaluations, models)
    assert max(exact, secant) < plain / 2


def test_a_model_that_is_not_separable_is_refused():
    with pytest.raises(TypeError, match="separable"):
        S.MMA(curvature=jo.curvature.BFGS())
