"""The host's inner loops, which Numba compiles. Import this module only when one is needed.

They share a file because Numba's cache on disk notices a change only in the caller's own file.
Matrices are in the order of elimination. A triangle is `(starts, rows, values)` by columns, with
unsigned indices, which spare each access the test for a negative one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .extra import library

Triangle = tuple[np.ndarray, np.ndarray, np.ndarray]


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return library("numba").njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to.
        return library("numba").njit(function, **options)


@_compiled
def count_work(starts: np.ndarray, indices: np.ndarray, most: float) -> float:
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
        if work > most:
            break
    return work


@_compiled
def factorise(
    matrix: Triangle, ridge: np.ndarray, firsts: np.ndarray, lower: Triangle, pivots: np.ndarray
) -> int:
    """Fill in `lower` and `pivots`, and count the positive pivots: −1 if one is zero or not finite.

    It is the left-looking supernode–column method. A supernode is a run of columns that share
    their rows, and `firsts` holds the first column of each column's own. A finished one waits,
    under its last column, in the list of the next row that it has.
    """
    (own_starts, own_rows, own_values), (starts, rows, values) = matrix, lower
    order, positive = pivots.size, 0
    column, total = np.zeros(order), np.zeros(order)
    heads, links, places = np.full(order, -1), np.full(order, -1), np.full(order, -1)
    for j in range(order):
        for place in range(own_starts[j], own_starts[j + 1]):
            column[own_rows[place]] = own_values[place]
        column[j] += ridge[j]
        last = heads[j]
        while last >= 0:
            following, here, end = links[last], places[last], starts[last + 1]
            if firsts[last] == last:
                weight = values[here] * pivots[last]
                for place in range(np.uint32(here), end):
                    column[rows[place]] -= weight * values[place]
            else:
                _combine(starts, values, pivots, firsts[last], last + 1, total[: end - here])
                for k, row in enumerate(rows[here:end]):
                    column[row] -= total[k]
            # A supernode that goes on into column j will wait under a later column.
            if here + 1 < end and firsts[last] != firsts[j]:
                row = rows[here + 1]
                places[last], links[last], heads[row] = here + 1, heads[row], last
            last = following
        pivot, column[j] = column[j], 0.0
        if not 0 < abs(pivot) < np.inf:
            return -1
        pivots[j], positive = pivot, positive + (pivot > 0)
        for place in range(starts[j], starts[j + 1]):
            values[place], column[rows[place]] = column[rows[place]] / pivot, 0.0
        if starts[j] < starts[j + 1]:
            row = rows[starts[j]]
            places[j], links[j], heads[row] = starts[j], heads[row], j
    return positive


@_compiled
def _combine(
    starts: np.ndarray, values: np.ndarray, pivots: np.ndarray, first: int, stop: int, total: Any
) -> None:
    """Sum the columns' last entries, each column times its pivot and the first of those entries."""
    size, odd = total.size, first + (stop - first) % 4
    for i in range(size):
        total[i] = 0.0
    for k in range(first, odd):
        a = values[starts[k + 1] - size :]
        weight = a[0] * pivots[k]
        for i in range(size):
            total[i] += weight * a[i]
    # Four columns at a time pass over the total a quarter as often.
    for k in range(odd, stop, 4):
        a, b = values[starts[k + 1] - size :], values[starts[k + 2] - size :]
        c, d = values[starts[k + 3] - size :], values[starts[k + 4] - size :]
        p, q = a[0] * pivots[k], b[0] * pivots[k + 1]
        r, s = c[0] * pivots[k + 2], d[0] * pivots[k + 3]
        for i in range(size):
            total[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]


@_compiled
def substitute(lower: Triangle, pivots: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The solution of LDLᵀx = b."""
    (starts, rows, values), x = lower, b.copy()
    for j in range(x.size):
        entry = x[j]
        for place in range(starts[j], starts[j + 1]):
            x[rows[place]] -= values[place] * entry
    for j in range(x.size - 1, -1, -1):
        entry = x[j] / pivots[j]
        for place in range(starts[j], starts[j + 1]):
            entry -= values[place] * x[rows[place]]
        x[j] = entry
    return x


@_compiled
def times(matrix: Triangle, x: np.ndarray) -> np.ndarray:
    """The product with a symmetric matrix, each of whose columns begins with its diagonal entry."""
    (starts, rows, values), image = matrix, np.zeros(x.size)
    for j in range(x.size):
        entry = x[j]
        total = values[starts[j]] * entry
        for place in range(np.uint32(starts[j] + 1), starts[j + 1]):
            total += values[place] * x[rows[place]]
            image[rows[place]] += values[place] * entry
        image[j] += total
    return image


@_compiled
def dot(u: np.ndarray, v: np.ndarray, weights: np.ndarray) -> float:
    """The inner product of the weighted vectors."""
    total = 0.0
    for i in range(u.size):
        total += (weights[i] * u[i]) * (weights[i] * v[i])
    return total


@_compiled
def _plus(u: np.ndarray, multiple: float, v: np.ndarray) -> np.ndarray:
    total = np.zeros(u.size)
    for i in range(u.size):
        total[i] = u[i] + multiple * v[i]
    return total


@_compiled
def conjugate_residuals(
    matrix: Triangle,
    lower: Triangle,
    pivots: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray,
    target: float,
    steps: int,
    gain: float,
    patience: int,
) -> tuple[np.ndarray, float]:
    """Iterative refinement that combines its corrections so as to leave the least residual.

    Plain refinement stalls on each eigenvalue below the ridge, and this removes one a step. It is
    the generalised conjugate residual method, with the factors as its preconditioner.
    """
    best = x = substitute(lower, pivots, b)
    residual = _plus(b, -1.0, times(matrix, x))
    least, idle = np.sqrt(dot(residual, residual, weights)), 0
    moves: list[tuple[np.ndarray, np.ndarray, float]] = []
    while least > target and len(moves) < steps - 1 and idle < patience:
        move = substitute(lower, pivots, residual)
        image = times(matrix, move)
        for k in range(len(moves)):
            earlier, its_image, its_square = moves[k]
            share = dot(image, its_image, weights) / its_square
            move, image = _plus(move, -share, earlier), _plus(image, -share, its_image)
        square = dot(image, image, weights)
        if not square > 0:
            break
        moves.append((move, image, square))
        x = _plus(x, dot(residual, image, weights) / square, move)
        residual = _plus(b, -1.0, times(matrix, x))
        # A step that gains little may only have amplified rounding along a null vector.
        miss, idle = np.sqrt(dot(residual, residual, weights)), idle + 1
        if miss * gain <= least:
            best, least, idle = x, miss, 0
    return best, least
