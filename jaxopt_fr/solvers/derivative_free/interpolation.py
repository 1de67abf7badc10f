"""Quadratics through scattered points, with the Hessian of least Frobenius norm (Powell 2004)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import diagonal, diagonal_matrix, divide, dot, epsilon, matmul, take
from ...linalg.dense import invert


class Interpolation(NamedTuple):
    """The inverse of the system for quadratics that vanish at the origin.

    Each point's equation is divided by its squared distance, so that near and far points can
    share the system. An unused point has no direction, and a distance of zero.
    """

    directions: Array
    distances: Array
    nearest: Array
    inverse: Array

    @classmethod
    def through(cls, offsets: Array, used: Array) -> "Interpolation":
        offsets = jnp.where(used[:, None], offsets, 0)
        distances = jnp.sqrt(jnp.sum(offsets**2, axis=1))
        directions = divide(offsets, distances[:, None])
        nearest = jnp.min(jnp.where(distances > 0, distances, jnp.inf))
        nearest = jnp.where(nearest < jnp.inf, nearest, 1)
        linear = directions * divide(nearest, distances)[:, None]
        # A ridge at the level of rounding keeps the system regular if the points degenerate.
        ridge = jnp.where(distances > 0, 4 * epsilon(offsets), 1).astype(offsets.dtype)
        quadratic = matmul(directions, directions.T) ** 2 / 2 + diagonal_matrix(ridge)
        extents = jnp.sum(linear**2, axis=0)
        corner = diagonal_matrix(jnp.where(extents > 0, -epsilon(offsets) * extents, -1))
        system = jnp.block([[quadratic, linear], [linear.T, corner]])
        return cls(directions, distances, nearest, invert(system))

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of the quadratic with these values at the points."""
        count = self.distances.size
        solution = matmul(self.inverse[:, :count], divide(values, self.distances**2))
        hessian = matmul(self.directions.T * solution[None, :count], self.directions)
        return self.nearest * solution[count:], hessian

    def bend(self, hessian: Array) -> Array:
        """½yᵀHy at each point y."""
        along = jnp.sum(matmul(self.directions, hessian) * self.directions, axis=1)
        return along * self.distances**2 / 2

    def exchanges(self, step: Array) -> tuple[Array, Array]:
        """By what the determinant is multiplied if `step` replaces each point, or joins them.

        These are Powell's σ, and his β as a share of its largest value.
        """
        count, square = self.distances.size, dot(step, step)
        column = jnp.concatenate([matmul(self.directions, step) ** 2 / 2, self.nearest * step])
        column = divide(column, square)
        solution = matmul(self.inverse, column)
        novelty = jnp.maximum(0.5 - dot(column, solution), 0)
        factors = jnp.abs(diagonal(self.inverse)[:count]) * novelty + solution[:count] ** 2
        return factors * divide(square, self.distances**2) ** 2, 2 * novelty

    def best_replacement(self, index: Array, radius: Array, box: tuple[Array, Array]) -> Array:
        """A step in the ball and the box at which this point's Lagrange function is large.

        As in BOBYQA, it is sought on the lines to the other points and along the gradient.
        """
        chosen = jnp.arange(self.distances.size) == index
        gradient, hessian = self.fit(jnp.where(chosen, self.distances**2, 0))
        steepest = divide(gradient, jnp.sqrt(dot(gradient, gradient)))
        axes = jnp.eye(gradient.size, dtype=gradient.dtype)
        lines = radius * jnp.concatenate([self.directions, steepest[None, :], axes])
        steps = jnp.clip(jnp.concatenate([lines, -lines]), box[0][None, :], box[1][None, :])
        sizes = jnp.sum((gradient[None, :] + matmul(steps, hessian) / 2) * steps, axis=1)
        return take(steps, jnp.argmax(jnp.abs(sizes)))
