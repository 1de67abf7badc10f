"""Chapter 9 of the thesis. Its examples 9.1 to 9.7 all use the function (9.38)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from benchmarks import qcqp
from jaxopt_fr.solvers.convex import subspaces, uvqcqp
from tests.problems import close

ROUND = np.diag([0, 2.0, 2])
EXAMPLE = subspaces.Quadratics(
    jnp.array([0 * ROUND, ROUND, ROUND]),
    jnp.array([[-0.5, -1, -1], [0, 0, 0], [0, 0, 2]]),
    jnp.array([0.0, -1, -3]),
)
BOX = jnp.array([0.0, -3, -2]), jnp.array([2.0, 3, 4])
START = jnp.array([0.0, 0, 1])


@jax.jit
def directions(x):
    return subspaces.directions(EXAMPLE, BOX, x, jnp.arange(3) == 0, jnp.zeros(2, bool), True)


def test_the_subspaces_and_their_directions():
    """Examples 9.1 and 9.3 to 9.5: two dependent edges, so the fast mode stays off."""
    found = directions(START)
    assert found.edges.tolist() == [True, True] and not found.fast
    close([found.along, found.across, found.release], [[0, 0.25, 0], [0, 0, 0], [0.5, 0, 0]])


@pytest.mark.parametrize(
    ("height", "edges", "violated"),
    [(0, [0, 0], [0, 0]), (-1, [1, 0], [0, 0]), (-2, [0, 0], [1, 0]), (2, [0, 0], [1, 1])],
)
def test_the_local_function(height, edges, violated):
    """Example 9.2: which terms are kept whole, and which are counted as violated."""
    found = directions(jnp.array([0.0, 0, height]))
    assert found.edges.tolist() == edges
    assert np.where(found.edges, 0, found.shares).tolist() == violated


@pytest.mark.slow
@pytest.mark.parametrize(("fast", "iterations"), [(True, 5), (False, 15)])
def test_the_iterates(fast, iterations):
    """Examples 9.6 and 9.7: the iterations to the optimum of the plane x₁ = 0."""

    def record(walk, _):
        walk = uvqcqp.advance(EXAMPLE, BOX, walk, fast)
        return walk, walk.x

    path = jax.lax.scan(record, uvqcqp.start(EXAMPLE, START, BOX), length=iterations)[1]
    close(path[:2], [[0, 0.25, 1], [0, 0.25, 15**0.5 / 4]])
    errors = np.abs(path - np.array([0, 0.5**0.5, 0.5**0.5])).max(axis=1)
    assert errors[-1] < 1e-4 < errors[-3]


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, 1.0])
def test_the_solution_and_its_derivative(penalty):
    def solution(square):
        found = jo.solve_qcqp(
            *EXAMPLE[:2], jnp.array([0, -square, -3]), bounds=BOX, x0=START, penalty=penalty
        )
        return found.x, found

    slope, found = jax.jacrev(solution, has_aux=True)(1.0)
    assert found.success
    close([found.x, slope], [[2, 0.5**0.5, 0.5**0.5], [0, 8**-0.5, 8**-0.5]])
    close(found.multipliers.ineq, [0.5**0.5, 0])


def test_infeasible_and_unbounded():
    assert jo.solve_qcqp(*EXAMPLE[:2], [0, 1, -3], bounds=BOX).status == jo.Status.INFEASIBLE
    assert jo.solve_qcqp(*EXAMPLE).status == jo.Status.UNBOUNDED


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_random_problems(count):
    success, gaps, effort = qcqp.compare(count)
    assert success.all() and gaps.max() < 1e-6
    assert np.mean(effort <= 1) >= 0.95
