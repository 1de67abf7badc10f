import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.simulators import solve_on_host


@pytest.mark.exhaustive
def test_a_rotated_ellipsoid_takes_about_the_calls_of_the_reference():
    """The `cma` package needs about 4,000 here, and without a covariance it would take millions."""
    counts = []
    for key in range(3):
        rotation = np.linalg.qr(np.random.default_rng(key).normal(size=(10, 10)))[0]

        def fun(x, rotation=rotation):
            return np.logspace(0, 6, 10) @ (rotation @ (x - 1)) ** 2

        found, calls = solve_on_host(fun, np.zeros(10), S.CMAES(key))
        assert found.success and found.fun < 1e-8
        counts.append(len(calls))
    assert np.median(counts) <= 1.5 * 4000 and len(set(counts)) > 1


@pytest.mark.exhaustive
def test_a_large_population_sees_through_the_ripples():
    def solve(key):
        return jo.minimize(
            lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)),
            np.full(3, 3.3),
            bounds=(-5.12, 5.12),
            solver=S.CMAES(key, population=300),
        )

    found = jax.vmap(solve)(jax.random.split(jax.random.key(0), 10))
    assert found.success.all() and np.mean(found.fun < 1e-8) >= 0.7
