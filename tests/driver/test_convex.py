import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from jaxopt_fr.cones import PSD, SecondOrder
from tests.support.problems import close


@pytest.mark.exhaustive
def test_bounds_their_duals_and_their_derivatives():
    def solution(upper):
        found = jo.solve_qp(
            np.eye(3), [-2, 1, -0.5], bounds=([0, 0, None], jnp.array([upper, jnp.inf, 9]))
        )
        return found.x, found

    slope, found = jax.jacrev(solution, has_aux=True)(1.0)
    close(
        [found.x, found.multipliers.lower, found.multipliers.upper, slope],
        [[1, 0, 0.5], [0, 1, 0], [1, 0, 0], [1, 0, 0]],
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jo.solve_lp(np.ones(3000), bounds=(0, 1), solver=S.Simplex()),
            "limit is 2000 variables",
        ),
        (lambda: jo.solve_lp([1, 2], G=np.eye(2)), "`G` and `h` go together"),
        (lambda: jo.solve_lp([1, 2], A=np.eye(3), b=np.ones(3)), r"`A` has shape \(3, 3\)"),
        (lambda: jo.solve_qp(-np.eye(2), [1, 2]), "positive semidefinite"),
        (lambda: jo.solve_qp([[2, 1], [0, 2]], [1, 2]), "whole symmetric"),
        (lambda: jo.solve_qp(np.eye(2), [1, 2], solver=S.Simplex()), "ActiveSet"),
        (lambda: jo.solve_conic([1], np.ones((4, 1)), np.ones(4), [PSD(2)]), "take 3 rows"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_options_of_an_interior_point():
    def solve(solver=None, **options):
        G, h = [[2, 1], [1, 2], [0, 1]], [800, 700, 300]
        return jo.solve_lp([-4, -5], G=G, h=h, bounds=(0, None), solver=solver, **options)

    usual, cautious = solve(S.InteriorPoint()), solve(S.InteriorPoint(initial_barrier=1e8))
    close([usual.x, cautious.x], [[300, 200]] * 2)
    assert solve().nit == usual.nit != cautious.nit
    assert solve(S.InteriorPoint(jo.curvature.BFGS())).nit == usual.nit


@pytest.mark.slow
def test_tol_and_max_iter():
    def solve(tol, max_iter):
        A, b = [[0, 0], [-1, 0], [0, -1]], [1, 0, 0]
        return jo.solve_conic([3, 4], A, b, SecondOrder(3), tol=tol, max_iter=max_iter)

    fine, rough, short = solve(1e-10, 50), solve(1e-3, 50), solve(1e-10, 2)
    assert fine.success and rough.success and rough.nit < fine.nit
    assert short.status == jo.Status.MAX_ITER and short.nit == 2


ROWS = np.r_[np.zeros((1, 2)), np.eye(2)], np.array([1.0, 0, 0])
PROGRAMS = {
    "lp": lambda q: jo.solve_lp(q, A=ROWS[0][1], b=0.5, bounds=(0, 1)),
    "simplex": lambda q: jo.solve_lp(q, bounds=(0, 1), solver=S.Simplex()),
    "qp": lambda q: jo.solve_qp(np.eye(2), q, bounds=(0, 1), max_iter=9, tol=1e-6),
    "socp": lambda q: jo.solve_conic(q, *ROWS, SecondOrder(3)),
    "sdp": lambda q: jo.solve_conic(q, *ROWS, PSD(2)),
    "qcqp": lambda q: jo.solve_qcqp([np.eye(2)] * 2, jnp.stack([q, q]), [0, -1], bounds=(0, 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROGRAMS)
def test_strict_promotion(kind):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope = jax.eval_shape(jax.jacrev(lambda q: PROGRAMS[kind](q).x), np.ones(2))
    assert slope.shape == (2, 2) and slope.dtype == np.float64
