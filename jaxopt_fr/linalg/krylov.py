"""Matrix-free solvers: conjugate gradients and restarted GMRES."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..aliases import Scalar
from .basics import divide, dot, epsilon, norm

Operator = Callable[[Array], Array]


class Krylov(NamedTuple):
    """Where conjugate gradients stopped. `interior` is false if a boundary cut them short."""

    x: Array
    residual: Array
    direction: Array
    steps: Array
    interior: Array


def conjugate_gradient(
    operator: Operator,
    b: Array,
    rtol: Scalar,
    max_steps: int | Array,
    radius: Scalar | None = None,
) -> Krylov:
    """Solve A x = b for a symmetric A, from x = 0.

    With a radius this is Steihaug's method, which stops on the boundary. Without one it stops at
    the first direction of nonpositive curvature.
    """
    target = rtol * norm(b)

    def unfinished(k: Krylov) -> Array:
        return k.interior & (norm(k.residual) > target) & (k.steps < max_steps)

    def iterate(k: Krylov) -> Krylov:
        image = operator(k.direction)
        curvature, square = dot(k.direction, image), dot(k.residual, k.residual)
        interior = curvature > 0
        length = jnp.where(interior, divide(square, curvature), 0)
        if radius is not None:
            limit = _to_boundary(k.x, k.direction, radius)
            interior = interior & (length < limit)
            length = jnp.where(interior, length, limit)
        residual = k.residual - length * image
        direction = residual + dot(residual, residual) / square * k.direction
        return Krylov(k.x + length * k.direction, residual, direction, k.steps + 1, interior)

    start = Krylov(jnp.zeros_like(b), b, b, jnp.int32(0), jnp.array(True))
    return lax.while_loop(unfinished, iterate, start)


def _to_boundary(x: Array, direction: Array, radius: Scalar) -> Array:
    size = norm(direction)
    along = dot(x, direction) / size / radius
    room = jnp.maximum(1 - (norm(x) / radius) ** 2, 0)
    return radius / size * divide(room, along + jnp.sqrt(along**2 + room))


def matrix_free_solver(operator: Operator, *, symmetric: bool) -> Operator:
    """A differentiable solve with a linear operator, in memory linear in its size."""

    def solve(matvec: Operator, b: Array) -> Array:
        rtol = epsilon(b) ** 0.75
        if symmetric:
            return conjugate_gradient(matvec, b, rtol, min(10 * b.size, 20_000)).x
        size = norm(b)
        unit = divide(b, size)
        return size * jax.scipy.sparse.linalg.gmres(matvec, unit, tol=rtol, maxiter=500)[0]

    return lambda b: lax.custom_linear_solve(operator, b, solve, solve, symmetric=symmetric)


def least_squares_solver(function: Operator, at: Array) -> Callable[[Array, bool], Array]:
    """`solve(b, transpose)` for a function's Jacobian, which may be singular, from its products.

    The method is conjugate gradients on the normal equations. Where they do not converge, the
    answer is NaN.
    """

    def solve(b: Array, transpose: bool) -> Array:
        forward = jax.linearize(function, at)[1]

        def backward(v: Array) -> Array:
            return jax.linear_transpose(forward, at)(v)[0]

        first, second = (backward, forward) if transpose else (forward, backward)
        right, eps = second(b), epsilon(b)
        found = conjugate_gradient(
            lambda v: second(first(v)), right, eps**0.75, min(100 * b.size, 100_000)
        )
        return jnp.where(norm(found.residual) <= eps**0.625 * norm(right), found.x, jnp.nan)

    return solve
