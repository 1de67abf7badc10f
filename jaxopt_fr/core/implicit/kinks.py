"""The pieces that meet at a kink, completed to show every direction in which f is sharp.

A solver stops as soon as a mix of gradients vanishes. At the tip of |x₀| + |x₁| two opposite ones
do that, and they make the point look like part of a flat valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linalg.basics import (
    diagonal_matrix,
    divide,
    epsilon,
    matmul,
    norm,
    outer,
    put,
    select,
    take,
)
from ..problem import Problem

# Probes go this many times further than the known pieces, and then as much further again.
_REACH = 4.0
# From the far probe to the near one, a smooth slope falls by `_REACH`. A kink's keeps this share.
_KEPT = 0.6
# A part of a gradient below this share of it may be the curvature between two points of one piece.
_DISTINCT = 1e-3


class Pieces(NamedTuple):
    """The smooth pieces that meet at a kink: an offset into each, and its weight."""

    offsets: Array
    weights: Array


def completed(problem: Problem, x: Array, free: Array, pieces: Pieces) -> Pieces:
    """The pieces, with one more of almost no weight for each sharp direction that they miss."""
    x, pieces = lax.stop_gradient((x, pieces))
    used, small = pieces.weights > 0, epsilon(x) ** 0.5
    units = jnp.max(jnp.where(used[:, None], jnp.abs(pieces.offsets), 0), axis=0)
    units = jnp.maximum(units, small * jnp.abs(x))
    units = _REACH * jnp.where(units > 0, units, small)

    def gradients(offsets: Array) -> Array:
        found = jax.vmap(lambda v: problem.differentiate(problem.value, problem.clip(x + v))[1])
        return lax.stop_gradient(found(offsets)) * jnp.where(free, units, 0)[None, :]

    known = gradients(pieces.offsets)
    first = take(known, jnp.argmax(pieces.weights))

    def without(level: Array, gradient: Array) -> Array:
        """`level` projects on the directions along all the kinks so far."""
        across = matmul(level, gradient - first)
        new = norm(across) > _DISTINCT * norm(gradient - first)
        return jnp.where(new, level - outer(across, divide(across, norm(across) ** 2)), level)

    def probe(k: Array, carry: tuple[Array, Pieces]) -> tuple[Array, Pieces]:
        level, (offsets, weights) = carry
        irregular = jnp.cos(
            (k + 1).astype(x.dtype) * jnp.arange(1, x.size + 1, dtype=x.dtype) ** 1.5
        )
        direction = matmul(level, irregular)
        moves = outer(jnp.asarray(np.array([1, -1, _REACH, -_REACH]), x.dtype), direction)
        found = gradients(moves * units[None, :])
        near, far = jnp.split(jnp.sum(found * moves, axis=1), 2)
        least = _DISTINCT * norm(found[0]) * jnp.maximum(norm(direction), _DISTINCT)
        sharp = jnp.all((near > least) & (_REACH * near > _KEPT * far))
        slot, offset = jnp.argmin(weights), problem.clip(x + direction * units) - x
        more = Pieces(put(offsets, slot, offset), put(weights, slot, jnp.asarray(small, x.dtype)))
        return lax.stop_gradient(select(sharp, (without(level, found[0]), more), carry))

    level = lax.fori_loop(
        0,
        used.size,
        lambda j, level: jnp.where(take(used, j), without(level, take(known, j)), level),
        diagonal_matrix(free.astype(x.dtype)),
    )
    return lax.fori_loop(0, x.size, probe, (level, pieces))[1]
