"""The cones of `solve_conic`. Each has a `size`, a `dual()` and a `project(v)`."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .inputs.options import require_count
from .linalg.basics import divide, dot, matmul, outer, safe_norm
from .linalg.eigen import eigh, map_eigenvalues, positive_part
from .linalg.sparse.matrix import Sparse
from .tracing.record import Record, is_concrete, static

__all__ = ["PSD", "Free", "Nonnegative", "SecondOrder", "Zero", "lmi"]


class Cone(Record):
    """The base of the cones. The underscored methods are a symmetric cone's Jordan algebra."""

    n: int = static()

    polyhedral: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (self.polyhedral and isinstance(self.n, int) and self.n == 0):
            require_count(self, "n")

    @property
    def size(self) -> int:
        """The number of rows that it takes."""
        return self.n

    def dual(self) -> "Cone":
        """The cone of the vectors that make no obtuse angle with any in this one."""
        return self

    def project(self, v: Array) -> Array:
        """The nearest point of the cone."""
        return jnp.asarray(v)


class Zero(Cone):
    """`n` entries that must be zero: use it for equalities. Its dual is `Free`."""

    def dual(self) -> Cone:
        return Free(self.n)

    def project(self, v: Array) -> Array:
        return jnp.zeros_like(v)


class Free(Cone):
    """`n` entries that may be anything. It is the dual of `Zero`, for stating a dual program."""

    def dual(self) -> Cone:
        return Zero(self.n)


class Nonnegative(Cone):
    """`n` entries that must be at least zero: use it for linear inequalities."""

    def project(self, v: Array) -> Array:
        return jnp.maximum(v, 0)


class SecondOrder(Cone):
    """The Lorentz cone in `n` entries, whose first bounds the norm of the others."""

    polyhedral = False

    def project(self, v: Array) -> Array:
        v = jnp.asarray(v)
        head, length = v[0], safe_norm(v[1:])
        rim = (
            jnp.maximum(head + length, 0)
            / 2
            * jnp.concatenate([jnp.ones(1, length.dtype), divide(v[1:], length)])
        )
        return jnp.where(length <= head, v, rim)

    def _identity(self) -> np.ndarray:
        return np.eye(1, self.n)[0]

    def _product(self, u: Array, v: Array) -> Array:
        return jnp.concatenate([dot(u, v)[None], u[0] * v[1:] + v[0] * u[1:]])

    def _quotient(self, centre: Array, v: Array) -> Array:
        head = (centre[0] * v[0] - dot(centre[1:], v[1:])) / _root_determinant(centre) ** 2
        return jnp.concatenate([head[None], (v[1:] - head * centre[1:]) / centre[0]])

    _division = _quotient

    def _spectral(self, function: Callable[[Array], Array], v: Array) -> Array:
        """The vector whose eigenvalues are this function of those of v."""
        length = safe_norm(v[1:])
        high, low = function(v[0] + length), function(v[0] - length)
        return jnp.concatenate([(high + low)[None], (high - low) * divide(v[1:], length)]) / 2

    def _scaling(self, s: Array, z: Array) -> tuple[Any, Array]:
        """Nesterov and Todd's T, as a boost and a factor, and the centre T s = T⁻ᵀz."""
        size_s, size_z = _root_determinant(s), _root_determinant(z)
        u, v = s / size_s, z / size_z
        w = jnp.concatenate([u[:1] + v[:1], u[1:] - v[1:]]) / jnp.sqrt(2 + 2 * dot(u, v))
        scaling = w, jnp.sqrt(size_z / size_s)
        return scaling, self._apply(scaling, s[:, None], False, False)[:, 0]

    def _apply(self, scaling: Any, columns: Array, transpose: bool, inverse: bool) -> Array:
        w, factor = scaling
        if inverse:
            return _boost_back(jnp.concatenate([w[:1], -w[1:]]), columns) / factor
        return _boost_back(w, columns) * factor

    _extra_signs = (1.0, -1.0)

    def _compliance(self, scaling: Any) -> Sparse:
        """−(TᵀT)⁻¹ as a diagonal and two terms of rank one, each with an unknown of its own.

        The split keeps the matrix quasidefinite (Domahidi, Chu and Boyd, "ECOS: an SOCP solver for
        embedded systems", European Control Conference, 2013).
        """
        (w, factor), n = scaling, self.n
        square = dot(w, w)
        head = jnp.sqrt(square - 0.5 / square)
        added = jnp.concatenate([head[None], 2 * w[0] / head * w[1:]])
        removed = jnp.sqrt((4 * square + 2) / (2 * square**2 - 1)) * w[1:]
        first = -jnp.concatenate([0.5 / square[None], jnp.ones(n - 1, w.dtype)])
        values = [first / factor**2, jnp.array(self._extra_signs, w.dtype)]
        rows = np.r_[0 : n + 2, 0:n, 1:n]
        columns = np.r_[0 : n + 2, np.full(n, n), np.full(n - 1, n + 1)]
        return Sparse(
            rows,
            columns,
            jnp.concatenate([*values, added / factor, removed / factor]),
            (n + 2,) * 2,
        )

    def _fastest_fall(self, centre: Array, change: Array) -> Array:
        """One over the longest step from the centre that stays in the cone."""
        size = _root_determinant(centre)
        seen = _boost_back(centre / size, change[:, None])[:, 0] / size
        return safe_norm(seen[1:]) - seen[0]


