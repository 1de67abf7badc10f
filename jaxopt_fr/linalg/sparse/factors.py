"""The host's side of LDLᵀ: factors that are found again by the matrix that they belong to.

Compiled code passes the whole matrix with every request, so each request is a pure function. What
is kept here only saves work: a pattern is ordered once, and a matrix is factorised once.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .extra import library, native
from .fill import MOST_WORK, work_of

# A solve uses two or three patterns in turn. Beyond these, and 800 MB of factors, the oldest go.
_MOST_KEPT, _MOST_KEPT_ENTRIES = 8, 50_000_000
# A ridge that rounding has overcome grows by this factor.
_GROWTH = 100.0

_Found = TypeVar("_Found")


class Factors:
    """The ordering of one pattern, and the factors of the last matrix that had it.

    `matrix`, `lower` and `pivots` are in the order of elimination, which is `sequence`. `ranks`
    is its inverse.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: int) -> None:
        self.pattern: tuple[Any, ...] = ()
        self.contents: tuple[Any, ...] = ()
        self.entries, self.exists, self.has_inertia = 0, False, False
        upper, diagonal = rows <= columns, np.arange(order)
        down, across = np.r_[rows[upper], diagonal], np.r_[columns[upper], diagonal]
        self._fits = work_of(down, across, order) <= MOST_WORK
        if not self._fits:
            return
        self.sequence, starts, filled = _analysed(down, across, order)
        self.ranks, self.entries = np.argsort(self.sequence), filled.size
        self.lower = starts.astype(np.uint32), filled.astype(np.uint32), np.zeros(filled.size)
        self.pivots, self.ones = np.zeros(order), np.ones(order)
        self._firsts = _supernodes(starts, filled)

        across, down = np.sort([self.ranks[down], self.ranks[across]], axis=0)
        places, slots = np.unique(across * order + down, return_inverse=True)
        # Entries below the diagonal go to one more slot, which is not read.
        self._slots = np.full(rows.size, places.size)
        self._slots[upper] = slots[:-order]
        starts = np.searchsorted(places, np.arange(order + 1) * order)
        self._places = starts.astype(np.uint32), (places % order).astype(np.uint32)

    def factorise(self, values: np.ndarray, ridge: np.ndarray, growths: int) -> None:
        self.exists = self.has_inertia = False
        if not self._fits:
            return
        data = np.bincount(self._slots, values, self._places[1].size + 1)[:-1]
        self.matrix = *self._places, data.astype(float, copy=False)
        ridge, wanted = ridge[self.sequence].astype(float, copy=False), np.count_nonzero(ridge > 0)
        for _ in range(growths + 1):
            positive = native().factorise(self.matrix, ridge, self._firsts, self.lower, self.pivots)
            self.exists, self.has_inertia = positive >= 0, positive == wanted
            if self.has_inertia:
                return
            ridge = ridge * _GROWTH


def _analysed(rows: np.ndarray, columns: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
    """QDLDL's minimum-degree order and the pattern of L, from an identity with these places."""
    entries = (rows == columns).astype(float), (rows, columns)
    identity = library("scipy.sparse").csc_matrix(entries, (order, order))
    lower, _, sequence = library("qdldl").Solver(identity, upper=True).factors()
    lower.sort_indices()
    return sequence.astype(np.intp), lower.indptr, lower.indices


def _supernodes(starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each column, the first of the run in which each has the next one's rows, and that one."""
    counts, columns = np.diff(starts), np.arange(starts.size - 1)
    parents = np.append(rows, -1)[starts[:-2]]
    joined = (counts[:-1] == counts[1:] + 1) & (parents == columns[1:])
    return np.maximum.accumulate(np.where(np.r_[False, joined], 0, columns))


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
    if found.contents != contents:
        found.factorise(values, ridge, growths)
        found.pattern, found.contents = pattern, contents
    answer = use(found)
    with _lock:
        _idle.append(found)
        while len(_idle) > _MOST_KEPT or sum(k.entries for k in _idle[:-1]) > _MOST_KEPT_ENTRIES:
            del _idle[0]
    return answer
