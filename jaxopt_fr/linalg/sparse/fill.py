"""What the factorization of a pattern would cost, found without making it."""

import zlib
from typing import Any

import numpy as np

from .extra import library, native

# A factorization of this many multiplications takes seconds, and a solve takes tens of them.
MOST_WORK = 5e10
# LAPACK does about this many multiplications in the time that a sparse factorization takes for one.
DENSE_SPEED = 20.0
# The quick order may take this many times the work of a good one.
_ROUGHNESS = 50.0
_MOST_REMEMBERED = 64

_known: dict[tuple[float, ...], float] = {}


def work_of(rows: np.ndarray, columns: np.ndarray, order: int, limit: float = MOST_WORK) -> float:
    """The multiplications that a symmetric matrix with entries at these places takes.

    The figure is only good for a comparison with `limit`: any bound that settles that will do.
    """
    if order**3 / 3 <= limit:
        return order**3 / 3
    sums = (zlib.crc32(part.tobytes()) for part in (rows, columns))
    if (work := _known.get(key := (limit, order, rows.size, *sums))) is None:
        if len(_known) >= _MOST_REMEMBERED:
            _known.clear()
        work = _known[key] = _work(rows, columns, order, limit)
    return work


def _work(rows: np.ndarray, columns: np.ndarray, order: int, limit: float) -> float:
    sparse = library("scipy.sparse")
    graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), (order, order))
    graph = (graph + graph.T + sparse.identity(order)).tocsr()
    # As in AMD, dense rows go last: they would make the ordering take quadratic time.
    dense = np.diff(graph.indptr) > 10 * order**0.5
    rest = np.flatnonzero(~dense)
    thin = graph[rest][:, rest]
    if (bound := _banded_work(thin, int(dense.sum()))) <= limit:
        return bound

    def counted(ordering: str, most: float) -> float:
        sequence = np.r_[rest[_ordered(thin, ordering)], np.flatnonzero(dense)]
        ordered = graph[sequence][:, sequence]
        arrays = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)
        return native().count_work(*arrays, most)

    # Minimum degree is the better order, but takes as long to find as its fill is large.
    rough = counted("COLAMD", _ROUGHNESS * limit)
    return counted("MMD_AT_PLUS_A", limit) if limit < rough <= _ROUGHNESS * limit else rough


def _banded_work(graph: Any, dense: int) -> float:
    """The work within the envelope of Cuthill and McKee's order, which is quick to find."""
    if not (order := graph.shape[0]):
        return dense**3 / 3
    sequence = library("scipy.sparse.csgraph").reverse_cuthill_mckee(graph, symmetric_mode=True)
    ordered = graph[sequence][:, sequence]
    first = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
    heights = np.cumsum(np.bincount(first, minlength=order) - 1.0) + dense
    return float(heights @ heights) + dense**3 / 3


def _ordered(graph: Any, ordering: str) -> np.ndarray:
    """SuperLU's order, from an incomplete factorization that drops everything."""
    sparse, order = library("scipy.sparse"), graph.shape[0]
    if order == 0:
        return np.zeros(0, int)
    nearly_diagonal = (1e-30 * graph + sparse.identity(order)).tocsc()
    factors = library("scipy.sparse.linalg").spilu(
        nearly_diagonal, drop_tol=0.5, fill_factor=1, permc_spec=ordering, relax=1,
        panel_size=1, diag_pivot_thresh=0, options={"SymmetricMode": True},
    )  # fmt: skip
    return np.argsort(factors.perm_c)