def _root_determinant(v: Array) -> Array:
    length = safe_norm(v[1:])
    return jnp.sqrt((v[0] - length) * (v[0] + length))


def _boost_back(w: Array, columns: Array) -> Array:
    """The columns after the Lorentz map that takes w, of determinant one, to the identity."""
    axis = jnp.concatenate([1 + w[:1], -w[1:]])
    mirrored = jnp.concatenate([-columns[:1], columns[1:]])
    return outer(axis, matmul(axis, columns) / axis[0]) + mirrored


class PSD(Cone):
    """Symmetric positive semidefinite matrices of order `n`; `lmi` states a constraint with it.

    A matrix is packed as its upper triangle by columns, with off-diagonal entries times √2.
    """

    polyhedral = False

    @property
    def size(self) -> int:
        return self.n * (self.n + 1) // 2

    def pack(self, matrix: Any) -> Array:
        """The vector of a matrix's symmetric part. Leading axes are kept."""
        matrix, (columns, rows) = jnp.asarray(matrix) * 1.0, np.tril_indices(self.n)
        both = matrix[..., rows, columns] + matrix[..., columns, rows]
        return both * jnp.broadcast_to(
            np.where(rows == columns, 0.5, math.sqrt(0.5)).astype(both.dtype), both.shape
        )

    def unpack(self, v: Any) -> Array:
        """The matrix of a vector, such as the dual of an LMI. Leading axes are kept."""
        rows, columns = np.indices((self.n, self.n))
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        entries = (jnp.asarray(v) * 1.0)[..., high * (high + 1) // 2 + low]
        return entries * jnp.broadcast_to(
            np.where(rows == columns, 1, math.sqrt(0.5)).astype(entries.dtype), entries.shape
        )

    def project(self, v: Array) -> Array:
        return self.pack(positive_part(self.unpack(v)))

    def _identity(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.n)).astype(float)

    def _product(self, u: Array, v: Array) -> Array:
        return self.pack(matmul(self.unpack(u), self.unpack(v)))

    def _quotient(self, centre: Array, v: Array) -> Array:
        values = jnp.diagonal(self.unpack(centre))
        return self.pack(2 * self.unpack(v) / (values[:, None] + values[None, :]))

    def _division(self, u: Array, v: Array) -> Array:
        """`_quotient`, by a matrix that need not be diagonal."""
        values, vectors = eigh(self.unpack(u))
        seen = matmul(matmul(vectors.T, self.unpack(v)), vectors)
        solved = 2 * seen / (values[:, None] + values[None, :])
        return self.pack(matmul(matmul(vectors, solved), vectors.T))

    def _spectral(self, function: Callable[[Array], Array], v: Array) -> Array:
        return self.pack(map_eigenvalues(function, self.unpack(v)))

    def _scaling(self, s: Array, z: Array) -> tuple[Any, Array]:
        """T is the congruence by a matrix, which is kept with its inverse."""
        primal, dual = (jnp.linalg.cholesky(self.unpack(v)) for v in (s, z))
        left, values, right = jnp.linalg.svd(jnp.nan_to_num(matmul(dual.T, primal)))
        roots = jnp.sqrt(values)
        halves = matmul(left.T, dual.T) / roots[:, None], matmul(primal, right.T) / roots[None, :]
        return halves, self.pack(jnp.diag(values))

    def _apply(self, scaling: Any, columns: Array, transpose: bool, inverse: bool) -> Array:
        half = scaling[inverse].T if transpose else scaling[inverse]
        return self.pack(matmul(matmul(half[None], self.unpack(columns.T)), half.T[None])).T

    _extra_signs = ()

    def _compliance(self, scaling: Any) -> Sparse:
        square = matmul(scaling[1], scaling[1].T)
        block = self._apply((square,), jnp.eye(self.size, dtype=square.dtype), False, False)
        rows, columns = np.triu_indices(self.size)
        return Sparse(rows, columns, -block[rows, columns], (self.size, self.size))

    def _fastest_fall(self, centre: Array, change: Array) -> Array:
        roots = jnp.sqrt(jnp.diagonal(self.unpack(centre)))
        return -jnp.linalg.eigvalsh(self.unpack(change) / outer(roots, roots))[0]


def lmi(constant: Any, coefficients: Any) -> tuple[Array, Array, PSD]:
    """The A, b and cone of the linear matrix inequality F₀ + Σ xᵢ·Fᵢ ⪰ 0.

    Pass them on as `jo.solve_conic(c, *jo.cones.lmi(F0, F))`, or stack the rows of several.

    Args:
        constant: The symmetric matrix F₀.
        coefficients: The symmetric matrices Fᵢ, stacked along a first axis or in a list.
    """
    first, rest = jnp.asarray(constant), jnp.asarray(coefficients)
    if first.ndim != 2 or first.shape != first.T.shape or rest.shape[1:] != first.shape:
        raise ValueError(
            "`constant` must be a square matrix and `coefficients` a stack of"
            " such, one a variable,"
            f" but their shapes are {first.shape} and {rest.shape}."
        )
    for name, value in (("constant", constant), ("coefficients", coefficients)):
        if is_concrete(value) and not np.allclose(
            value, np.swapaxes(value, -1, -2), atol=1e-6 * np.max(np.abs(value))
        ):
            raise ValueError(
                f"`{name}` must be symmetric: pass (F + F.T) / 2 if that is what you mean."
            )
    cone = PSD(len(first))
    return -cone.pack(rest).T, cone.pack(first), cone
