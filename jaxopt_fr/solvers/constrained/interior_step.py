"""The primal–dual Newton system of the barrier problem, with its inertia corrected."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.problem import Problem
from ...linalg.basics import diagonal, diagonal_matrix, divide, epsilon, largest, matmul, norm
from ...linalg.dense import cholesky
from ...linalg.matrices import (
    Matrix,
    column_squares,
    entries,
    entrywise,
    is_sparse,
    row_squares,
    scaled,
)
from ...linalg.saddle import Saddle, augmented, factor_saddle, ridged, solve_saddle
from ...linalg.sparse import ldl
from ...linalg.sparse.refinement import Effort
from .local import Linear, Scales

# The ridges of the variables, by the squares of their columns, and of the rows. N steps of an ODE
# have singular values down to 1/N, and each whose square is below the second costs a refinement.
_RIDGES = 1e-8, 1e-12
# So beyond this many variables the rows get the least ridge that rounding leaves.
FINE_MESH, _LEAST_RIDGE = 20_000, 1e-15
_EFFORT = Effort(1e-8, 30, 1.5, 3)
# A step may leave this share of the rows' residual, or this many roundings of each row.
_ROW_SHARE, _ROW_ROUNDINGS = 1e-5, 100


class PrimalDual(NamedTuple):
    """A primal–dual point, or a step. `multipliers` are those of the equalities.

    `duals` belong to the gaps: the slacks of the inequalities, then x − lower, then upper − x.
    """

    x: Array
    slacks: Array
    multipliers: Array
    duals: Array


def gaps_of(problem: Problem, x: Array, slacks: Array) -> tuple[Array, Array]:
    """All gaps, and which of them exist. The others are one, with a dual of zero."""
    lower, upper = problem.box(x)
    gaps = jnp.concatenate([slacks, x - lower, upper - x])
    loose = jnp.concatenate([jnp.ones(slacks.shape, bool), lower < upper, lower < upper])
    exists = loose & (gaps < jnp.inf)
    return jnp.where(exists, gaps, 1), exists


def gap_change(step: PrimalDual) -> Array:
    return jnp.concatenate([step.slacks, step.x, -step.x])


def split_gaps(point: PrimalDual, values: Array) -> list[Array]:
    return jnp.split(values, [point.slacks.size, point.slacks.size + point.x.size])


def of_inequalities(point: PrimalDual, rows: Array) -> Array:
    """The inequalities' entries in something that has one for each constraint.

    XLA mistranslates the host callbacks of a loop that takes an empty slice of a concatenation.
    """
    return rows[point.multipliers.size :] if point.slacks.size else jnp.zeros(0, rows.dtype)


def multipliers_of(point: PrimalDual) -> Array:
    return jnp.concatenate([point.multipliers, point.duals[: point.slacks.size]])


def residual_of(point: PrimalDual, values: Array) -> Array:
    return values + jnp.concatenate([0 * point.multipliers, point.slacks])


def longest_step(values: Array, change: Array, keep: Array | float) -> Array:
    """The longest step, up to one, that leaves the share `keep` of each positive value."""
    return jnp.min(jnp.where(change < 0, (1 - keep) * values / -change, 1), initial=1.0)


class NewtonSystem(NamedTuple):
    """The factored system in scaled variables, and the shift that gave it the right inertia.

    The slacks and the multipliers of the inequalities are eliminated from it.
    """

    saddle: Saddle
    matrix: Array
    columns: Array
    rows: Array
    shift: Array

    def solve(
        self, here: Linear, point: PrimalDual, fun: Array, aims: "_Aims"
    ) -> tuple[Array, ...]:
        """The steps of x, of the slacks and of the equalities' multipliers."""
        equalities, rows, (bounds, push, stiff, residual) = (
            point.multipliers.size,
            self.saddle.rows,
            aims,
        )
        unequal = here.jacobian[equalities:]
        slope = here.grad + matmul(push + stiff * residual[equalities:], unequal) + bounds
        top, bottom = -slope * self.columns / fun, -residual[:equalities] * self.rows

        def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            x, y = found
            upper = top - matmul(self.matrix, x) - matmul(y, rows)
            change = solve_saddle(self.saddle, upper, bottom - matmul(rows, x))
            return x + change[0], y + change[1]

        start = 0 * top, point.multipliers * divide(1.0, self.rows) / fun
        x, y = lax.fori_loop(0, 3, refine, start)
        x = x * self.columns
        return (
            x,
            -residual[equalities:] - matmul(unequal, x),
            y * self.rows * fun - point.multipliers,
        )


class SparseSystem(NamedTuple):
    """The same with a row for each inequality, since eliminating one would fill the matrix in.

    `softness` is what the barrier leaves of each variable's response to an error in its slope.
    `firmness` is the share of an error in a row that its slack does not absorb.
    """

    factored: ldl.Factored
    softness: Array
    firmness: Array
    columns: Array
    rows: Array
    shift: Array

    def solve(
        self, here: Linear, point: PrimalDual, fun: Array, aims: "_Aims"
    ) -> tuple[Array, ...]:
        (bounds, push, stiff, residual), multipliers = aims, multipliers_of(point)
        lag = (push - of_inequalities(point, multipliers)) / stiff
        top = -(here.slope(multipliers) + bounds) * self.columns / fun
        bottom = -(residual + jnp.concatenate([0 * point.multipliers, lag])) * self.rows
        # The barrier's slopes and the loose rows can be huge, and must not excuse a miss in a row.
        allowed = _ROW_SHARE * norm(self.firmness * bottom)
        allowed = allowed + _ROW_ROUNDINGS * epsilon(top) * bottom.size**0.5
        of_rows = self.firmness * (_EFFORT.tolerance / allowed)
        weights = jnp.concatenate([divide(self.softness, norm(self.softness * top)), of_rows])
        found = self.factored.solve(jnp.concatenate([top, bottom]), _EFFORT, weights)[0]
        x, y = found[: top.size] * self.columns, found[top.size :] * self.rows * fun
        # The error in a tight row's product would swamp its slack, which its multiplier gives.
        tight = stiff > fun * of_inequalities(point, self.rows) ** 2
        loose = -of_inequalities(point, residual + matmul(here.jacobian, x))
        slacks = jnp.where(tight, lag - of_inequalities(point, y) / stiff, loose)
        return x, slacks, y[: point.multipliers.size]


