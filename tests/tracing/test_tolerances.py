import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_fr as jo
from jaxopt_fr.tracing.program import trace
from jaxopt_fr.tracing.tolerances import loosenable, with_floors


def test_a_floor_reaches_every_depth():
    def nested(x):
        inner = jax.jit(lambda: lax.cond(x > 0, lambda: loosenable(1.0), lambda: loosenable(2.0)))
        total = lax.scan(lambda total, _: (total + inner(), None), x, length=3)[0]
        return lax.while_loop(lambda v: v < 20, lambda v: v + 100 * loosenable(0.5), total)

    jaxpr, floors = with_floors(jax.make_jaxpr(nested)(1.0))
    run = jax.extend.core.jaxpr_as_fun(jaxpr)
    assert run(*floors, 1.0) == [54] and run(*[1.5] * len(floors), 1.0) == [155.5]


@pytest.mark.slow
def test_a_loosened_integration_takes_fewer_steps_and_zero_changes_nothing():
    def model(k):
        rhs = lambda t, y: k * jnp.array([-y[0], y[0] - 2 * y[1]])  # noqa: E731
        found = jo.solve_ode(rhs, [1, 0], [0, 3], method=jo.ode.Tsit5(), full_output=True)
        return found.ys[1, 1], found.steps

    loosened = jax.jit(lambda least: trace(model, 1.0).loosened(least)(1.0))
    (fine, many), (rough, few) = loosened(0.0), loosened(1e-4)
    assert 3 * few < many
    np.testing.assert_allclose(fine, np.exp(-3) - np.exp(-6), 1e-8)
    np.testing.assert_allclose(rough, fine, 1e-3)


def test_a_rough_integration_gives_up_on_a_model_that_rings():
    def status(pace):
        rhs = lambda t, y: pace * jnp.array([y[1], -y[0]])  # noqa: E731
        return jo.solve_ode(rhs, np.ones(2), [0, 1], method=jo.ode.Tsit5(), full_output=True).status

    traced = trace(status, 1.0)
    at = jax.jit(lambda pace, least: traced.loosened(least)(pace))
    assert [at(1e2, 1e-4), at(1e4, 1e-4), at(1e4, 0.0)] == [0, jo.Status.MAX_ITER, 0]
