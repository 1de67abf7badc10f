"""Convex programs on sparse matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse

import jaxopt_fr as jo
from jaxopt_fr.cones import PSD, Nonnegative, SecondOrder, Zero
from jaxopt_fr.driver.storage import stored
from jaxopt_fr.inputs.sparse import read_sparse
from jaxopt_fr.linalg.matrices import is_sparse
from tests.support.problems import close, slope_by_differences
from tests.support.random_programs import FLAVOURS, loosened, program, project

N = 36
CONES = {
    "polyhedral": [Zero(4), Nonnegative(70)],
    "curved": [Zero(2), SecondOrder(30), Nonnegative(20), PSD(4), SecondOrder(4), SecondOrder(4)],
}


def whole(matrix):
    """A sparse matrix that keeps its zeros, so that all of one shape compile alike."""
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return sp.csr_array((matrix.ravel(), (rows, columns)), matrix.shape)


@pytest.mark.parametrize("kind", ["polyhedral", pytest.param("curved", marks=pytest.mark.slow)])
def test_random_programs_with_known_outcomes(kind):
    rng, cones = np.random.default_rng(0), CONES[kind]

    def solve(P, c, A, b, _):
        return jo.solve_conic(c, whole(A), b, cones, P=whole(P))

    for flavour in FLAVOURS * 2:
        for quadratic in (False, True):
            found = solve(*(data := program(rng, N, cones, flavour, quadratic)))
            assert found.success, (flavour, found)
            close(found.fun / data[-1], 1, 1e-7)

            _, _, A, b, _ = data = program(rng, N, cones, flavour, quadratic, "infeasible")
            found = solve(*data)
            z = np.asarray(found.certificate.multipliers.ineq)
            assert found.status == jo.Status.INFEASIBLE, (flavour, found)
            close([b @ z, *(z @ A / (abs(z) @ abs(A)))], np.r_[-1, np.zeros(N)])
            close(project(cones, -z), 0)
        assert solve(*program(rng, N, cones, flavour, False, "unbounded")).status == (
            jo.Status.UNBOUNDED
        )
    P, *rest = program(rng, N, cones, quadratic=True)
    with pytest.raises(ValueError, match="positive semidefinite"):
        solve(P - np.eye(N), *rest)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", CONES)
def test_derivatives_in_every_matrix_under_jit_and_vmap(kind):
    rng, cones = np.random.default_rng(2), CONES[kind]
    P, c, A, b, _ = program(rng, N, cones, quadratic=True)
    b = loosened(rng, b, cones)
    change, matrix = rng.normal(size=A.size), sparse.BCOO.fromdense(A)

    def solution(t):
        moved = sparse.BCOO((matrix.data + t * change, matrix.indices), shape=A.shape)
        return jo.solve_conic(c + t, moved, b * (1 + t), cones, P=sp.csc_array(P)).x

    both = jax.jit(jax.vmap(lambda t: (solution(t), jax.jacrev(solution)(t))))
    # On a curved cone x has six digits, and the active set must not change within the step.
    step = 1e-3 if kind == "curved" else 1e-6
    points, slopes = both(jnp.array([-step, 0, step]))
    close(slopes[1], (points[2] - points[0]) / (2 * step), 2e-3)


@pytest.mark.exhaustive
def test_an_isotonic_regression_too_large_to_be_dense():
    from scipy.optimize import isotonic_regression

    n = 50_000
    y = np.linspace(-1, 2, n) + np.random.default_rng(0).normal(size=n) / 1000
    steps = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)

    def cost(shift):
        rows = {"G": steps, "h": np.zeros(n - 1), "bounds": (0, None)}
        found = jo.solve_qp(sp.eye_array(n), -y - shift, **rows)
        return found.x.mean(), found

    def truth(shift):
        return np.maximum(isotonic_regression(y + shift).x, 0)

    slope, found = jax.grad(cost, has_aux=True)(0.0)
    assert found.success
    close(found.x, truth(0), 1e-5)
    close(slope, slope_by_differences(truth, 0.0, step=1e-9).mean(), 1e-3)


def test_the_storage_follows_the_size_and_the_fill():
    def is_kept_sparse(A, given=True):
        P = read_sparse(sp.csr_array((A.shape[1],) * 2), "P", float)
        return is_sparse(stored(P, [read_sparse(A, "A", float) if given else A], given, True)[0])

    assert is_kept_sparse(sp.eye_array(100)) and not is_kept_sparse(sp.eye_array(10))
    assert is_kept_sparse(np.eye(300), False) and not is_kept_sparse(np.ones((300, 300)), False)


@pytest.mark.exhaustive
def test_what_fills_in_too_much_is_refused_with_the_limit():
    n, rng = 40_000, np.random.default_rng(0)
    A = sp.coo_array((np.ones(12 * n), tuple(rng.integers(n, size=(2, 12 * n)))), (n, n))
    with pytest.raises(ValueError, match="limit of 5e.10 multiplications"):
        jo.solve_lp(np.ones(n), G=A, h=np.ones(n))
