import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.problems import close, name

CENTRE = np.array([3.0, 4, 1])


def nearest(x0, radius, multipliers, solver=None):
    """The solution is radius·(0.6, 0.8, 0), where the disc's multiplier is 5/radius − 1."""
    equal = solver is None or "eq" in solver.handles
    return jo.minimize(
        lambda x: jnp.sum((x - CENTRE) ** 2),
        x0,
        bounds=(-9, [9, 9, 9 if equal else 0]),
        eq=(lambda x: x[2]) if equal else None,
        ineq=lambda x: {"disc": x[:2] @ x[:2] - radius**2, "slack": x[0] - 8},
        solver=solver,
        multipliers=multipliers,
    )


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(S.SQP(), marks=pytest.mark.slow),
        *(
            pytest.param(kind(), marks=pytest.mark.exhaustive)
            for kind in (S.InteriorPoint, S.AugmentedLagrangian, S.Uzawa, S.SQCQP, S.MMA)
        ),
    ],
    ids=name,
)
def test_good_multipliers_save_work_and_bad_ones_change_nothing(solver):
    def solve(x0, radius, eq, disc):
        given = jo.Multipliers(eq if "eq" in solver.handles else None, {"disc": disc}, None, None)
        return jax.device_get(nearest(x0, radius, given, solver))

    near = np.array([0.594, 0.808, 0])
    cold, warm = solve(near, 1.0, 0.0, 0.0), solve(near, 1.0, 2.0, 4.0)
    others = [solve(near, 1.0, *given) for given in [(-50.0, 1e4), (1e-9, 1e-9), (np.nan, np.inf)]]
    for found in (cold, warm, *others):
        assert found.success, found
        close(np.r_[found.x, found.multipliers.ineq["disc"]], [0.6, 0.8, 0, 4], 1e-5)
    assert others[-1].nfev == cold.nfev
    # These two build no model from the multipliers.
    assert warm.nfev < cold.nfev + isinstance(solver, S.SQCQP | S.MMA), (warm.nfev, cold.nfev)


@pytest.mark.exhaustive
def test_a_scan_carries_a_result_and_its_derivative_ignores_the_start():
    def path(radii):
        def step(last, radius):
            found = nearest(last[0], radius, last[1])
            return (found.x, found.multipliers), found.x[0]

        zero, zeros = jnp.zeros(()), jnp.zeros(3)
        start = zeros + 1, jo.Multipliers(zero, {"disc": zero, "slack": zero}, zeros, zeros)
        return jax.lax.scan(step, start, radii)[1]

    close(jax.jacrev(path)(np.array([1, 1.1, 1.2])), 0.6 * np.eye(3), 1e-6)


@pytest.mark.parametrize(
    ("given", "solver", "words"),
    [
        ([1.0, 2.0], None, "earlier result's `multipliers`"),
        (jo.Multipliers(0.0, {"disk": 1.0}, None, None), None, "has the keys"),
        (jo.Multipliers(np.ones(2), None, None, None), None, r"multipliers\.eq` has shape"),
        (jo.Multipliers(0.0, -1.0, None, None), None, "cannot be negative"),
        (jo.Multipliers(1.0, 1.0, None, None), S.MMA(), "but `eq` is not"),
        (jo.Multipliers(1.0, 1.0, None, None), S.Penalty(), "cannot honour `multipliers`"),
        (jo.Multipliers(1.0, 1.0, None, None), S.Barrier(), "cannot honour `multipliers`"),
    ],
)
def test_misuse(given, solver, words):
    with pytest.raises((TypeError, ValueError), match=words):
        nearest(np.ones(3), 1.0, given, solver)
