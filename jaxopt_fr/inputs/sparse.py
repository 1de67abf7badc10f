"""Read SciPy's and JAX's sparse matrices, without making them dense."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..linalg.sparse.matrix import Sparse
from ..tracing.record import is_concrete


def is_sparse_input(value: Any) -> bool:
    return hasattr(value, "toarray") or hasattr(value, "todense")


def read_sparse(value: Any, name: str, dtype: Any) -> Sparse:
    """The matrix with one entry in each place. Explicit zeros stay, so new values compile alike."""
    if value.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, but is complex.")
    if len(value.shape) == 1:
        value = value.reshape((1, value.shape[0]))
    if len(value.shape) != 2:
        raise ValueError(
            f"`{name}` must be a matrix, but has shape {value.shape}. For a batch of programs, use"
            " jax.vmap."
        )
    found = _from_scipy(value) if hasattr(value, "tocsr") else _from_jax(value)
    return found.holding(found.values.astype(dtype, copy=False))


def _from_scipy(value: Any) -> Sparse:
    by_columns = value.format == "csc"
    packed = value if by_columns else value.tocsr()
    if not packed.has_canonical_format:
        packed = packed.copy()
        packed.sum_duplicates()
    lines = np.repeat(np.arange(packed.indptr.size - 1, dtype=np.int32), np.diff(packed.indptr))
    places = lines, packed.indices.astype(np.int32, copy=False)
    rows, columns = places[::-1] if by_columns else places
    return Sparse(rows, columns, packed.data, (int(value.shape[0]), int(value.shape[1])))


def _from_jax(value: Any) -> Sparse:
    from jax.experimental import sparse

    shape = int(value.shape[0]), int(value.shape[1])
    if isinstance(value, sparse.CSC):
        return _from_jax(value.T).T
    if isinstance(value, sparse.CSR):
        value = sparse.BCSR((value.data, value.indices, value.indptr), shape=shape)
    if isinstance(value, sparse.COO):
        value = sparse.BCOO((value.data, jnp.stack([value.row, value.col], 1)), shape=shape)
    value = value.to_bcoo() if isinstance(value, sparse.BCSR) else value
    if value.n_batch or value.n_dense:
        value = value.update_layout(n_batch=0, n_dense=0)
    known = is_concrete(value.indices)
    if not (known or value.unique_indices):
        value = value.sum_duplicates(nse=value.nse, remove_zeros=False)
    # JAX pads a matrix with entries beyond its shape.
    library: Any = np if known else jnp
    places, limits = library.asarray(value.indices).astype(np.int32), np.array([shape], np.int32)
    places = library.where(places < 0, places + limits, places)
    inside = library.all(places < limits, axis=1)
    values = np.asarray(value.data) if is_concrete(value.data) else value.data
    if known:
        return merged(Sparse(places[inside, 0], places[inside, 1], values[inside], shape))
    rows, columns = jnp.where(inside[:, None], places, 0).T
    return Sparse(rows, columns, jnp.where(inside, values, 0), shape)


def as_sparse(matrix: Any) -> Sparse:
    """A dense matrix without its zeros, or with all its entries if they are traced."""
    if isinstance(matrix, Sparse):
        return matrix
    if is_concrete(matrix):
        rows, columns = np.nonzero(matrix := np.asarray(matrix))
        values = matrix[rows, columns]
    else:
        (rows, columns), values = np.indices(matrix.shape).reshape(2, -1), matrix.reshape(-1)
    return Sparse(rows.astype(np.int32), columns.astype(np.int32), values, matrix.shape)


def merged(matrix: Sparse) -> Sparse:
    """The matrix with its entries in the order of the rows, and one in each place."""
    places = matrix.rows.astype(np.int64) * matrix.shape[1] + matrix.columns
    places, slots = np.unique(places, return_inverse=True)
    values: Any
    if is_concrete(matrix.values):
        values = np.bincount(slots, matrix.values, places.size).astype(matrix.dtype)
    else:
        values = jnp.zeros(places.size, matrix.dtype).at[slots].add(matrix.values)
    rows, columns = (part.astype(np.int32) for part in np.divmod(places, matrix.shape[1]))
    return Sparse(rows, columns, values, matrix.shape)


def symmetric_part(matrix: Sparse) -> Sparse:
    both = Sparse.of_blocks(matrix.shape, [(matrix / 2, 0, 0), (matrix.T / 2, 0, 0)])
    return merged(both) if is_concrete(both.rows) else both


def picked_rows(matrix: Sparse, picked: np.ndarray) -> Sparse:
    """These rows, in this order. The entries of the others stay, as zeros."""
    if np.array_equal(picked, np.arange(matrix.shape[0])):
        return matrix
    shape, places = (picked.size, matrix.shape[1]), np.full(matrix.shape[0], -1, np.int32)
    if picked.size == 0:
        return as_sparse(np.zeros(shape, matrix.dtype))
    places[picked] = np.arange(picked.size)
    library: Any = np if is_concrete(matrix.rows) else jnp
    rows = library.asarray(places)[matrix.rows]
    values = (np if is_concrete(matrix) else jnp).where(rows < 0, 0, matrix.values)
    return Sparse(library.maximum(rows, 0), matrix.columns, values, shape)
