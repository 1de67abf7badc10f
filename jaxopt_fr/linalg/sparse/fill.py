"""What the factorization of a pattern would cost, found without making it."""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .extra import library

# QDLDL does about 1e9 multiplications a second, and a solve takes tens of factorizations.
MOST_WORK = 5e10
# Up to this order even a full matrix is within that.
_ALWAYS_FITS = int((3 * MOST_WORK) ** (1 / 3))
_MOST_REMEMBERED = 64


class Fill(NamedTuple):
    """A bound or an estimate of the multiplications in one factorization."""

    work: float

    @property
    def fits(self) -> bool:
        return self.work <= MOST_WORK

    def require_fit(self) -> None:
        if not self.fits:
            raise ValueError(
                "This problem is too large to be dense, and fills in too much to be sparse: one"
                f" factorization would take more than the limit of {MOST_WORK:.0e} multiplications."
                " Give solve_conic its `A` as a function, or give minimize"
                " solver=jo.solvers.AugmentedLagrangian(inner=jo.solvers.LBFGS()); both need only"
                " products."
            )


_known: dict[tuple[int, ...], Fill] = {}


def fill_of(rows: np.ndarray, columns: np.ndarray, order: int, *, exact: bool = False) -> Fill:
    """For a symmetric matrix with entries at these places, in a minimum-degree order.

    Unless `exact`, a small matrix is taken to be full.
    """
    if order <= _ALWAYS_FITS and not exact:
        return Fill(order**3 / 3)
    key = order, rows.size, *(zlib.crc32(part.tobytes()) for part in (rows, columns))
    if (fill := _known.get(key)) is None:
        if len(_known) >= _MOST_REMEMBERED:
            _known.clear()
        fill = _known[key] = Fill(_work(rows, columns, order))
    return fill


def _work(rows: np.ndarray, columns: np.ndarray, order: int) -> float:
    sparse = library("scipy.sparse")
    graph = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), (order, order))
    graph = (graph + graph.T).tocsr()
    # As in AMD, dense rows go last: they would make the ordering take quadratic time.
    dense = np.diff(graph.indptr) > 10 * order**0.5
    rest = np.flatnonzero(~dense)
    sequence = np.r_[rest[_minimum_degree(graph[rest][:, rest])], np.flatnonzero(dense)]
    ordered = graph[sequence][:, sequence]
    return _compiled_count()(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64))


def _minimum_degree(graph: np.ndarray) -> np.ndarray:
    """SuperLU's order, from an incomplete factorization that drops everything."""
    sparse, order = library("scipy.sparse"), graph.shape[0]
    if order == 0:
        return np.zeros(0, int)
    nearly_diagonal = (1e-30 * graph + sparse.identity(order)).tocsc()
    factors = library("scipy.sparse.linalg").spilu(
        nearly_diagonal, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", relax=1,
        panel_size=1, diag_pivot_thresh=0, options={"SymmetricMode": True},
    )  # fmt: skip
    return np.argsort(factors.perm_c)


@functools.cache
def _compiled_count() -> Callable[[np.ndarray, np.ndarray], float]:
    return library("numba").njit(_count)


def _count(starts: np.ndarray, indices: np.ndarray) -> float:
    """The sum of the squared column counts of L, by walks up the elimination tree."""
    order, work = starts.size - 1, 0.0
    parent, visited, counts = starts[1:] * 0 - 1, starts[1:] * 0 - 1, starts[1:] * 0
    for row in range(order):
        for place in range(starts[row], starts[row + 1]):
            node = indices[place]
            while node < row and visited[node] != row:
                if parent[node] < 0:
                    parent[node] = row
                work += 2 * counts[node] + 1
                visited[node], counts[node], node = row, counts[node] + 1, parent[node]
        if work > MOST_WORK:
            break
    return work
