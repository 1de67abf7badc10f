"""The small kernels against NumPy, on both sides of the size where LAPACK takes over."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopt_fr.linalg import active_set, dense, eigen, polynomial, subproblem
from tests.problems import close

generators = st.integers(0, 2**31).map(np.random.default_rng)


@jax.jit
def factorizations(square, tall, b):
    gram = tall.T @ tall
    upper, projected = dense.triangularise(tall.T, tall @ b)
    solutions = (
        dense.solve_cholesky(dense.cholesky(gram), gram @ b),
        dense.solve_upper(upper, projected),
        dense.invert(square) @ (square @ b),
    )
    return solutions, dense.solve_rows(upper, tall @ upper), eigen.eigh(square + square.T)


@pytest.mark.parametrize("n", [3, 9, 40])
@given(rng=generators)
def test_factorizations(n, rng):
    square, tall, b = rng.normal(size=(n, n)), rng.normal(size=(3 * n, n)), rng.normal(size=n)
    solutions, rows, (values, vectors) = jax.device_get(factorizations(square, tall, b))
    close(solutions, [b] * 3, 1e-8)
    close(rows, tall, 1e-9)
    close(np.sort(values), np.linalg.eigvalsh(square + square.T), 1e-11)
    close((vectors * values) @ vectors.T, square + square.T, 1e-11)


@given(rng=generators, hard=st.booleans(), radius=st.floats(0.01, 100))
def test_the_trust_region_step_is_the_global_minimiser(rng, hard, radius):
    """Its certificate: (H + μI)s = −g with H + μI ⪰ 0, μ ≥ 0 and μ(‖s‖ − radius) = 0."""
    root, g = rng.normal(size=(5, 5)), rng.normal(size=5)
    hessian = root + root.T + rng.uniform(0, 6) * np.eye(5)
    values, vectors = np.linalg.eigh(hessian)
    g = g - hard * (g @ vectors[:, 0]) * vectors[:, 0]
    s = np.asarray(jax.jit(subproblem.more_sorensen)(hessian, g, np.float64(radius)))
    shift = -s @ (hessian @ s + g) / (s @ s)
    close(hessian @ s + shift * s, -g)
    close(shift * (np.linalg.norm(s) - radius), 0)
    assert shift >= max(0, -values[0]) - 1e-7 and np.linalg.norm(s) <= radius * (1 + 1e-9)


@given(rng=generators)
def test_the_elastic_projection_meets_its_optimality_conditions(rng):
    matrix, rhs, point = rng.normal(size=(12, 4)), rng.normal(size=12), 5 * rng.normal(size=4)
    matrix[1], rhs[1] = matrix[0], rhs[0]
    most = rng.uniform(0.1, 5, 12)
    least = np.where(np.arange(12) < 3, -most, 0)
    found = jax.device_get(
        jax.jit(active_set.nearest_point)(point, active_set.Rows(matrix, rhs, least, most, 0 * rhs))
    )
    assert found.solved
    close(found.x + found.multipliers @ matrix, point, 1e-10)
    close(found.multipliers, np.clip(found.multipliers + matrix @ found.x - rhs, least, most), 1e-9)


@given(rng=generators, leading=st.sampled_from([1.0, 1e-14, 0.0]))
def test_quartic_roots_even_with_a_vanishing_leading_term(rng, leading):
    coefficients = rng.normal(size=5) * [1, 1, 1, 1, leading]
    roots = np.roots(coefficients[::-1] if leading == 1 else coefficients[3::-1])
    expected = np.sort(roots[(roots.imag == 0) & (roots.real > 0) & (roots.real < 50)].real)
    found = np.asarray(jax.jit(polynomial.sign_changes)(coefficients[None], np.float64(50)))
    close(found[np.isfinite(found)], expected, 1e-8)
