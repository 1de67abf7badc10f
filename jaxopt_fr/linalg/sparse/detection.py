"""Find which entries of a derivative can be nonzero, at any point and for any data."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing.linear_part import linear_part
from .colouring import Colouring, least_products
from .extra import library

# Detection holds a Python set for each entry of each value, at some 100 bytes an element.
MOST_ENTRIES = 10_000_000
# Above this share of nonzero entries, or of products for each column, dense algebra is faster.
_MOST_DENSITY = 0.1
# The products are held at once: this many numbers take 800 MB.
_MOST_PRODUCT_ENTRIES = 100_000_000
# The columns that are tried first, and how many of them may be dense by chance.
_SAMPLES, _OUTLIERS = 48, 3


def detect(jaxpr: Any, known: Sequence[np.ndarray | None], symmetric: bool) -> Colouring | None:
    """The colouring of a jaxpr that is linear in its last input, or None if that is not sparse.

    `known` has the other inputs, or None for each that may change.
    """
    asdex, direction = library("asdex"), jaxpr.in_avals[-1]
    product, (m, n) = linear_part(jaxpr, known), (jaxpr.out_avals[0].size, direction.size)
    most = min(MOST_ENTRIES, _MOST_DENSITY * m * n + 4 * (m + n))

    def pattern(function: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
        shapes = (np.zeros(shape, direction.dtype) for shape in ((size,), ()))
        found = asdex.jacobian_sparsity(function, *shapes)
        return np.asarray(found.rows, np.int64), np.asarray(found.cols, np.int64)

    # A dense derivative would take quadratic time and memory to find, so a sample goes first.
    picks = np.sort(np.random.default_rng(0).permutation(n)[:_SAMPLES])
    gaps = np.diff(picks, prepend=-1) - 1

    def sampled(v: Array, anything: Array) -> Array:
        parts = [lax.pad(v[i : i + 1], anything, [(gap, 0, 0)]) for i, gap in enumerate(gaps)]
        return product(
            lax.pad(jnp.concatenate(parts), anything, [(0, n - 1 - picks[-1], 0)]), anything
        )

    columns = pattern(sampled, picks.size)[1]
    if np.sort(np.bincount(columns, minlength=picks.size))[:-_OUTLIERS].mean() * n > most:
        return None
    rows, columns = pattern(product, n)
    if symmetric:
        rows, columns = np.divmod(np.unique(np.r_[rows * n + columns, columns * n + rows]), n)
    if rows.size > most or not _is_worth(least_products(rows), m, n):
        return None
    colouring = Colouring.of(rows, columns, (m, n))
    return colouring if _is_worth(colouring.count + colouring.dense_rows.size, m, n) else None


def _is_worth(products: int, m: int, n: int) -> bool:
    return products <= 5 * _MOST_DENSITY * n and products * max(m, n) <= _MOST_PRODUCT_ENTRIES
