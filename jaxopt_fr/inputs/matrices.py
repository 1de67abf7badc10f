"""Checks of the vectors and matrices that state a convex program."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..linalg.sparse import extra
from ..linalg.sparse.matrix import Sparse
from ..tracing.record import is_concrete
from .labels import Labels, aligned, labels_of
from .sparse import is_sparse_input, read_sparse, symmetric_part
from .trees import as_array, working_dtype

# A dense step at these sizes takes seconds, and its matrices take gigabytes.
_MAX_VARIABLES, _MAX_ROWS, _MAX_CONE = 2000, 10_000, 2000

NOT_SEMIDEFINITE = (
    "`P` must be positive semidefinite, but has {}. For a local minimum of a nonconvex program,"
    " call jo.minimize."
)


def read_dtype(*data: Any) -> np.dtype:
    typed = [value for value in data if hasattr(value, "dtype") and not callable(value)]
    return working_dtype([np.zeros(0, v.dtype) if is_sparse_input(v) else v for v in typed])


def variable_labels(cost: Any, matrices: Sequence[Any]) -> Labels | None:
    """The labels that set the order of the variables: the cost's, or else the first matrix's."""
    found = [labels for value in (cost, *matrices) if (labels := labels_of(value))]
    return found[0][-1:] if found else None


def read_array(value: Any, name: str, dtype: Any, labels: Labels | None = None) -> Any:
    """A dense array. A pandas object is put in the order of the `labels` of its axes."""
    if is_sparse_input(value):
        if len(value.shape) > 1 and min(value.shape) > 1:
            require_small(value.shape[-1], value.shape[0])
        value = value.toarray() if hasattr(value, "toarray") else value.todense()
    if labels is not None and len(labels_of(value) or ()) == len(labels):
        shape = [
            n if axis is None else len(axis) for axis, n in zip(labels, value.shape, strict=True)
        ]
        value = aligned(value, labels, shape, name, None)
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, but is complex.")
    return array if array.dtype == dtype and isinstance(array, np.ndarray) else array.astype(dtype)


def read_vector(value: Any, name: str, dtype: Any) -> Any:
    vector = read_array(value, name, dtype)
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"`{name}` must be a vector with an entry for each variable, but has shape"
            f" {vector.shape}. For a batch of programs, use jax.vmap."
        )
    return vector


def read_rows(
    pair: tuple[Any, Any], names: str, cost: Any, variables: Labels | None = None
) -> tuple[Any, Any]:
    """A dense or sparse matrix and its right-hand side, which are empty if both are None."""
    if all(part is None for part in pair):
        return np.zeros((0, cost.size), cost.dtype), np.zeros(0, cost.dtype)
    if any(part is None for part in pair):
        raise ValueError(f"`{names[0]}` and `{names[1]}` go together: give both or neither.")
    rows = (labels_of(pair[0]) or ())[:-1]
    if is_sparse_input(pair[0]):
        matrix = read_sparse(pair[0], names[0], cost.dtype)
    else:
        matrix = read_array(pair[0], names[0], cost.dtype, variables and rows + variables)
    side = read_array(pair[1], names[1], cost.dtype, rows or None)
    if len(matrix.shape) == 1 and side.size == 1:
        matrix = matrix[None, :]
    side = side[None] if side.ndim == 0 else side
    if side.ndim != 1 or matrix.shape != (side.size, cost.size):
        raise ValueError(
            f"`{names[0]}` has shape {matrix.shape} and `{names[1]}` has shape {side.shape}, but"
            f" with {cost.size} variables they must be (m, {cost.size}) and (m,)."
        )
    return matrix, side


def read_hessian(value: Any, cost: Any, variables: Labels | None) -> Any:
    """`P`, dense or sparse. A sparse one is made symmetric, and None is a sparse one of zeros."""
    shape = cost.size, cost.size
    if value is None:
        return Sparse(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, cost.dtype), shape)
    if not is_sparse_input(value):
        P = read_array(value, "P", cost.dtype, variables and variables * 2)
        _require_shape(P, shape)
        if is_concrete(P):
            _require_whole(np.triu(np.asarray(P), 1), np.tril(np.asarray(P), -1))
        return P
    P = read_sparse(value, "P", cost.dtype)
    _require_shape(P, shape)
    if is_concrete(P):
        _require_whole(P.values[P.rows < P.columns], P.values[P.rows > P.columns])
    return symmetric_part(P)


def read_hessians(value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """A dense stack. If it is not traced it is checked to be symmetric and convex."""
    P = read_array(value, "P", dtype)
    _require_shape(P, shape)
    if is_concrete(P):
        _require_whole(np.triu(np.asarray(P), 1), np.tril(np.asarray(P), -1))
    require_semidefinite(P)
    return P


def _require_shape(P: Any, shape: tuple[int, ...]) -> None:
    if P.shape != shape:
        raise ValueError(f"`P` has shape {P.shape}, but the other data call for {shape}.")


def _require_whole(above: Any, below: Any) -> None:
    if np.any(above) != np.any(below):
        raise ValueError("`P` is triangular: give the whole symmetric matrix.")


def require_semidefinite(P: Any) -> None:
    """Check a dense matrix or a stack, unless it is traced."""
    if is_concrete(P) and np.isfinite(matrices := np.asarray(P, float)).all():
        slack = float(jnp.finfo(P.dtype).eps) ** 0.5
        values = np.linalg.eigvalsh(matrices + np.swapaxes(matrices, -1, -2)) / 2
        if np.any(values[..., 0] < -slack * np.abs(values[..., -1])):
            raise ValueError(NOT_SEMIDEFINITE.format(f"the eigenvalue {values.min():.3g}"))


def is_small(variables: int, rows: int, cone: int = 0) -> bool:
    return variables <= _MAX_VARIABLES and rows <= _MAX_ROWS and cone <= _MAX_CONE


def require_small(variables: int, rows: int, cone: int = 0) -> None:
    sizes = (
        (variables, _MAX_VARIABLES, "variables"),
        (rows, _MAX_ROWS, "rows"),
        (cone, _MAX_CONE, "rows in one cone"),
    )
    for size, limit, what in sizes:
        if size > limit:
            install = "" if extra.is_installed() else f", after {extra.INSTALL}"
            raise ValueError(
                f"This program needs dense matrices, and their limit is {limit} {what}; it has"
                f" {size}. The default solver of solve_lp, solve_qp and solve_conic takes larger"
                f" ones as sparse matrices{install}. solve_conic also takes `A` as a function."
            )
