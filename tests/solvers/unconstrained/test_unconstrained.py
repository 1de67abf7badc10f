import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import curvature, linesearch, radius
from jaxopt_fr import solvers as S
from tests.support.problems import ROSENBROCK_START, close, name, rosenbrock


@pytest.mark.slow
def test_orders_of_convergence():
    def order(solver):
        found = jo.minimize(
            lambda x: jnp.sum(jnp.exp(x) - x) + (x[0] - x[1]) ** 2,
            [1.5, -0.5],
            solver=solver,
            history=True,
            max_iter=300,
            tol=1e-12,
        )
        return jo.analysis.convergence_order(found, [0.0, 0.0])

    newton, bfgs, descent = (
        order(S.Newton()),
        order(S.BFGS()),
        order(S.GradientDescent(linesearch.Fixed(0.2))),
    )
    assert 1.8 < newton.order < 2.3
    assert bfgs.rate < 0.05
    close([descent.order, descent.rate], [1, 0.8], 1e-3)


VARIANTS = [
    *(
        S.BFGS(search())
        for search in (
            linesearch.Backtracking,
            linesearch.Partial,
            linesearch.Parabolic,
            linesearch.Exact,
            linesearch.Armijo,
            linesearch.Goldstein,
            linesearch.Wolfe,
        )
    ),
    *(
        S.ConjugateGradient(beta=beta())
        for beta in (jo.conjugacy.FletcherReeves, jo.conjugacy.HestenesStiefel)
    ),
    S.Newton(modification=curvature.Clipped()),
    S.Trust(curvature.SR1(conditional=True), radius.R2()),
    S.Trust(curvature.BFGS(conditional=True), radius.Lambda2(), byrd_skip=True),
    S.Trust(curvature.Exact(), radius.StepLength(), max_radius=0.5),
    S.CubicRegularisation(curvature.SR1()),
    S.Conic(),
    pytest.param(S.Trust(norm=1), marks=pytest.mark.exhaustive),
    pytest.param(S.Trust(curvature.SR1(), norm=np.inf), marks=pytest.mark.exhaustive),
    pytest.param(S.Trust(norm_matrix=np.array([[2, 1], [1, 3]])), marks=pytest.mark.exhaustive),
]


@pytest.mark.slow
@pytest.mark.parametrize("solver", VARIANTS, ids=name)
def test_parts_compose(solver):
    found = jo.minimize(rosenbrock, ROSENBROCK_START, solver=solver)
    assert found.success, found
    close(found.x, [1, 1])


@pytest.mark.exhaustive
@pytest.mark.parametrize("bounds", [None, (0, 0.8)])
def test_large_problems_and_their_derivatives(bounds):
    n = 20_000
    weights, targets = np.linspace(1, 30, n), np.cos(np.arange(n))

    def total(shift, solve, reduce):
        found = solve(
            lambda x: reduce(jnp.sqrt(weights) * jnp.sinh(x - targets - shift)),
            np.full(n, 0.1),
            bounds=bounds,
        )
        return found.x.sum(), found

    inside = np.ones(n, bool) if bounds is None else (targets > 0) & (targets < 0.8)
    for solve, reduce in ((jo.minimize, lambda r: r @ r), (jo.least_squares, lambda r: r)):
        slope, found = jax.grad(total, has_aux=True)(0.0, solve, reduce)
        assert found.success, found
        close(found.x, targets if bounds is None else targets.clip(*bounds))
        close(slope, inside.sum(), 1e-4)