class _Aims(NamedTuple):
    """The barrier's slope at the bounds; its slope and curvature in each slack; what to remove."""

    bounds: Array
    push: Array
    stiff: Array
    residual: Array


def factor(
    problem: Problem,
    here: Linear,
    hessian: Matrix,
    point: PrimalDual,
    scales: Scales,
    last_shift: Array,
) -> NewtonSystem | SparseSystem:
    """Eliminate slacks and duals, and shift the Hessian until definite on the equalities."""
    equalities, eps, (lower, upper) = point.multipliers.size, epsilon(hessian), problem.box(here.x)
    stiff, low, high = split_gaps(point, point.duals / gaps_of(problem, point.x, point.slacks)[0])
    units = jnp.where(lower < upper, scales.x, 0)
    bends = scaled(hessian, units, units) / scales.fun
    barrier = (low + high) * units**2 / scales.fun + jnp.where(lower < upper, 0, 1)
    size = jnp.maximum(largest(entries(bends)), 1e-3)
    rows = entrywise(jnp.multiply, here.jacobian, columns=units)
    lengths = divide(1.0, jnp.sqrt(row_squares(rows)))
    if is_sparse(hessian):
        lengths = jnp.where(lengths > 0, lengths, 1 / scales.rows)
        rows = entrywise(jnp.multiply, rows, lengths)
        give = jnp.concatenate([0 * point.multipliers, 1 / stiff]) * lengths**2 * scales.fun
        of_variables = _RIDGES[0] * column_squares(rows) + eps * size
        of_rows = _LEAST_RIDGE if units.size > FINE_MESH else _RIDGES[1]
        ridge = jnp.concatenate([of_variables, jnp.full_like(give, -of_rows)])

        def factored(shift: Array) -> ldl.Factored:
            return ldl.Factored(ldl.saddle(bends, rows, barrier + shift, -give), ridge)

        _, shift = _shifted(lambda s: (None, factored(s).has_inertia()), None, size, last_shift)
        responses = (1 + barrier) ** -0.5, 1 / (1 + give)
        return SparseSystem(factored(shift), *responses, units, lengths, shift)

    unequal, lengths, weight = rows[equalities:], lengths[:equalities], eps**-0.3 * size
    matrix = bends + matmul(unequal.T * (stiff / scales.fun)[None, :], unequal)
    matrix, rows = (
        matrix + diagonal_matrix(barrier + eps**0.75),
        rows[:equalities] * lengths[:, None],
    )
    base, identity = augmented(matrix, rows, weight), jnp.eye(units.size, dtype=units.dtype)
    base = ridged(jnp.abs(base)) - jnp.abs(base) + base

    def attempt(shift: Array) -> tuple[Array, Array]:
        found = cholesky(base + shift * identity)
        return found, jnp.all(diagonal(found) > 0)

    root, shift = _shifted(attempt, 0 * base, size, last_shift)
    return NewtonSystem(
        factor_saddle(root, rows, weight), matrix + shift * identity, units, lengths, shift
    )


def _shifted(
    attempt: Callable[[Array], tuple[Any, Array]], blank: Any, size: Array, last_shift: Array
) -> tuple[Any, Array]:
    """The factors at the first shift that `attempt` finds right, from none upwards, and that."""

    def retry(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        first = jnp.where(last_shift > 0, last_shift / 3, 1e-4 * size)
        shift = jnp.where(carry[2] < 0, 0, jnp.where(carry[2] == 0, first, 5 * carry[2]))
        return *attempt(shift), shift

    start = blank, jnp.array(False), -jnp.ones_like(size)
    found, _, shift = lax.while_loop(lambda c: ~c[1] & (c[2] < size / epsilon(size)), retry, start)
    return found, shift


def direction(
    problem: Problem,
    system: NewtonSystem | SparseSystem,
    here: Linear,
    point: PrimalDual,
    scales: Scales,
    barrier: Array,
    residual: Array,
    lift: Array | float,
) -> PrimalDual:
    """The step that removes the rows' `residual` and brings each gap·dual to `barrier + lift`."""
    gaps, exists = gaps_of(problem, point.x, point.slacks)
    aim = jnp.where(exists, (barrier + lift) / gaps, 0)
    stiff = split_gaps(point, point.duals / gaps)[0]
    push, low, high = split_gaps(point, aim - damping(point, gaps, exists, scales) * barrier)
    x, slacks, multipliers = system.solve(
        here, point, scales.fun, _Aims(high - low, push, stiff, residual)
    )
    step = PrimalDual(x, slacks, multipliers, gaps)
    return step._replace(duals=aim - point.duals * (1 + gap_change(step) / gaps))


def damping(point: PrimalDual, gaps: Array, exists: Array, scales: Scales) -> Array:
    """A slope that cancels the logarithm's beyond a typical gap, so a flat variable stays put."""
    units = jnp.concatenate([of_inequalities(point, scales.rows), scales.x, scales.x])
    return jnp.where(exists, 1 / jnp.maximum(units, gaps), 0)
