"""A sparse matrix as a pytree."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...tracing.record import static
from ..linear_map import LinearMap


class Sparse(LinearMap):
    """Entries with their rows and columns, in any order. Entries in one place add up.

    The places are data like the values, so they can be traced, and are never compiled in.
    """

    rows: Any
    columns: Any
    values: Any
    shape: tuple[int, int] = static()

    @classmethod
    def of_diagonal(cls, entries: Array) -> "Sparse":
        places = jnp.arange(entries.size, dtype=jnp.int32)
        return cls(places, places, entries, (entries.size, entries.size))

    @classmethod
    def of_dense(cls, matrix: Array) -> "Sparse":
        """The matrix with all its entries kept, zero or not."""
        rows, columns = jnp.indices(matrix.shape, jnp.int32).reshape(2, matrix.size)
        return cls(rows, columns, matrix.reshape(-1), (matrix.shape[0], matrix.shape[1]))

    @classmethod
    def of_blocks(
        cls, shape: tuple[int, int], blocks: Sequence[tuple["Sparse", int, int]]
    ) -> "Sparse":
        """The sum of these matrices, each with its first entry at the given row and column."""
        parts = [(m.rows + down, m.columns + across, m.values) for m, down, across in blocks]
        known = all(isinstance(leaf, np.ndarray) for part in parts for leaf in part[:2])
        rows, columns, values = zip(*parts, strict=True)
        join: Any = np.concatenate if known else jnp.concatenate
        on_host = all(isinstance(part, np.ndarray) for part in values)
        entries = np.concatenate(values) if on_host else jnp.concatenate(values)
        return cls(join(rows), join(columns), entries, shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values, self.shape[::-1])

    def holding(self, values: Array) -> "Sparse":
        """A matrix with other values in the same places."""
        return Sparse(self.rows, self.columns, values, self.shape)

    def __abs__(self) -> "Sparse":
        return self.holding(jnp.abs(self.values))

    def __truediv__(self, number: Array | float) -> "Sparse":
        return self.holding(self.values / number)

    def by_row(self, vector: Array) -> Array:
        """For each entry, what the vector holds for its row."""
        if 0 in self.shape:
            return jnp.zeros(0, vector.dtype)
        return jnp.asarray(vector).at[self.rows].get(**_TRUSTED)

    def by_column(self, vector: Array) -> Array:
        return self.T.by_row(vector)

    def row_sums(self) -> Array:
        return jnp.zeros(self.shape[0], self.dtype).at[self.rows].add(self.values, **_TRUSTED)

    def row_maxima(self) -> Array:
        """Each row's largest entry, or zero if that is more."""
        return jnp.zeros(self.shape[0], self.dtype).at[self.rows].max(self.values, **_TRUSTED)

    def times(self, x: Array) -> Array:
        return self.holding(self.values * self.by_column(x)).row_sums()

    def diagonal(self) -> Array:
        return self.holding(jnp.where(self.rows == self.columns, self.values, 0)).row_sums()

    def to_dense(self) -> Array:
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)


_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
