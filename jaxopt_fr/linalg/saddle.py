"""Saddle-point systems [M Aᵀ; A 0], by two Cholesky factorizations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .basics import diagonal, diagonal_matrix, epsilon, matmul, tiny
from .dense import cholesky, solve_cholesky, solve_rows


class Saddle(NamedTuple):
    """The factors of M + weight·AᵀA and of its Schur complement."""

    upper: Array
    schur: Array
    rows: Array
    weight: Array


def augmented(matrix: Array, rows: Array, weight: Array) -> Array:
    """M + weight·AᵀA. For a large weight, being definite means having the right inertia."""
    return matrix + weight * matmul(rows.T, rows)


def ridged(matrix: Array, floor: Array | float = 0.0) -> Array:
    """A semidefinite matrix, made definite by raising its diagonal just above rounding."""
    ridge = 8 * matrix.shape[0] ** 0.5 * epsilon(matrix) * diagonal(matrix)
    return matrix + diagonal_matrix(ridge + floor + tiny(matrix) ** 0.5)


def factor_saddle(upper: Array, rows: Array, weight: Array) -> Saddle:
    """Complete the factorization from the factor of `augmented`. The rows may be dependent."""
    if not len(rows):
        return Saddle(upper, upper[:0, :0], rows, weight)
    whitened = solve_rows(upper, rows)
    schur = matmul(whitened, whitened.T)
    floor = epsilon(upper) ** 0.8 * diagonal(schur) + jnp.where(diagonal(schur) == 0, 1 / weight, 0)
    return Saddle(upper, cholesky(ridged(schur, floor)), rows, weight)


def solve_saddle(system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
    """x and y with M x + Aᵀy = top and A x = bottom."""
    upper, schur, rows, weight = system
    x = solve_cholesky(upper, top + weight * matmul(bottom, rows))
    if not len(rows):
        return x, bottom
    y = solve_cholesky(schur, matmul(rows, x) - bottom)
    return x - solve_cholesky(upper, matmul(y, rows)), y
