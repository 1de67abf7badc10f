import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxopt_fr as jo
from tests.support.problems import close

N = 6000


def smoothed(data, weight, **options):
    """A smoothing of exp(x), which is a linear problem in exp(x)."""

    def residuals(x):
        return jnp.exp(x) - data, weight * jnp.diff(jnp.exp(x))

    return jo.least_squares(residuals, np.zeros(data.size), **options)


def exact(data, weight):
    steps = sp.eye_array(data.size - 1, data.size) - sp.eye_array(data.size - 1, data.size, k=1)
    return np.log(spsolve((sp.eye_array(data.size) + weight**2 * steps.T @ steps).tocsc(), data))


def test_a_fit_too_large_to_be_dense():
    for seed, weight in enumerate([0.1, 3.0, 100.0]):
        data = np.random.default_rng(seed).uniform(1, 9, N)
        found = smoothed(data, np.array(weight))
        assert found.success and found.nit < 20
        close(found.x, exact(data, weight), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [None, jo.solvers.LevenbergMarquardt(damping=1.0)])
def test_derivatives_under_jit_and_vmap(solver):
    data, weights = np.random.default_rng(0).uniform(1, 9, N), np.array([0.5, 4])
    slopes = jax.jit(jax.vmap(jax.grad(lambda w: smoothed(data, w, solver=solver).x[7])))(weights)
    close(slopes, [(exact(data, w + 1e-5) - exact(data, w - 1e-5))[7] / 2e-5 for w in weights])


@pytest.mark.exhaustive
def test_bounds_and_a_parameter_that_all_residuals_share():
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 5)
    heights = rng.normal(1, 1, 3000)
    data = heights[:, None] * np.exp(-1.3 * t)
    found = jo.least_squares(
        lambda p: p["heights"][:, None] * jnp.exp(-p["rate"] * t) - data,
        {"heights": np.ones(3000), "rate": 0.2},
        bounds=(0, None),
    )
    assert found.success
    close(found.x["heights"], np.maximum(heights, 0))
    close(found.x["rate"], 1.3)
