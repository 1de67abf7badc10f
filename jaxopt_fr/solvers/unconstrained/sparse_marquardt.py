"""Levenberg–Marquardt on a sparse Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence.accuracy import Accuracy, step_accuracy
from ...core.problem import Problem
from ...core.solver import State
from ...core.sparsity import sparse_jacobian
from ...core.status import Status, first_that_holds
from ...curvature import Sample
from ...linalg.basics import divide, dot, epsilon, largest, matmul, norm, only_if, select
from ...linalg.matrices import column_squares, scaled
from ...linalg.sparse import ldl
from ...linalg.sparse.matrix import Sparse
from ...linalg.sparse.refinement import Effort
from ..constrained.expansion import Expansion
from ..constrained.second_order import Escape, find_escape
from ..subproblems.trust_region import MAX_ROOT_STEPS, OVERSHOOT
from .levenberg_marquardt import LevenbergMarquardt, relative_metric
from .region import Proposal, propose_within_bounds

# The residuals' diagonal in the augmented system. It weighs the two halves of a solve's own
# residual, and with the ridge it sets the least curvature that the factors resolve: 1e-12.
_BALANCE = 1e-4
_EFFORT = Effort(1e-12, 40, 1.5, 3)


class SparseLinearisation(NamedTuple):
    """The Jacobian's entries, the residuals, and the largest column norms so far.

    `left` is as in the dense model.
    """

    entries: Array
    residuals: Array
    peak: Array
    left: Array


class SparseLevenbergMarquardt(LevenbergMarquardt):
    """The same region, rules and bounds. A step solves an augmented system, and never forms JᵀJ.

    Lengths are root mean squares over the variables, so the radii suit any size. There is no secant
    term, which would be dense.
    """

    restartable = False

    @property
    def max_variables(self) -> None:  # type: ignore[override]
        return None

    def blank_model(self, problem: Problem, x: Array) -> SparseLinearisation:  # type: ignore[override]
        blank = problem.sparsity.jacobian.blank(x.dtype)
        residuals, left = jnp.zeros(blank.shape[0], x.dtype), jnp.array(jnp.inf, x.dtype)
        return SparseLinearisation(blank.values, residuals, 0 * x, left)

    def sample(self, problem: Problem, x: Array) -> Sample:
        r, jacobian = sparse_jacobian(problem, problem.residual_vector, x)
        return Sample(x, dot(r, r) / 2, matmul(r, jacobian), jacobian.values, r)

    def revise(  # type: ignore[override]
        self, problem: Problem, state: State, sample: Sample, accepted: Array
    ) -> SparseLinearisation:
        old = state.memory.model
        new = old._replace(entries=sample.matrix, residuals=sample.residuals)
        peak = jnp.maximum(old.peak, jnp.sqrt(column_squares(_jacobian(problem, new))))
        return select(accepted, new._replace(peak=peak), old)

    def first_radius(self, problem: Problem, state: State, model: SparseLinearisation) -> Array:  # type: ignore[override]
        if self.damping is not None:
            return jnp.ones_like(state.fun) / self.damping
        return jnp.minimum(self.initial_radius, self.max_radius)

    def is_worth_correcting(self, state: State, sample: Sample) -> None:
        """To know that would take a factorization at every rejected point."""

    def propose(self, problem: Problem, state: State, model: SparseLinearisation) -> Proposal:  # type: ignore[override]
        jacobian, r = _jacobian(problem, model), model.residuals
        stiffness, spread = jnp.sqrt(column_squares(jacobian)), state.x.size**0.5
        # The misfit is that of one variable's share of the residuals.
        misfit = jnp.sqrt(2 * state.origin.fun) / spread
        metric = relative_metric(problem, state, model.peak, misfit) / spread

        def solve(free: Array, held: Array, radius: Array) -> Array:
            units = jnp.where(free, divide(1.0, stiffness), 0)
            moved = r + matmul(jacobian, held / metric)
            if self.damping is None:
                return _damped(jacobian, moved, units, metric, radius=radius)[0] * metric
            weights = model.peak if problem.scale is None else jnp.ones_like(units)
            return _damped(jacobian, moved, units, weights, 1 / state.step_size)[0] * metric

        def decrease(step: Array) -> Array:
            change = matmul(jacobian, step / metric)
            return -dot(change, r + change / 2)

        units = jnp.where(problem.free(state.x, state.grad), divide(1.0, stiffness), 0)
        step, miss = _damped(jacobian, r, units, metric)
        reducible = norm(matmul(jacobian, step))
        accuracy = step_accuracy(step, reducible**2 / 2, stiffness, state.point, state.origin)
        rounding = reducible <= epsilon(r) * largest(stiffness * state.x)
        error = jnp.where(rounding, 0, accuracy.error)
        # A solve that has not converged leaves out the directions that the step is longest in.
        accuracy = accuracy._replace(error=jnp.where(miss <= epsilon(r) ** 0.5, error, jnp.inf))
        return propose_within_bounds(problem, state, metric, solve, decrease, accuracy)

    def verify(self, problem: Problem, state: State) -> State:
        return state

    def resume(self, problem: Problem, state: State) -> State:
        """JᵀJ is convex even at a maximum, so look for a way down with the true curvature."""
        stopped = (state.status == Status.CONVERGED) | (
            (state.status == Status.STALLED) & state.settled
        )
        doubtful = stopped & (state.fun > epsilon(state.x) * state.origin.fun)

        def look(at: Escape) -> Escape:
            here = state.replace(x=at.x)
            return find_escape(problem, here, Expansion.of_products(problem, here))

        escape = only_if(doubtful, look, Escape(state.x, jnp.array(False), jnp.int32(0)))
        level = doubtful & ~escape.found & jnp.all(state.memory.model.entries == 0)
        # Any fall at all bears out the least of predictions.
        least, unknown = epsilon(state.x) * state.fun, jnp.full_like(state.fun, jnp.inf)
        onward = Proposal(escape.x, state.step_size, least, Accuracy(unknown, unknown).as_arrays())
        status = first_that_holds(
            (escape.found, Status.RUNNING), (level, Status.STALLED), otherwise=state.status
        )
        return state.counted(escape.nfev, 0, iterated=False).replace(
            status=status,
            settled=state.settled & ~escape.found & ~level,
            memory=state.memory._replace(
                proposal=select(escape.found, onward, state.memory.proposal)
            ),
        )


def _jacobian(problem: Problem, model: SparseLinearisation) -> Sparse:
    return problem.sparsity.jacobian.blank(model.entries.dtype).holding(model.entries)


def _damped(
    jacobian: Sparse,
    r: Array,
    units: Array,
    metric: Array,
    least: Array | float = 0.0,
    radius: Array | None = None,
) -> tuple[Array, Array]:
    """Minimise ‖r + J s‖ on ‖metric·s‖ ≤ radius, and say by how much the linear solve missed.

    The damping is at least `least`. `units` brings the columns to length one, or is zero for a
    variable that is held.
    """
    n, weights = units.size, (units * metric) ** 2
    rows = scaled(jacobian, jnp.ones_like(r), units)
    ridge = ldl.RIDGE * jnp.concatenate([jnp.ones_like(units), -(_BALANCE**2) * jnp.ones_like(r)])

    def solve(damping: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        diagonal = jnp.where(units > 0, damping * weights / _BALANCE, 1)
        matrix = ldl.saddle(None, rows, diagonal, jnp.full_like(r, -_BALANCE))
        system = ldl.Factored(matrix, ridge, quasidefinite=True)
        found, miss = system.solve(jnp.concatenate([top / _BALANCE, bottom]), _EFFORT)
        return found[:n], miss

    def length(u: Array) -> Array:
        return jnp.sqrt(dot(u, weights * u))

    first = jnp.asarray(least, r.dtype)
    u, miss = solve(first, 0 * units, -r)
    if radius is None:
        return u * units, miss

    def too_long(carry: tuple[Array, Array, Array]) -> Array:
        return (length(carry[0]) > OVERSHOOT * radius) & (carry[2] < MAX_ROOT_STEPS)

    def damp(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Newton's method on the secular equation, as in the dense step."""
        u, damping, count = carry
        normal = weights * u / length(u)
        slope = dot(normal, solve(damping, normal, 0 * r)[0])
        raised = damping + (length(u) / radius - 1) / slope
        floor = ldl.RIDGE * _BALANCE / largest(weights)
        damping = jnp.where(raised > damping, raised, jnp.maximum(10 * damping, floor))
        return solve(damping, 0 * units, -r)[0], damping, count + 1

    return lax.while_loop(too_long, damp, (u, first, jnp.int32(0)))[0] * units, miss
