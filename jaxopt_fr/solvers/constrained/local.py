"""The linearisation of a constrained problem, its natural scales, and the Lagrangian's Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.convergence import kkt
from ...core.convergence.accuracy import DENSE_LIMIT
from ...core.problem import Problem
from ...core.solver import State
from ...core.sparsity import sparse_hessian, sparse_jacobian
from ...core.status import Status, is_one_of
from ...curvature import Curvature, Exact, GaussNewton, QuasiNewton, Sample, damped_change
from ...linalg.basics import (
    SMALL,
    all_finite,
    diagonal,
    diagonal_matrix,
    divide,
    dot,
    epsilon,
    largest,
    matmul,
    select,
)
from ...linalg.matrices import (
    Matrix,
    column_maxima,
    entries,
    entrywise,
    is_sparse,
    row_maxima,
    with_first_row,
)
from ..dense_model import DenseModel
from .expansion import Expansion, lagrangian_hessian
from .restoration import ConstrainedSolver
from .second_order import is_strict_minimum

# A step factorises matrices of this order several times, which takes about a second.
DENSE_CONSTRAINED = 2000
# A variable has an offset if its size is this many times the move that its derivatives call for.
# Its scale is then a few of those moves, as an ordinary variable's is.
_OFFSET_CONTRAST, _MOVES_PER_SCALE = 300.0, 4.0
# In a sparse problem no scale is below this share of the usual one.
_SHARE_OF_USUAL = 0.3
# Powell's damping keeps this share of the model's curvature along a step.
_POWELL_DAMPING = 0.2


class Linear(NamedTuple):
    """The functions at x with their first derivatives. Equalities come before inequalities."""

    x: Array
    fun: Array
    grad: Array
    values: Array
    jacobian: Matrix

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Linear":
        jacobian: Matrix
        if problem.sparsity is not None:
            values, jacobian = sparse_jacobian(problem, problem.stacked, x)
        else:
            values, columns = problem.columns(problem.stacked, x)
            jacobian = columns.T
        if problem.bounded:
            steep = float(jnp.finfo(x.dtype).max) ** 0.125
            jacobian = entrywise(
                lambda a: jnp.where(jnp.isinf(a), jnp.sign(a) * steep, a), jacobian
            )
        return cls(x, *problem.value_and_grad(x), values, jacobian)

    @classmethod
    def blank(cls, problem: Problem, x: Array) -> "Linear":
        values = jnp.zeros(problem.is_equality(x).size, x.dtype)
        if problem.sparsity is not None:
            jacobian = problem.sparsity.jacobian.blank(x.dtype)
        else:
            jacobian = jnp.zeros((values.size, x.size), x.dtype)
        return cls(x, jnp.zeros((), x.dtype), 0 * x, values, jacobian)

    @property
    def is_finite(self) -> Array:
        return all_finite(self.fun, self.grad, self.values, entries(self.jacobian))

    def slope(self, multipliers: Array) -> Array:
        """The gradient of the Lagrangian."""
        return self.grad + matmul(multipliers, self.jacobian)


class Scales(NamedTuple):
    """A typical move of each variable, and the change that it makes in each constraint and in f."""

    x: Array
    rows: Array
    fun: Array

    @classmethod
    def blank(cls, here: Linear) -> "Scales":
        return cls(here.grad, here.values, here.fun)


def natural_scales(
    problem: Problem, state: State, here: Linear, bends: Array, old: Scales
) -> Scales:
    """Scales that follow the units. They fall slowly, so that a merit function stays steady.

    `bends` is the diagonal of the Hessian.
    """
    size = jnp.maximum(jnp.abs(here.x), jnp.abs(state.origin.x))
    slopes = abs(with_first_row(here.grad, here.jacobian))
    if problem.scale is not None:
        size = jnp.ones_like(size)
    else:
        # A variable near zero may move until it matters as much as the others, within reason.
        totals = matmul(slopes, size) + jnp.abs(jnp.concatenate([here.fun[None], here.values]))
        leverage = column_maxima(entrywise(divide, slopes, totals))
        leverage = jnp.maximum(leverage, jnp.sqrt(divide(jnp.abs(bends), totals[0])))
        size = jnp.maximum(size, 1 / jnp.maximum(leverage, 1))
        size = _without_offsets(problem, state, here, bends, size)
        size = at_least_usual(problem, size)
    # Once an offset is seen through, what it inflated is no longer worth keeping steady.
    shrunk = jnp.minimum(10 * jnp.min(divide(size, old.x, 1.0)), 1)
    old = Scales(old.x, shrunk * old.rows, shrunk * old.fun)
    changes = row_maxima(entrywise(jnp.multiply, slopes, columns=size))
    rows = jnp.maximum(jnp.maximum(changes[1:], 1e-3 * jnp.abs(here.values)), old.rows / 2)
    fun = jnp.maximum(changes[0], old.fun / 10)
    fun = jnp.where(fun > 0, fun, largest(bends * size**2))
    return Scales(size, jnp.where(rows > 0, rows, 1), jnp.where(fun > 0, fun, 1))


def at_least_usual(problem: Problem, size: Array) -> Array:
    """Along a trajectory many variables pass near zero together, and then set no scale."""
    if problem.sparsity is None:
        return size
    lower, upper = problem.box(size)
    usual = jnp.mean(jnp.minimum(size, 1), where=lower < upper)
    return jnp.maximum(size, jnp.minimum(_SHARE_OF_USUAL * usual, upper - lower))


def _without_offsets(
    problem: Problem, state: State, here: Linear, bends: Array, size: Array
) -> Array:
    """The sizes, but for a variable with an offset, a length that does not depend on its origin."""
    bends, slopes = jnp.abs(bends), abs(here.jacobian)
    force = jnp.abs(here.grad) + matmul(jnp.abs(kkt.multipliers_of(state)), slopes)
    # What f has to give: its fall so far, and the most that one variable's Newton step promises.
    worth = largest(force * jnp.minimum(divide(force, bends), size))
    worth = worth + jnp.where(state.fresh, 0, jnp.abs(here.fun - state.origin.fun))
    length = divide(worth, force + jnp.sqrt(worth * bends), jnp.inf)
    misses = jnp.abs(kkt.violations(problem, here.x, here.values))
    mending = column_maxima(entrywise(lambda slope, miss: divide(miss, slope), slopes, misses))
    length = jnp.where(worth > 0, jnp.maximum(length, mending), jnp.inf)
    # Where the Lagrangian tells nothing, only a vast ratio to the moves so far shows an offset.
    moves = jnp.maximum(jnp.abs(here.x - state.origin.x), mending)
    vast = (moves > 0) & (size > _OFFSET_CONTRAST**2 * jnp.maximum(moves, 1))
    length = jnp.where(vast & (size <= _OFFSET_CONTRAST * length), jnp.maximum(moves, 1), length)
    lower, upper = problem.box(here.x)
    length = jnp.where(lower < upper, jnp.minimum(length, upper - lower), length)
    natural = _MOVES_PER_SCALE * length + epsilon(size) ** 0.75 * jnp.abs(here.x)
    return jnp.where(size > _OFFSET_CONTRAST * length, jnp.minimum(natural, size), size)


def revised_scales(
    problem: Problem, state: State, here: Linear, hessian: Array, old: Scales, moved: Array
) -> Scales:
    return select(moved, natural_scales(problem, state, here, diagonal(hessian), old), old)


def rated(
    problem: Problem,
    state: State,
    here: Linear,
    hessian: Array,
    multipliers: Array,
    free: Array | None = None,
) -> State:
    """The state at a linearised point, with the KKT error of these multipliers."""
    multipliers = jnp.where(jnp.any(here.grad != 0), multipliers, 0)
    state = state.replace(x=here.x, fun=here.fun, grad=here.slope(multipliers))
    magnitudes = kkt.dense_magnitudes(state, here.grad, here.jacobian, hessian, multipliers)
    return kkt.rate(problem, state, here.values, multipliers, magnitudes, free)


class LagrangianSolver(DenseModel, ConstrainedSolver):  # type: ignore[override]
    """A solver on a dense model of the Lagrangian's Hessian."""

    curvature: Curvature = Exact()

    @property
    def max_variables(self) -> int:
        return DENSE_CONSTRAINED

    def hessian(self, state: State) -> Array | None:
        matrix = state.memory.state.memory.hessian
        if not is_sparse(matrix):
            return matrix
        return matrix.to_dense() if state.x.size <= DENSE_CONSTRAINED else None

    def expansion(self, problem: Problem, state: State) -> Expansion:
        if self.order == 1 and state.x.size > DENSE_LIMIT:
            return super().expansion(problem, state)
        # Even an exact model is that of the multipliers before the last.
        here, hessian = state.memory.state.memory.here, lagrangian_hessian(problem, state)
        return Expansion.of_matrices(state, here.grad, here.values, here.jacobian, hessian)

    def resume_screen(self, x: Array) -> Callable[[Problem, State], Array] | None:
        # A larger problem would lose more by being solved twice than it saves in compiling.
        return self._may_resume if x.size <= SMALL else None

    def _may_resume(self, problem: Problem, state: State) -> Array:
        troubled = is_one_of(state.status, Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE)
        at_rest = (state.status == Status.CONVERGED) | (troubled & state.settled)
        strict = is_strict_minimum(problem, state, self.expansion(problem, state))
        return jnp.where(at_rest, ~strict, troubled)

    def revised_hessian(
        self,
        problem: Problem,
        state: State,
        matrix: Matrix,
        old: Linear,
        new: Linear,
        multipliers: Array,
    ) -> Matrix:
        """The model at `new`, after a move from `old` that may be nil."""
        if problem.sparsity is not None:
            return sparse_hessian(problem, problem.lagrangian(multipliers), new.x)
        curvature, here = self.curvature, Sample(new.x, new.fun, new.grad)
        if isinstance(curvature, GaussNewton):
            bend = problem.hessian(new.x, lambda x: dot(multipliers, problem.stacked(x)))
            return curvature.at(problem, here) + bend
        if not isinstance(curvature, QuasiNewton):
            return curvature.at(Problem(problem.lagrangian(multipliers), modes=problem.modes), here)
        s = new.x - old.x
        y = new.slope(multipliers) - old.slope(multipliers)
        revised = curvature.secant(
            matrix,
            s,
            damped_change(s, y, matmul(matrix, s), _POWELL_DAMPING) if curvature.convex else y,
        )
        scales = natural_scales(
            problem, state, new, 0 * s, Scales.blank(Linear.blank(problem, new.x))
        )
        first = diagonal_matrix(scales.fun / scales.x**2)
        return jnp.where(state.fresh, first, jnp.where(all_finite(revised), revised, matrix))
