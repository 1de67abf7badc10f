import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from tests.support.problems import close


def test_a_rank_deficient_jacobian_within_bounds():
    found = jo.least_squares(
        lambda x: jnp.array([x.sum() - 4, 2 * x.sum() - 6]), [0.5, 0.5, 0.5], bounds=(0, [1, 9, 9])
    )
    assert found.success
    close(found.x.sum(), 3.2)


@pytest.mark.parametrize("scale", [None, pytest.param(1.0, marks=pytest.mark.exhaustive)])
def test_direct_damping_takes_marquardt_s_steps(scale):
    def residuals(x):
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    solver = jo.solvers.LevenbergMarquardt(damping=2.0, secant=False)
    found = jo.least_squares(residuals, [-1.2, 1.0], solver=solver, scale=scale, history=True)
    assert found.success
    close(found.x, 1)
    x, damping, peak = np.array([-1.2, 1.0]), 2.0, np.zeros(2)
    for k in range(1, 12):
        r, J = np.asarray(residuals(x)), np.array([[-20 * x[0], 10], [-1, 0]])
        peak = np.maximum(peak, np.sum(J**2, axis=0)) if scale is None else np.ones(2)
        step = np.linalg.solve(J.T @ J + damping * np.diag(peak), -J.T @ r)
        ratio = (r @ r - np.sum(residuals(x + step) ** 2)) / (r @ r - np.sum((r + J @ step) ** 2))
        x, damping = (
            x + step * (ratio > 1e-4),
            damping * 10.0 ** (int(ratio < 0.25) - int(ratio > 0.75)),
        )
        close(found.history.x[k], x, 1e-9)
