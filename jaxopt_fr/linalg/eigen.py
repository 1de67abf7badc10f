"""Eigenvalues of symmetric matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .basics import SMALL, diagonal, divide, epsilon, largest, matmul, outer
from .dense import triangularise
from .matrices import entrywise, row_maxima

_JACOBI_LIMIT = 16
_MAX_SWEEPS = 30


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no set order, and eigenvectors as columns."""
    return jnp.linalg.eigh(matrix) if len(matrix) > _JACOBI_LIMIT else _jacobi(matrix)


def eigh_in_kernel(matrix: Array) -> tuple[Array, Array]:
    """`eigh` for a rare branch, which must not be what keeps a small solve out of a kernel."""
    return jnp.linalg.eigh(matrix) if len(matrix) > SMALL else _jacobi(matrix)


def _jacobi(matrix: Array) -> tuple[Array, Array]:
    n = matrix.shape[0]
    identity = jnp.eye(n, dtype=matrix.dtype)
    eps = epsilon(matrix)

    def coupled(carry: tuple[Array, Array, Array]) -> Array:
        a, _, rounds = carry
        size = jnp.sqrt(jnp.abs(diagonal(a)) + eps * largest(a))
        above = (jnp.abs(a) > eps * outer(size, size)) & (identity == 0)
        return jnp.any(above) & (rounds < _MAX_SWEEPS * n)

    start = ((matrix + matrix.T) / 2, identity, jnp.int32(0))
    rotated, vectors, _ = lax.while_loop(coupled, _rotate_pairs, start)
    return diagonal(rotated), vectors


def right_singular(matrix: Array) -> tuple[Array, Array]:
    """A tall matrix's singular values, in no set order, and its right vectors as columns.

    A small one gets one-sided Jacobi rotations, since the first call of LAPACK imports SciPy.
    """
    n, eps = matrix.shape[1], epsilon(matrix)
    if n > _JACOBI_LIMIT:
        _, values, rows = jnp.linalg.svd(matrix, full_matrices=False)
        return values, rows.T
    identity = jnp.eye(n, dtype=matrix.dtype)

    def with_gram(stacked: Array, rounds: Array) -> tuple[Array, Array, Array]:
        return matmul(stacked[:n].T, stacked[:n]), stacked, rounds

    def coupled(carry: tuple[Array, Array, Array]) -> Array:
        gram, _, rounds = carry
        size = jnp.sqrt(diagonal(gram) + eps**2 * largest(gram))
        above = (jnp.abs(gram) > n * eps * outer(size, size)) & (identity == 0)
        return jnp.any(above) & (rounds < _MAX_SWEEPS * n)

    upper = triangularise(matrix.T, jnp.zeros_like(matrix[:, 0]))[0]
    start = with_gram(jnp.concatenate([upper, identity]), jnp.int32(0))
    gram, stacked, _ = lax.while_loop(coupled, lambda c: with_gram(*_rotate_pairs(c)[1:]), start)
    return jnp.sqrt(diagonal(gram)), stacked[n:]


def _rotate_pairs(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """One round of Jacobi rotations on disjoint pairs; n rounds meet every pair."""
    a, vectors, rounds = carry
    index = jnp.arange(a.shape[0], dtype=jnp.int32)
    partner = lax.rem(rounds + a.shape[0] - index, jnp.int32(a.shape[0]))
    paired = (index[None, :] == partner[:, None]) & (index != partner)[:, None]

    def swap(x: Array, axis: int) -> Array:
        return jnp.take(x, partner, axis=axis, mode="clip")

    coupling = jnp.sum(jnp.where(paired, a, 0), axis=1)
    coupling = coupling + swap(coupling, 0)
    gap = diagonal(a) - swap(diagonal(a), 0)
    side = jnp.where(jnp.where(gap == 0, index < partner, gap > 0), coupling, -coupling)
    tangent = divide(side, jnp.abs(gap) + jnp.hypot(gap, coupling))
    cosine = 1 / jnp.sqrt(1 + tangent**2)
    sine = tangent * cosine
    a = cosine[:, None] * a + sine[:, None] * swap(a, 0)
    a = jnp.where(paired, 0, cosine[None, :] * a + sine[None, :] * swap(a, 1))
    return a, cosine[None, :] * vectors + sine[None, :] * swap(vectors, 1), rounds + 1


def map_eigenvalues(function: Callable[[Array], Array], matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return matmul(vectors * function(values)[None, :], vectors.T)


def stiffnesses(matrix: Array) -> Array:
    """The square root of each variable's curvature, or more where its couplings are stronger."""
    scale = jnp.sqrt(jnp.abs(diagonal(matrix)))
    # A zero diagonal beside a coupling (a saddle) takes its scale from that coupling.
    coupling = row_maxima(entrywise(jnp.multiply, abs(matrix), columns=divide(1.0, scale)))
    scale = jnp.maximum(scale, coupling)
    return jnp.where(scale > 0, scale, jnp.sqrt(row_maxima(abs(matrix))))


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to entries of at most one, whatever its units, and the scales used."""
    scale = stiffnesses(matrix)
    # A tiny diagonal inflates its neighbour's scale, and so could hide the saddle: even that out.
    inverse = divide(1.0, scale)
    scale = scale * jnp.sqrt(jnp.max(jnp.abs(matrix) * outer(inverse, inverse), axis=1))
    inverse = divide(1.0, scale)
    return matrix * inverse[:, None] * inverse[None, :], scale


@jax.custom_jvp
def positive_part(matrix: Array) -> Array:
    """The projection of a symmetric matrix on the semidefinite cone."""
    return map_eigenvalues(lambda values: jnp.maximum(values, 0), matrix)


@positive_part.defjvp
def _positive_part_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Löwner's formula, which holds at repeated eigenvalues too."""
    values, vectors = jnp.linalg.eigh(primals[0])
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values)
    weights = divide(kept[:, None] + kept[None, :], sizes[:, None] + sizes[None, :])
    seen = matmul(matmul(vectors.T, (tangents[0] + tangents[0].T) / 2), vectors)
    return positive_part(*primals), matmul(matmul(vectors, weights * seen), vectors.T)
