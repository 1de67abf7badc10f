"""A sparse LU factorization as a list of operations, worked out once for a pattern.

The pivots are the diagonal's, in the order of Markowitz ("The elimination form of the inverse and
its application to linear programming", 1957). Nothing is exchanged for stability, so this suits a
matrix near a multiple of the identity, and a caller that checks its solutions.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing.batching import execute
from ...tracing.row_operations import subtract_rows
from ..basics import put, take


class Elimination(NamedTuple):
    """The factors' entries are numbered: the diagonal first, then the matrix's others, then fill.

    Attributes:
        rows, columns: The place of each entry.
        updates: For each step of the factorization, the entries in a −= b·c / pivot.
        sweep: The entries off the diagonal, in the order in which a solve uses them.
    """

    rows: np.ndarray
    columns: np.ndarray
    updates: np.ndarray
    sweep: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, n: int, most: float) -> "Elimination | None":
        """The plan for a matrix of order n, or None if it takes over `most` updates."""
        places = [(i, i) for i in range(n)], zip(rows.tolist(), columns.tolist(), strict=True)
        entries = {place: k for k, place in enumerate(dict.fromkeys([*places[0], *places[1]]))}
        across: list[set[int]] = [set() for _ in range(n)]
        down: list[set[int]] = [set() for _ in range(n)]
        for i, j in list(entries)[n:]:
            across[i].add(j)
            down[j].add(i)

        def cost(k: int) -> int:
            return len(across[k]) * len(down[k])

        queue, left = sorted((cost(k), k) for k in range(n)), set(range(n))
        updates, lower, upper = list[tuple[int, ...]](), list[int](), list[int]()
        while left:
            known, k = heapq.heappop(queue)
            if k not in left or known != cost(k):
                continue
            if len(updates) + known > most:
                return None
            left.remove(k)
            below, beside = sorted(down[k]), sorted(across[k])
            for i in below:
                across[i] = (across[i] | across[k]) - {i, k}
                for j in beside:
                    target = entries.setdefault((i, j), len(entries))
                    updates.append((target, entries[i, k], entries[k, j], k))
            for j in beside:
                down[j] = (down[j] | down[k]) - {j, k}
            for i in {*below, *beside}:
                heapq.heappush(queue, (cost(i), i))
            lower += [entries[i, k] for i in below]
            upper += [entries[k, j] for j in beside]
        parts = *zip(*entries, strict=True), np.reshape(updates, (-1, 4)).T, lower + upper[::-1]
        return cls(*(np.array(part, np.int32) for part in parts))

    def solver(self, entries: Array, n: int) -> Callable[[Array, bool], Array]:
        """Factor the matrix with these entries, and return `solve(b, transpose)`."""
        if self.updates.size:
            entries = execute(_factorise, entries, self.updates, fast=True, any_size=True)
        inverses = 1 / entries[:n]
        targets, sources = self.rows[self.sweep], self.columns[self.sweep]
        shares = _pick(entries, self.sweep) * _pick(inverses, sources)

        def solve(b: Array, transpose: bool) -> Array:
            if transpose:
                return subtract_rows(inverses * b, sources[::-1], targets[::-1], shares[::-1])
            return inverses * subtract_rows(b, targets, sources, shares)

        return solve


def _pick(values: Array, index: np.ndarray) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _factorise(entries: Array, updates: Array) -> Array:
    def update(entries: Array, where: tuple[Array, ...]) -> tuple[Array, None]:
        old, below, beside, pivot = (take(entries, index) for index in where)
        return put(entries, where[0], old - below / pivot * beside), None

    return lax.scan(update, entries, tuple(jnp.unstack(updates)))[0]
