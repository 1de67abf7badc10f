import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from tests.support.problems import close


@pytest.mark.parametrize("lockstep", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_f_is_evaluated_only_inside(lockstep):
    seen = []

    def fun(x):
        jax.debug.callback(lambda v: seen.append(np.asarray(v)), x)
        return 3 * x[0] + 4 * x[1]

    def solve(start, square):
        return jo.minimize(fun, start, ineq=lambda x: x @ x - square, solver=jo.solvers.Barrier())

    starts = np.array([[0.1, 0], [30, -7], [1, 0], [-0.6, -0.79999]])
    if lockstep:
        found = jax.vmap(solve, (0, None))(starts, 1.0)
    else:
        solve = jax.jit(solve)
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *(solve(x, 1.0) for x in starts))
        assert solve(starts[0], -1.0).status == jo.Status.INFEASIBLE
    jax.effects_barrier()
    assert found.success.all()
    close(found.x, np.tile([-0.6, -0.8], (4, 1)), 1e-5)
    assert len(seen) > 100 and np.max(np.sum(np.square(seen), axis=-1)) <= 1 + 1e-15


@pytest.mark.exhaustive
@pytest.mark.parametrize("width", [1, 1e-5])
def test_a_thin_set_outside_which_f_is_undefined(width):
    def gaps(x):
        return jnp.array([x[0] - x[1], width - x[0] + x[1]])

    found = jo.minimize(
        lambda x: jnp.sum(gaps(x) * jnp.log(gaps(x) / width)) / width + (x[1] - 2) ** 2,
        [-5.0, 5.0],
        ineq=lambda x: -gaps(x),
        solver=jo.solvers.Barrier(),
    )
    assert found.success, found
    close([found.x[1], gaps(found.x)[0] / width], [2, 0.5], 1e-3)
