"""Find which entries of a derivative can be nonzero, at any point and for any data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...tracing.dependence import TooDenseError
from ...tracing.linear_part import pattern_of
from .colouring import Colouring, least_products

# A solve holds some ten arrays with a number and two indices for each entry: 1.6 GB at this size.
MOST_ENTRIES = 10_000_000
# Above this share of nonzero entries, or of products for each column, dense algebra is faster.
_MOST_DENSITY = 0.1
# The products are held at once: this many numbers take 800 MB.
_MOST_PRODUCT_ENTRIES = 100_000_000


def detect(jaxpr: Any, known: Sequence[np.ndarray | None], symmetric: bool) -> Colouring | None:
    """The colouring of a jaxpr that is linear in its last input, or None if that is not sparse.

    `known` has the other inputs, or None for each that may change.
    """
    m, n = jaxpr.out_avals[0].size, jaxpr.in_avals[-1].size
    most = min(MOST_ENTRIES, _MOST_DENSITY * m * n + 4 * (m + n))
    try:
        rows, columns = pattern_of(jaxpr, known)
    except TooDenseError:
        return None
    if symmetric and rows.size <= most:
        rows, columns = np.divmod(np.unique(np.r_[rows * n + columns, columns * n + rows]), n)
    if rows.size > most or not _is_worth(least_products(rows), m, n):
        return None
    colouring = Colouring.of(rows, columns, (m, n))
    return colouring if _is_worth(colouring.count + colouring.dense_rows.size, m, n) else None


def _is_worth(products: int, m: int, n: int) -> bool:
    return products <= 5 * _MOST_DENSITY * n and products * max(m, n) <= _MOST_PRODUCT_ENTRIES
