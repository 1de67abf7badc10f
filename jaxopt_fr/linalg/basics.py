"""Products, norms and indexing in the forms that compile best inside a loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..aliases import Scalar
from .linear_map import LinearMap
from .sparse.matrix import Sparse

# Up to this order a factorization in `lax` inside a kernel beats a LAPACK call outside one.
SMALL = 32


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Any) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def matmul(a: Any, b: Any) -> Array:
    """`a @ b` in full precision: accelerators would otherwise round float32 to fewer bits."""
    if isinstance(a, LinearMap):
        return a.times(b)
    if isinstance(b, LinearMap):
        return b.T.times(a)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Array:
    # Under `jax.export` the size may be a symbol.
    return jnp.sum(a * b) if isinstance(a.size, int) and a.size <= SMALL else matmul(a, b)


def norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def safe_norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with a derivative of zero at zero."""
    square = jnp.sum(x * x, axis, keepdims=axis is not None)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def size_of(x: Array) -> Array:
    """|x|, or zero where it is too small to set a scale, as the remains of an earlier solve are."""
    return jnp.where(jnp.abs(x) < epsilon(x) ** 1.5, 0, jnp.abs(x))


def largest(x: Array) -> Array:
    """The infinity norm, which is zero for an empty array and NaN if any entry is."""
    return jnp.max(jnp.abs(x), initial=0.0)


def all_finite(*arrays: Array) -> Array:
    finite = [jnp.all(jnp.isfinite(array)) for array in arrays]
    return jnp.all(jnp.stack(finite)) if len(finite) > 1 else finite[0]


def divide(a: Scalar, b: Array, otherwise: Scalar = 0.0) -> Array:
    """`a / b`, or `otherwise` where b is zero."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def take(x: Array, index: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def put(x: Array, index: Array | int, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)


def diagonal(matrix: Any) -> Array:
    """The diagonal, by slicing: `jnp.diagonal` branches on the platform."""
    if isinstance(matrix, Sparse):
        return matrix.diagonal()
    return matrix.reshape(-1)[:: matrix.shape[1] + 1][: matrix.shape[0]]


def diagonal_matrix(entries: Array) -> Array:
    return jnp.where(jnp.eye(entries.size, dtype=bool), entries[None, :], 0)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def restrict(matrix: Array, keep: Array, fill: Scalar = 0.0) -> Array:
    """Zero the rows and columns that are not kept, and put `fill` on their diagonal."""
    kept = jnp.where(keep[:, None] & keep[None, :], matrix, 0)
    return kept + diagonal_matrix(jnp.where(keep, 0, jnp.asarray(fill, matrix.dtype)))


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def only_if(condition: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """`change(value)` if the condition holds, or else the value, for a rare and costly branch.

    Under `vmap`, `lax.cond` runs both branches on every call. A loop of at most one turn is
    skipped unless some member of the batch needs it.
    """

    def turn(carry: tuple[Array, Any]) -> tuple[Any, Any]:
        # XLA lifts out of a loop whatever the turn does not affect, so tie the value to the flag.
        def tied(leaf: Array) -> Array:
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                return leaf
            return leaf + jnp.where(carry[0], -0.0, 0.0).astype(leaf.dtype)

        return False, change(jax.tree.map(tied, carry[1]))

    return lax.while_loop(lambda carry: carry[0], turn, (condition, value))[1]
