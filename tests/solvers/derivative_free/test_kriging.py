import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from benchmarks.derivative_free import branin, network
from jaxopt_fr import solvers as S
from tests.support.simulators import solve_on_host

BOX, LEAST = np.array([[-5.0, 0], [10, 15]]), 5 / (4 * np.pi)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("surrogate", "gap"), [(None, 0.01), (network, 0.5)])
def test_the_surface_alone_finds_the_minimum_of_branin(surrogate, gap):
    """Of 36 uniform points, one is within 1% on one key in 400, and within 50% on one in 8."""
    values = []
    for key in range(10):
        solver = S.Kriging(key, surrogate, max_evaluations=36)
        values.append(solve_on_host(branin, [0, 0], solver, BOX)[0].fun)
        found, _ = solve_on_host(branin, [0, 0], solver.replace(max_evaluations=200), BOX)
        assert found.success and abs(found.fun - LEAST) < 1e-9
    assert np.mean(np.array(values) <= (1 + gap) * LEAST) >= 0.7, values


@pytest.mark.exhaustive
def test_it_leaves_the_valley_of_the_start_and_avoids_failures():
    """The six-hump camel has two global minima, and one is hidden here."""

    def camel(x):
        a, b = x
        return (
            np.nan if b < -0.3 else (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**4 - b**2)
        )

    solvers = [S.Kriging(key, max_evaluations=200) for key in range(10)]
    runs = [solve_on_host(camel, [-1.7, 0.8], s, ([-3, -2], [3, 2]))[0] for s in solvers]
    assert sum(run.success and abs(run.fun + 1.0316285) < 1e-6 for run in runs) >= 8


def test_a_predictor_of_the_wrong_shape_is_named():
    solver = S.Kriging(surrogate=lambda points, values, known, key: lambda rows: rows)
    with pytest.raises(ValueError, match="predictor from `surrogate` must return"):
        jo.minimize(jnp.sum, np.ones(2), solver=solver)
