import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.problems import ROSENBROCK_START, close, rosenbrock


def test_the_bundle_claims_no_false_minimum_without_convexity():
    starts = ROSENBROCK_START + np.random.default_rng(0).normal(size=(50, 2))
    found = jax.vmap(lambda x0: jo.minimize(rosenbrock, x0, solver=S.Bundle()))(starts)
    assert found.success.any()
    close(found.x[found.success], 1, 1e-2)


def test_terms_that_cancel_do_not_stall_it():
    """Near its minimum f rounds to zero, which must not pass for concavity."""
    starts = np.random.default_rng(0).uniform(0.8, 1.2, (20, 2))

    def solve(x0):
        return jo.minimize(lambda x: jnp.sum(jnp.hypot(1, x - 1) - 1), x0, solver=S.Bundle())

    found = jax.vmap(solve)(starts)
    assert found.success.all() and found.nit.max() < 1000
    close(found.x, 1, 1e-7)
