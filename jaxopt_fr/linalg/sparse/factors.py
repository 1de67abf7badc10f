"""The host's side of LDLᵀ: QDLDL's factors, found again by the matrix that they belong to.

Compiled code passes the whole matrix with every request, so each request is a pure function. What
is kept here only saves work: a pattern is ordered once, and a matrix is factorised once.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .extra import library
from .fill import MOST_WORK, work_of

# A solve uses two or three patterns in turn. Beyond these, and 800 MB of factors, the oldest go.
_MOST_KEPT, _MOST_KEPT_ENTRIES = 8, 50_000_000
# A ridge that rounding has overcome grows by this factor.
_GROWTH = 100.0

_Found = TypeVar("_Found")


class Factors:
    """The ordering of one pattern, and the factors of the last matrix that had it."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: int) -> None:
        sparse = library("scipy.sparse")
        self.pattern: tuple[Any, ...] = ()
        self.contents: tuple[Any, ...] = ()
        self.entries, self.exists, self.has_inertia = 0, False, False
        self._solver: Any = None

        # Entries below the diagonal go to one more slot, which is not read.
        beyond = order * order
        places = np.where(rows <= columns, columns.astype(np.int64) * order + rows, beyond)
        places = np.concatenate([places, np.arange(order) * (order + 1), [beyond]])
        places, slots = np.unique(places, return_inverse=True)
        self._slots, self._diagonal = slots[: rows.size], slots[rows.size : -1]
        across, down = np.divmod(places[:-1], order)
        starts = np.searchsorted(across, np.arange(order + 1))
        self._upper = sparse.csc_matrix((np.arange(1.0, places.size), down, starts), (order, order))
        self.matrix = (self._upper + sparse.triu(self._upper, 1).T).tocsr()
        self._mirror = self.matrix.data.astype(np.intp) - 1
        self._fits = work_of(down, across, order) <= MOST_WORK

    def factorise(self, values: np.ndarray, ridge: np.ndarray, growths: int) -> None:
        data = np.bincount(self._slots, values, self._upper.data.size + 1)[:-1]
        self.exists = self.has_inertia = False
        if not (self._fits and np.isfinite(data.sum())):
            return
        self.matrix.data = data[self._mirror].astype(float, copy=False)
        for growth in range(growths + 1):
            self._upper.data = data.astype(float)
            self._upper.data[self._diagonal] += ridge * _GROWTH**growth
            self._update(int(np.count_nonzero(ridge > 0)))
            if self.has_inertia:
                return

    def _update(self, positive: int) -> None:
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            # QDLDL raises on a zero pivot here, and later just stops at it.
            try:
                self._solver = library("qdldl").Solver(self._upper, upper=True)
            except (RuntimeError, ValueError):
                return
        lower, pivots, _ = self._solver.factors()
        self.entries = lower.data.size
        self.exists = bool(pivots.all() and np.isfinite(pivots.sum()))
        self.has_inertia = self.exists and np.count_nonzero(pivots > 0) == positive

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The solution with the ridge."""
        return self._solver.solve(b)


_idle: list[Factors] = []
_lock = threading.Lock()


def using(
    use: Callable[[Factors], _Found], growths: int, rows: Any, columns: Any, values: Any, ridge: Any
) -> _Found:
    """`use(factors)` for this matrix. No other thread has them meanwhile."""
    pattern = ridge.size, rows.tobytes(), columns.tobytes()
    contents = growths, ridge.tobytes(), values.tobytes()
    with _lock:
        alike = [kept for kept in _idle if kept.pattern == pattern]
        found = next((kept for kept in alike if kept.contents == contents), alike and alike[0])
        if found:
            _idle.remove(found)
    found = found or Factors(rows, columns, ridge.size)
    with np.errstate(all="ignore"):
        if found.contents != contents:
            found.factorise(values, ridge, growths)
            found.pattern, found.contents = pattern, contents
        answer = use(found)
    with _lock:
        _idle.append(found)
        while len(_idle) > _MOST_KEPT or sum(k.entries for k in _idle[:-1]) > _MOST_KEPT_ENTRIES:
            del _idle[0]
    return answer
