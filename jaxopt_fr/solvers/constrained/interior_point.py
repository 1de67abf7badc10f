"""A primal–dual interior-point method with a filter line search, after Wächter and Biegler."""

import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.convergence.accuracy import default_tolerance
from ...core.convergence.lengths import rounding
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import ending
from ...inputs.options import require_positive
from ...linalg.basics import all_finite, divide, dot, epsilon, largest, matmul, outer, select
from ...linalg.matrices import entrywise, is_sparse, row_maxima
from ..snapping import onto_bounds
from . import interior_step as newton
from .filter_search import InteriorMemory, Search, judge, next_search
from .interior_step import PrimalDual, gaps_of, residual_of, split_gaps
from .local import (
    LagrangianSolver,
    Linear,
    Scales,
    at_least_usual,
    natural_scales,
    rated,
    revised_scales,
)

# The filter is emptied whenever the barrier falls, which seldom takes this many steps.
_FILTER_SIZE = 32
# It has stalled after this many steps in a row that are lost in rounding, or halved this often.
_PATIENCE, _HALVINGS = 5, 8
# The share of its size by which the start is moved off a bound, as in Wächter and Biegler.
_PUSH = 1e-2
# Given multipliers say that the start is near a solution: the push and the barrier shrink by this.
_WARM = 1e-2
# How far a dual may stray from barrier / gap. Any bound keeps the method convergent.
_DUAL_DRIFT = 1e8
# Constraints that leave no interior drive the duals to infinity, and stall the method. So a later
# attempt, or any on a sparse problem, loosens each inequality by this share of the tolerance.
_RELAXATION = 0.1
# A sparse problem's barrier is measured in this many times the mean variable's effect on f.
_SHARES = 10.0
# Below the first error, it is clear which bounds are active. On a fine mesh it takes the second.
_CLOSE, _RESOLVED = 1e-3, 1e-5


