"""Ordinary kriging: a Gaussian process with an unknown mean, fitted by maximum likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linalg.basics import diagonal, diagonal_matrix, dot, epsilon, matmul, restrict, select, take
from ...linalg.dense import cholesky, solve_rows

# The common length scales that are tried first, as shares of the unit cube's edge.
_COMMON_LENGTHS = 0.06, 0.12, 0.25, 0.5, 1.0, 2.0
# Each variable's length is then multiplied and divided by these in turn.
_LENGTH_FACTORS = 2.5, 1.6, 1.25
# A few points cannot fix many lengths, so their logarithms have a wide normal prior.
_USUAL_LENGTH, _PRIOR_WIDTH = 0.5, 1.5


class _Process(NamedTuple):
    """`ones` and `residuals` are whitened by the correlations' Cholesky factor, `root`."""

    cost: Array
    log_lengths: Array
    root: Array
    ones: Array
    residuals: Array
    mean: Array
    variance: Array


def _correlations(first: Array, second: Array, log_lengths: Array) -> Array:
    """Matérn's, of order 5/2. The Gaussian one is singular once points gather at a minimum."""
    gaps = (first[:, None, :] - second[None, :, :]) * jnp.exp(-log_lengths)[None, None, :]
    distances = jnp.sqrt(5 * jnp.sum(gaps**2, axis=2))
    return (1 + distances + distances**2 / 3) * jnp.exp(-distances)


def _condition(points: Array, values: Array, known: Array, log_lengths: Array) -> _Process:
    """The best mean and variance for these lengths, with minus the log of their posterior."""
    nugget = diagonal_matrix(jnp.full_like(values, epsilon(values) ** 0.6))
    root = cholesky(restrict(_correlations(points, points, log_lengths) + nugget, known, 1.0))
    columns = jnp.where(known[None, :], jnp.stack([jnp.ones_like(values), values]), 0)
    ones, whitened = solve_rows(root, columns)
    mean, count = dot(ones, whitened) / dot(ones, ones), jnp.sum(known).astype(values.dtype)
    residuals = whitened - mean * ones
    variance = dot(residuals, residuals) / count + epsilon(values)
    prior = jnp.sum((log_lengths - math.log(_USUAL_LENGTH)) ** 2) / (2 * _PRIOR_WIDTH**2)
    cost = count * jnp.log(variance) / 2 + jnp.sum(jnp.log(diagonal(root))) + prior
    return _Process(cost, log_lengths, root, ones, residuals, mean, variance)


def fit_kriging(
    points: Array, values: Array, known: Array, key: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """A function from rows of points to the predictions there, and their standard errors."""
    (size, n), dtype = points.shape, points.dtype
    common = np.log(_COMMON_LENGTHS)[:, None] * np.ones(n)
    changes = [side * math.log(f) * np.eye(n) for f in _LENGTH_FACTORS for side in (1, -1)]
    trials = jnp.asarray(np.concatenate([common, *changes]), dtype)

    def attempt(k: Array, best: _Process) -> _Process:
        log_lengths = take(trials, k) + jnp.where(k < len(common), 0, best.log_lengths)
        found = _condition(points, values, known, log_lengths)
        return select(found.cost < best.cost, found, best)

    zero, zeros = jnp.zeros((), dtype), jnp.zeros_like(values)
    blank = _Process(
        zero + jnp.inf, trials[0], jnp.eye(size, dtype=dtype), zeros, zeros, zero, zero
    )
    best = lax.fori_loop(0, len(trials), attempt, blank)

    def predict(rows: Array) -> tuple[Array, Array]:
        near = jnp.where(known[None, :], _correlations(rows, points, best.log_lengths), 0)
        near = solve_rows(best.root, near)
        of_mean = (1 - matmul(near, best.ones)) ** 2 / dot(best.ones, best.ones)
        unexplained = jnp.maximum(1 - jnp.sum(near**2, axis=1) + of_mean, 0)
        return best.mean + matmul(near, best.residuals), jnp.sqrt(best.variance * unexplained)

    return predict
