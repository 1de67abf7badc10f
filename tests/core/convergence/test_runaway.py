"""A positive function that only fades away has no minimum, though its value rounds to zero."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo


def separable_logistic(w):
    return jnp.logaddexp(0, -w[0] - w[1]) + jnp.logaddexp(0, 0.1 * w[1] - w[0])


@pytest.mark.parametrize("solver", [None, jo.solvers.LBFGS()], ids=["default", "LBFGS"])
def test_a_tail_that_underflows_is_no_minimum(solver):
    found = jo.minimize(separable_logistic, np.zeros(2), solver=solver)
    assert found.fun < 1e-140 and found.status == jo.Status.STALLED


def test_a_minimum_so_flat_that_it_underflows_is_still_one():
    found = jo.minimize(lambda x: jnp.sum((x - 1) ** 30), np.array([3.0, 4]))
    assert found.success and found.fun < 1e-140
    np.testing.assert_allclose(found.x, 1, atol=1e-4)
