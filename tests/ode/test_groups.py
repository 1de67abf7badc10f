import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo

FIRST = np.array([39, 7, 21])
WEIGHTS = np.stack([np.eye(40)[0], np.linspace(0, 0.1, 40), np.zeros(40)])


def decays(p):
    """Each experiment starts at one parameter, and decays at the sum of the squares of many."""

    def one(first, weights):
        rate = weights @ p**2
        return jo.solve_ode(lambda t, y: -rate * y, p[first], [0, 1], method=jo.ode.Tsit5())[1]

    return jax.vmap(one)(FIRST, WEIGHTS)


def exactly(p):
    return p[FIRST] * jnp.exp(-WEIGHTS @ p**2)


@pytest.mark.parametrize(
    "order",
    [pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.exhaustive)],
)
def test_many_directions_of_which_few_move(order):
    """The first parameter is zero, where its direction is too, but not its second derivative."""
    found, expected, p = decays, exactly, np.linspace(0, 1, 40)
    for _ in range(order):
        found, expected = jax.jacfwd(found), jax.jacfwd(expected)
    np.testing.assert_allclose(jax.jit(found)(p), expected(p), 1e-5, 1e-7)