class InteriorPoint(LagrangianSolver):
    """A primal–dual interior-point method, for problems with many inequalities.

    It takes Newton steps towards the minimum of a logarithmic barrier whose weight falls. The
    Hessian is shifted until the system has the right inertia, a filter judges the steps, and
    feasibility is restored when that fails. Beyond 200 variables it finds and keeps the sparsity of
    the derivatives, and is then the default under constraints. Given to `solve_lp` or `solve_qp`,
    it stands for their interior-point method, which honours `initial_barrier` and has no use for
    `curvature`.

    Attributes:
        curvature: The model of the Lagrangian's Hessian, from `jo.curvature`.
        initial_barrier: The barrier's first weight, for f scaled to the start.

    References:
        Wächter and Biegler, "On the implementation of an interior-point filter line-search
        algorithm for large-scale nonlinear programming", Mathematical Programming 106 (2006).
    """

    initial_barrier: Scalar = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "initial_barrier")

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        lower, upper = problem.box(state.x)
        size = jnp.where(state.x == 0, 1, jnp.abs(state.x))
        # A bound far from zero may be an offset, which says nothing of how far to step off it.
        size = jnp.minimum(size, 1 / _PUSH + epsilon(size) ** 0.5 * size)
        caution = 0.1 ** attempt.astype(size.dtype)
        if problem.multipliers is not None:
            caution = jnp.where(jnp.any(kkt.multipliers_of(state) != 0), _WARM, caution)
        margin = _PUSH * caution * jnp.minimum(size, upper - lower)
        x = jnp.clip(state.x, lower + margin, upper - margin)
        here, count = Linear.blank(problem, x), jnp.int32(0)
        point = PrimalDual(
            x, state.ineq + 1, state.eq, jnp.zeros(state.ineq.size + 2 * x.size, x.dtype)
        )
        search = Search(
            point, here.fun, point, jnp.array(False), count, (0 * x, state.ineq), here.fun
        )
        blank = jnp.full((_FILTER_SIZE, 2), state.fun)
        barrier = (self.initial_barrier * caution).astype(x.dtype)
        relaxed = (attempt > 0) | (sparse := problem.sparsity is not None)
        memory = InteriorMemory(
            here,
            point,
            problem.sparsity.hessian.blank(x.dtype) if sparse else outer(x, 0 * x),
            Scales.blank(here),
            barrier,
            here.fun,
            blank,
            search,
            count,
            jnp.where(problem.is_equality(x) | ~relaxed, 0, jnp.ones_like(here.values)),
            jnp.zeros(x.shape, bool) if sparse and problem.bounded else None,
        )
        # A start of all zeros sets no scale for a solution at zero, so the push stands in for it.
        origin = jnp.where(jnp.any(state.origin.x != 0), state.origin.x, _PUSH * (x - state.x))
        return state.replace(memory=memory, origin=state.origin._replace(x=origin))

    def advance(self, problem: Problem, state: State) -> State:
        old, fresh = state.memory, state.fresh
        sample, pinned = Linear.at(problem, problem.clip(old.search.trial.x)), old.pinned
        if pinned is not None:
            pinned = lax.cond(fresh, lambda: _pinned(problem, sample), lambda: pinned)
            lower, upper = problem.box(sample.x)
            problem = problem.replace(
                lower=jnp.where(pinned, -jnp.inf, lower), upper=jnp.where(pinned, jnp.inf, upper)
            )
        room = _RELAXATION * default_tolerance(sample.x) * _row_sizes(state, sample)
        relaxation = jnp.where(fresh, old.relaxation * room, old.relaxation)
        sample = sample._replace(values=sample.values - relaxation)
        accepted, drowned, curved, taboo = judge(problem, old, sample)
        accepted = accepted | fresh
        # Far from zero, x stops moving long before the barrier's problem is solved.
        frozen = jnp.all(jnp.abs(sample.x - old.here.x) <= rounding(sample.x)) & ~fresh
        drowned = drowned | (frozen & (old.search.refusals == 0))
        here, point = select(accepted, (sample, old.search.trial), (old.here, old.point))
        first = natural_scales(problem, state, here, 0 * here.x, old.scales)
        barrier = jnp.where(fresh, old.barrier * _barrier_unit(here, first), old.barrier)
        point = _centred(problem, here, point, first, barrier, fresh)
        if problem.multipliers is not None:
            warm = fresh & jnp.any(kkt.multipliers_of(state) != 0)
            point = select(warm, _warmed(problem, state, here, point, first, barrier), point)
        multipliers = newton.multipliers_of(point)
        hessian = self.revised_hessian(problem, state, old.hessian, old.here, here, multipliers)
        scales = revised_scales(problem, state, here, hessian, old.scales, accepted)
        after, stated = state.moved(here.x, here.fun, here.grad), here.values + relaxation
        after = _rated(problem, after.counted(), here._replace(values=stated), hessian, point)

        # On a fine mesh some bound is always weakly active, and its error falls with the barrier.
        level = (after.error < _CLOSE) & (after.error > state.error / 2) & is_sparse(hessian)
        lowered = _lowered(problem, here, point, scales, barrier, drowned | level, after.error)
        lowered = jnp.where(accepted, lowered, barrier)
        taboo = jnp.where(
            lowered < barrier, jnp.inf, jnp.where(accepted & ~fresh, taboo, old.filter)
        )
        system = newton.factor(problem, here, hessian, point, scales, old.shift)
        memory = InteriorMemory(
            here, point, hessian, scales, lowered, system.shift, taboo, old.search, old.idle,
            relaxation, pinned,
        )  # fmt: skip
        search = next_search(problem, system, memory, sample, accepted, curved)

        after = _with_step_error(after, here, search, scales)
        short = (old.search.length < 1e-5) | (old.search.refusals > _HALVINGS)
        # A fine mesh has nearly flat directions, in which a settled point can wander for long.
        wandering = after.settled & is_sparse(hessian) & (lowered == barrier)
        crawling = (drowned | short | wandering) & ~(after.error < 0.7 * state.error)
        idle = jnp.where(accepted, jnp.where(crawling, old.idle + 1, 0), old.idle)
        refused = search.refusals > jnp.where(after.settled, 3, 20)
        stuck = (idle > _PATIENCE) | refused | ~all_finite(search.step.x, search.length)
        status = ending(sample.is_finite, fresh, stuck)
        return after.replace(
            grad=after.grad if pinned is None else jnp.where(pinned, 0, after.grad),
            status=status,
            step_size=old.search.length,
            memory=memory._replace(search=search, idle=idle),
        )

    def verify(self, problem: Problem, state: State) -> State:
        state = self.finish(problem, state)
        if problem.sparsity is None or state.memory is None:
            return super().verify(problem, state)
        # Products cannot show the terms of ∇L, which cancel along a trajectory. The matrices do.
        last, (fun, grad) = state.memory.state.memory, problem.value_and_grad(state.x)
        multipliers = jnp.where(jnp.any(grad != 0), kkt.multipliers_of(state), 0)
        state = state.moved(state.x, fun, grad + problem.constraint_gradient(state.x, multipliers))
        sizes = kkt.dense_magnitudes(state, grad, last.here.jacobian, last.hessian, multipliers)
        return kkt.rate(problem, state, problem.stacked(state.x), multipliers, sizes)

    def finish(self, problem: Problem, state: State) -> State:
        """Put the variables that press on a bound exactly on it."""
        lower, upper = problem.box(state.x)
        pressing = jnp.where(state.x - lower < upper - state.x, state.grad > 0, state.grad < 0)
        lengths = at_least_usual(problem, kkt.variable_lengths(state, state.x))
        distance = jnp.minimum(state.x - lower, upper - state.x) / lengths
        near = (distance <= 2 * state.error) & (state.error < _CLOSE)
        if problem.sparsity is not None and state.memory is not None:
            # A path can graze a bound for many nodes, whose slopes are only rounding.
            last = state.memory.state.memory
            closing = _closing(problem, state, last.here, last.hessian, last.point)[0]
            pressing = pressing & jnp.logical_or(*split_gaps(last.point, closing)[1:])
        return onto_bounds(problem, state, pressing & near)


