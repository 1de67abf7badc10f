"""Symmetric sparse systems, by an LDLᵀ factorization on the host.

The factorization does not pivot. It is made safe by a `ridge` on the diagonal: small entries with
the sign that each pivot should have, which make a saddle-point matrix quasidefinite (Vanderbei,
"Symmetric quasidefinite matrices", SIAM Journal on Optimization 5, 1995). A solve then refines its
answer against the matrix without the ridge. Only the upper triangle of a matrix is read.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...tracing.host import on_host
from ...tracing.record import Record, static
from ..basics import diagonal, divide, epsilon, tiny
from ..matrices import column_maxima, row_maxima, scaled
from . import factors, refinement
from .matrix import Sparse
from .refinement import Effort

# A quasidefinite matrix may have its ridge grown this often, from 1e-8 to one.
_MOST_GROWTHS = 4
# Ruiz's sweeps halve the logarithm of the imbalance, so these turn 1e16 into less than 2.
_SWEEPS = 6
# For entries near one, √ε balances the ridge's own error against the rounding that it lets grow.
RIDGE = 1e-8


def saddle(corner: Sparse | None, rows: Sparse, top: Array, bottom: Array) -> Sparse:
    """[corner + diag(top), rowsᵀ; rows, diag(bottom)]. `bottom` may be longer than `rows`."""
    n, order = top.size, top.size + bottom.size
    entries = Sparse.of_diagonal(jnp.concatenate([top, bottom]))
    blocks = [(corner, 0, 0), (rows.T, 0, n), (entries, 0, 0)]
    return Sparse.of_blocks((order, order), [(m, i, j) for m, i, j in blocks if m is not None])


def saddle_signs(variables: int, rows: int, dtype: jnp.dtype) -> Array:
    return jnp.concatenate([jnp.ones(variables, dtype), -jnp.ones(rows, dtype)])


class Factored(Record):
    """A matrix with its ridge. The host keeps the factors, and finds them again by these values.

    If it is `quasidefinite`, a wrong inertia is due to rounding, and the ridge grows to mend it.
    """

    matrix: Sparse
    ridge: Array
    quasidefinite: bool = static(default=False)

    def _on_host(self, use: Callable[..., Any], shapes: list[Any], *args: Array) -> list[Array]:
        matrix, growths = self.matrix, _MOST_GROWTHS * self.quasidefinite

        def call(*given: Any) -> Any:
            return factors.using(lambda found: use(found, *given[4:]), growths, *given[:4])

        return on_host(call, shapes, matrix.rows, matrix.columns, matrix.values, self.ridge, *args)

    def has_inertia(self) -> Array:
        """Whether as many pivots are positive, and as many negative, as in the ridge."""
        return self._on_host(lambda found: [found.has_inertia], [jax.ShapeDtypeStruct((), bool)])[0]

    def solve(
        self, b: Array, effort: Effort = refinement.STEP, *weights: Array
    ) -> tuple[Array, Array]:
        """The solution, and its residual as a share of b. Both are NaN after a zero pivot.

        A vector of `weights` says how much each entry of the residual, and of b, counts.
        """
        shapes = [jax.ShapeDtypeStruct(shape, b.dtype) for shape in (b.shape, ())]
        x, miss = self._on_host(partial(refinement.solve, effort=effort), shapes, b, *weights)
        return x, miss


def is_semidefinite(matrix: Sparse) -> Array:
    """Whether a symmetric matrix is positive semidefinite, with the slack of the dense test."""
    if not matrix.values.size:
        return jnp.array(True)
    eps, entries = epsilon(matrix), jnp.abs(diagonal(matrix))
    slack = eps**0.5 * entries + eps**0.75 * jnp.max(entries) + tiny(matrix) ** 0.5
    return Factored(matrix, slack).has_inertia()


class Equilibrated(NamedTuple):
    """A saddle-point system in any units, which may be singular, ready for accurate solves."""

    factored: Factored
    units: Array

    @classmethod
    def of(cls, matrix: Sparse, signs: Array) -> "Equilibrated":
        matrix = lax.stop_gradient(matrix)

        def sweep(_: Array, units: Array) -> Array:
            sizes = abs(scaled(matrix, units, units))
            return divide(
                units, jnp.sqrt(jnp.maximum(row_maxima(sizes), column_maxima(sizes))), units
            )

        units = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(signs))
        return cls(Factored(scaled(matrix, units, units), RIDGE * signs), units)

    def solve(self, b: Array) -> Array:
        """The solution for the part of b that is in the range. It is NaN if it is not accurate."""
        x, miss = self.factored.solve(b * self.units, refinement.EXACT)
        return jnp.where(miss <= epsilon(b) ** 0.5, x * self.units, jnp.nan)
