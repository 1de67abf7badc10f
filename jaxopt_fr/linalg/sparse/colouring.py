"""A sparse matrix from a few of its products.

Columns that share no row have one colour, and come from one product with their sum (Curtis, Powell
and Reid, "On the estimation of sparse Jacobian matrices", 1974). A dense row would give each column
a colour of its own, so it comes from a product with the transpose instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing.record import Record, static
from .matrix import Sparse

# This many products are made side by side, which bounds the memory that they take.
_BATCH = 16


class Colouring(Record):
    """The places of a matrix's entries, and where each is among the products: its `sources`."""

    rows: Any
    columns: Any
    sources: Any
    colours: Any
    dense_rows: Any
    count: int = static()
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Colouring":
        (m, n), lengths = shape, np.bincount(rows, minlength=shape[0])
        dense = _dense_rows(lengths)[0]
        rank = np.full(m, -1)
        rank[dense] = np.arange(dense.size)
        thin = rank[rows] < 0
        colours = greedy_colours(rows[thin], columns[thin], shape)
        count = colours.max() + 1
        sources = np.where(thin, colours[columns] * m + rows, count * m + rank[rows] * n + columns)
        parts = (part.astype(np.int32) for part in (rows, columns, sources, colours, dense))
        return cls(*parts, int(count), shape)  # type: ignore[call-arg,arg-type]

    def blank(self, dtype: Any) -> Sparse:
        return Sparse(self.rows, self.columns, jnp.zeros(self.rows.size, dtype), self.shape)

    def matrix(
        self, forward: Callable[[Array], Array], backward: Callable[[Array], Array], dtype: Any
    ) -> Sparse:
        """The matrix that has these products, with itself and with its transpose."""
        if not self.rows.size:
            return self.blank(dtype)
        parts = [_products(forward, self.colours, jnp.arange(self.count, dtype=jnp.int32), dtype)]
        if self.dense_rows.size:
            every = jnp.arange(self.shape[0], dtype=jnp.int32)
            parts.append(_products(backward, every, self.dense_rows, dtype))
        values = jnp.concatenate(parts).at[self.sources].get(mode="promise_in_bounds")
        return Sparse(self.rows, self.columns, values, self.shape)


def _products(product: Callable[[Array], Array], labels: Any, picks: Any, dtype: Any) -> Array:
    def one(pick: Array) -> Array:
        return product((labels == pick).astype(dtype))

    few = picks.size <= _BATCH
    return (jax.vmap(one)(picks) if few else lax.map(one, picks, batch_size=_BATCH)).reshape(-1)


def greedy_colours(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Give each column the first colour that none of its rows has. A row's colours are its bits."""
    ends = np.cumsum(np.bincount(columns, minlength=shape[1]))[:-1]
    taken, colours = [0] * shape[0], []
    for part in np.split(rows[np.argsort(columns, kind="stable")], ends):
        own, used = part.tolist(), 0
        for row in own:
            used |= taken[row]
        first_free = ~used & (used + 1)
        for row in own:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours)


def _dense_rows(lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows to take apart, and the products that are needed at least.

    A transposed product counts twice, and the first more than that, since it is compiled too.
    """
    order = np.argsort(-lengths, kind="stable")
    taken = np.arange(lengths.size + 1)
    costs = 2 * taken + np.where(taken > 0, _BATCH // 2, 0) + np.r_[lengths[order], 0]
    return order[: np.argmin(costs)], int(costs.min())


def least_products(rows: np.ndarray) -> int:
    """A lower bound on the cost of a matrix with entries in these rows, without colouring it."""
    return _dense_rows(np.bincount(rows))[1]