def _pinned(problem: Problem, at: Linear) -> Array:
    """The variables that an equality of their own puts on a bound, as an initial state often is.

    They leave the barrier no interior, and need none: their steps lead straight to that bound.
    """
    matrix, (lower, upper) = at.jacobian, problem.box(at.x)
    alone = problem.is_equality(at.x) & (
        matrix.holding(jnp.ones_like(matrix.values)).row_sums() == 1
    )
    start = matrix.by_column(at.x)
    root = start - divide(matrix.by_row(at.values), matrix.values, jnp.nan)
    gap = jnp.minimum(*(jnp.abs(root - matrix.by_column(side)) for side in (lower, upper)))
    reached = matrix.by_row(alone) & (gap <= 4 * rounding(jnp.abs(start) + jnp.abs(root)))
    return (matrix.holding(reached.astype(at.x.dtype)).T.row_sums() > 0) & (lower < upper)


def _barrier_unit(here: Linear, scales: Scales) -> Array:
    """A cost such as a final time rests on one variable, and must outweigh thousands of gaps."""
    if not is_sparse(here.jacobian):
        return scales.fun
    shared = _SHARES * jnp.mean(jnp.abs(here.grad) * scales.x)
    return jnp.where(shared > 0, jnp.minimum(scales.fun, shared), scales.fun)


def _row_sizes(state: State, at: Linear) -> Array:
    """What the feasibility test judges each constraint against."""
    return jnp.minimum(matmul(abs(at.jacobian), kkt.variable_lengths(state, at.x)), 1)


def _centred(
    problem: Problem, here: Linear, point: PrimalDual, scales: Scales, barrier: Array, fresh: Array
) -> PrimalDual:
    """The point with its slacks and duals: new ones at the start, safeguarded ones later."""
    room = -newton.of_inequalities(point, here.values)
    least = jnp.where(fresh, _PUSH * newton.of_inequalities(point, scales.rows), point.slacks)
    slacks = jnp.maximum(room, least)
    gaps, exists = gaps_of(problem, point.x, slacks)
    central = jnp.where(exists, barrier / gaps, 0)
    # A gap that rounding keeps open cannot follow the barrier down, so its dual need not either.
    least_gaps = jnp.concatenate([0 * slacks, *[2 * rounding(point.x)] * 2])
    highest = jnp.where(exists & (gaps <= least_gaps), jnp.inf, central * _DUAL_DRIFT)
    duals = jnp.where(fresh, central, jnp.clip(point.duals, central / _DUAL_DRIFT, highest))
    return point._replace(slacks=slacks, duals=duals)


def _warmed(
    problem: Problem, state: State, here: Linear, point: PrimalDual, scales: Scales, barrier: Array
) -> PrimalDual:
    """The first point with the given multipliers, and the slacks that make them central.

    The dual of a bound that x is at is what remains of the Lagrangian's slope.
    """
    room = -newton.of_inequalities(point, here.values)
    slacks = jnp.maximum(room, jnp.minimum(barrier / state.ineq, point.slacks))
    gaps, exists = gaps_of(problem, point.x, slacks)
    slope = here.slope(kkt.multipliers_of(state))
    pressing = gaps[slacks.size :] <= _PUSH * jnp.tile(scales.x, 2)
    bounds = jnp.where(pressing, jnp.concatenate([slope, -slope]), 0)
    duals = jnp.maximum(jnp.concatenate([state.ineq, bounds]), barrier / gaps)
    return point._replace(slacks=slacks, duals=jnp.where(exists, duals, 0))


