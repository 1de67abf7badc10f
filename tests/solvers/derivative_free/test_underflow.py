"""A positive function that rounds to zero has no minimum there, and a hinge has one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.simulators import solve_on_host

TAILS = [
    lambda x: jnp.exp(-x @ x),
    lambda x: jnp.exp(x).sum(),
    lambda x: 1e20 * jnp.exp(x.sum()),
    lambda x: jnp.sqrt(jnp.exp(x).sum()),
    lambda x: jnp.log(1 + jnp.exp(x.sum())),
    lambda x: (1 - jnp.tanh(x)).sum(),
]
FLOORS = [
    lambda x: (jnp.maximum(0, jnp.abs(x) - 1) ** 2).sum(),
    lambda x: (jnp.maximum(0, x) ** 2).sum(),
    lambda x: 1e-12 * jnp.maximum(0, x.sum() + 3),
    lambda x: jnp.maximum(0, jnp.floor(300 * x)).sum(),
    lambda x: (jnp.cosh(x) - 1).sum(),
]
OTHERS = [S.NEWUOA, S.MADS, S.CMAES, S.Kriging, S.TabuSearch, S.GradientSampling]
OTHERS += [S.SimulatedAnnealing, S.GeneticAlgorithm]


@functools.cache
def solving(kind):
    def solve(start, which):
        return jo.minimize(lambda x: jax.lax.switch(which, TAILS + FLOORS, x), start, solver=kind())

    return jax.jit(solve)


each_case = pytest.mark.parametrize(
    ("kind", "dtype"),
    [(S.NelderMead, float), pytest.param(S.NelderMead, np.float32, marks=pytest.mark.slow)]
    + [pytest.param(kind, float, marks=pytest.mark.exhaustive) for kind in OTHERS],
    ids=lambda value: value.__name__,
)


@each_case
def test_a_tail_that_rounds_to_zero_is_no_success(kind, dtype):
    # In float32, the rounding of tanh has small minima of its own.
    for which in range(len(TAILS) - (dtype is np.float32)):
        for start in ([2, 1.5], [3, 0.2], [-800, -900]):
            found = solving(kind)(np.array(start, dtype), which)
            assert not found.success, (which, start, found)


@each_case
def test_a_floor_of_zero_is_a_minimum(kind, dtype):
    for which in range(len(TAILS), len(TAILS + FLOORS)):
        found = solving(kind)(np.array([2, 1.5], dtype), which)
        # Gradients say nothing on a stair.
        if not (kind is S.GradientSampling and which == len(TAILS) + 3):
            assert found.success and found.fun < 1e-12, (which, found)


@pytest.mark.slow
def test_the_look_at_the_edge_keeps_the_bounds_and_the_limit():
    solver = S.NEWUOA(max_evaluations=50_000)

    def hinge(x):
        return np.sum(np.maximum(0, x - 1e8) ** 2)

    start, bounds = [1e8 + 2, 1e8 + 1], (1e8 - 5, 1e8 + 2)
    found, calls = solve_on_host(hinge, start, solver, bounds)
    assert found.success and len(calls) <= found.nfev
    assert np.all((calls >= bounds[0]) & (calls <= bounds[1]))
    limit = int(found.nfev) - 1
    cut, _ = solve_on_host(hinge, start, solver.replace(max_evaluations=limit), bounds)
    assert cut.status == jo.Status.MAX_ITER and cut.nfev == limit
    assert not solve_on_host(lambda x: np.exp(x.sum()), [1, 1], solver)[0].success
