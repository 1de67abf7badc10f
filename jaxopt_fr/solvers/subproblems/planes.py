"""The maximum of planes, by which bundle and sampling methods model a function with kinks."""

import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.convergence.lengths import default_tolerance
from ...core.implicit.kinks import Pieces
from ...linalg.basics import divide, largest, matmul
from .quadratic_program import Rows, nearest_point, with_box


def minimise_planes(
    slopes: Array, filled: Array, errors: Array, length: Scalar, box: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The step that minimises the planes' maximum plus ‖step‖²/(2·length), and their weights.

    Each plane passes `errors` below zero at no step. The height of the maximum is one more
    variable. A small quadratic in it makes the program strictly convex, and only has the effect of
    a slightly different length.
    """
    dtype, squares = slopes.dtype, jnp.sum(slopes**2, axis=1)
    height = jnp.min(jnp.where(filled, errors + length * squares, jnp.inf))
    height = jnp.where(height > 0, height, 1)
    unit = jnp.sqrt(length * height)
    matrix = jnp.concatenate(
        [slopes * unit / height, jnp.full((filled.size, 1), -2, dtype)], axis=1
    )
    rows = Rows(
        matrix, errors / height, 0 * errors, jnp.where(filled, jnp.inf, 0 * errors), 0 * errors
    )
    if box is not None:
        rows = with_box(rows, _ending(box[0] / unit, -jnp.inf), _ending(box[1] / unit, jnp.inf))
    found = nearest_point(_ending(jnp.zeros(slopes.shape[1], dtype), -2), rows)
    weights, step = found.multipliers[: filled.size], found.x[:-1] * unit
    if box is not None:
        top, bottom = found.multipliers[filled.size :].reshape(2, -1)[:, :-1] > 0
        step = jnp.where(top, box[1], jnp.where(bottom, box[0], step))
    return step, divide(weights, jnp.sum(weights))


def _ending(vector: Array, last: float) -> Array:
    return jnp.concatenate([vector, jnp.full(1, last, vector.dtype)])


def distinct_pieces(
    offsets: Array, slopes: Array, weights: Array, ages: Array, least_slope: Scalar
) -> Pieces:
    """The newest plane of each smooth piece at the solution, with the weights of those like it."""
    used = weights > 1e-6
    gaps = jnp.max(jnp.abs(slopes[:, None, :] - slopes[None, :, :]), axis=2)
    steepest = jnp.maximum(largest(jnp.where(used[:, None], slopes, 0)), least_slope)
    alike = gaps <= default_tolerance(gaps) ** 0.375 * steepest
    newest = jnp.argmax(jnp.where(alike & used[None, :], ages[None, :], -1), axis=1)
    merged = matmul(
        jnp.where(used, weights, 0),
        (newest[:, None] == jnp.arange(ages.size)[None, :]).astype(gaps.dtype),
    )
    return Pieces(jnp.where(merged[:, None] > 0, offsets, 0), merged)