def _closing(
    problem: Problem, state: State, here: Linear, hessian: Array, point: PrimalDual
) -> tuple[Array, Array]:
    """Which gaps are closing, and the lengths that those of the bounds are measured in."""
    multipliers, (gaps, exists) = (
        newton.multipliers_of(point),
        gaps_of(problem, point.x, point.slacks),
    )
    magnitudes = kkt.dense_magnitudes(state, here.grad, here.jacobian, hessian, multipliers)
    lengths = at_least_usual(problem, magnitudes.sizes)
    of_slacks = newton.of_inequalities(point, magnitudes.constraint_scale)
    gap_scale = jnp.concatenate([of_slacks, lengths, lengths])
    closing = exists & kkt.is_binding(gaps, point.duals, gap_scale, magnitudes)
    if is_sparse(hessian):
        # Each dual is slight beside all the slopes together, so it is judged by its own.
        shares = divide(
            1.0, magnitudes.gradient_scale + kkt.spill(magnitudes.gradient_scale, magnitudes.sizes)
        )
        of_rows = row_maxima(entrywise(jnp.multiply, abs(here.jacobian), columns=shares))
        effect = jnp.concatenate([newton.of_inequalities(point, of_rows), shares, shares])
        closing = exists & (
            gaps <= gap_scale * jnp.minimum(point.duals * effect, kkt.NEARLY_ACTIVE)
        )
    return closing, lengths


def _rated(
    problem: Problem, state: State, here: Linear, hessian: Array, point: PrimalDual
) -> State:
    """The KKT error, once the gaps that are closing are taken as closed and the others as free."""
    closing, lengths = _closing(problem, state, here, hessian, point)
    (active, low, high), multipliers = split_gaps(point, closing), newton.multipliers_of(point)
    multipliers = jnp.concatenate(
        [point.multipliers, jnp.where(active, newton.of_inequalities(point, multipliers), 0)]
    )
    slope, (lower, upper) = here.slope(multipliers), problem.box(here.x)
    low, high = low & (slope > 0), high & (slope < 0)
    state = rated(problem, state, here, hessian, multipliers, ~low & ~high & (lower < upper))
    distance = largest(jnp.where(low, here.x - lower, jnp.where(high, upper - here.x, 0)) / lengths)
    close = distance <= epsilon(distance) ** 0.375
    return state.replace(error=jnp.maximum(state.error, distance), settled=state.settled & close)


def _with_step_error(state: State, here: Linear, search: Search, scales: Scales) -> State:
    """The next step counts as an error too, unless it can barely change f."""
    eps, step = epsilon(here.x), search.step.x
    moved = largest(search.length * step / kkt.variable_lengths(state, here.x))
    matters = jnp.abs(dot(here.grad, step)) > eps**0.6 * (jnp.abs(here.fun) + eps**0.5 * scales.fun)
    if is_sparse(here.jacobian):
        # Thousands of rows are each mended by a rounding or two, which moves f but gains nothing.
        matters = matters & (jnp.abs(dot(here.grad, step)) > eps**0.5 * jnp.abs(here.fun))
    return state.replace(error=jnp.maximum(state.error, jnp.where(matters, moved, 0)))


def _lowered(
    problem: Problem,
    here: Linear,
    point: PrimalDual,
    scales: Scales,
    barrier: Array,
    spent: Array,
    error: Array,
) -> Array:
    """The barrier's weight, which falls superlinearly whenever its problem is roughly solved."""
    (gaps, exists), (lower, upper) = gaps_of(problem, point.x, point.slacks), problem.box(here.x)
    _, low, high = split_gaps(point, point.duals)
    multipliers = newton.multipliers_of(point)
    slope = jnp.where(lower < upper, here.slope(multipliers) - low + high, 0)
    gradient_scale = scales.fun
    # Large multipliers excuse large slopes, but among thousands of rows a few always are large.
    if not is_sparse(here.jacobian):
        gradient_scale = jnp.maximum(scales.fun, largest(multipliers * scales.rows) / 100)
    errors = jnp.stack([
        largest(slope * scales.x) / gradient_scale,
        largest(residual_of(point, here.values) / scales.rows),
        largest(jnp.where(exists, gaps * point.duals - barrier, 0)) / gradient_scale,
    ])  # fmt: skip
    relative = barrier / scales.fun
    noise = 100 * epsilon(barrier) + 4 * largest(rounding(here.x) / scales.x)
    solved = (jnp.max(errors) <= 10 * relative + noise) | spent
    factor = jnp.clip(jnp.sqrt(barrier / _barrier_unit(here, scales)), 1e-4, 0.1)
    if here.x.size > newton.FINE_MESH:
        # A larger fall moves the end of an active arc across many nodes, at one node a step.
        factor = jnp.where(error < _RESOLVED, factor, 0.1)
    return jnp.where(solved & (relative > epsilon(barrier) ** 1.5), barrier * factor, barrier)
