"""A primal–dual interior-point method with a filter line search, after Wächter and Biegler."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import kkt
from ...core.problem import Problem
from ...core.record import require_positive
from ...core.solver import State
from ...core.status import Status, first_that_holds
from ...linalg.basics import Scalar, diagonal, divide, dot, epsilon, largest, matmul, outer, select
from ..snapping import distance_to_bounds, onto_bounds
from . import interior_step as newton
from .interior_step import Point, gap_change, gaps_of, longest_step, residual_of, split_gaps
from .local import LagrangianSolver, Linear, Scales, natural_scales, rated

_FILTER_SIZE, _PATIENCE = 32, 5
_PUSH, _MARGIN, _LONGEST_MOVE = 1e-2, 1e-5, 5.0


class Search(NamedTuple):
    """The Newton step and the share of it to try, or the point that a correction tries instead."""

    step: Point
    length: Array
    trial: Point
    corrected: Array
    refusals: Array


class Memory(NamedTuple):
    """`filter` holds the pairs (violation, barrier function) that a trial must improve on."""

    here: Linear
    point: Point
    hessian: Array
    scales: Scales
    barrier: Array
    shift: Array
    filter: Array
    search: Search
    idle: Array


class InteriorPoint(LagrangianSolver):
    """A primal–dual interior-point method, for problems with many inequalities.

    It takes Newton steps towards the minimum of a logarithmic barrier whose weight falls. The
    Hessian is shifted until the system has the right inertia, a filter judges the steps, and
    feasibility is restored when that fails. Given to `solve_lp` or `solve_qp`, it stands for their
    default, the interior-point method for convex programs.

    Attributes:
        curvature: The model of the Lagrangian's Hessian, from `jo.curvature`.
        initial_barrier: The barrier's first weight, for f scaled to the start.
    """

    initial_barrier: Scalar = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "initial_barrier")

    def hessian(self, state: State) -> Array:
        return state.memory.state.memory.hessian

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        lower, upper = problem.box(state.x)
        size = jnp.where(state.x == 0, 1, jnp.abs(state.x))
        caution = 0.1 ** attempt.astype(size.dtype)
        margin = _PUSH * caution * jnp.minimum(size, upper - lower)
        x = jnp.clip(state.x, lower + margin, upper - margin)
        here, count = Linear.blank(problem, x), jnp.int32(0)
        point = Point(x, state.ineq + 1, state.eq, jnp.zeros(state.ineq.size + 2 * x.size, x.dtype))
        search = Search(point, here.fun, point, jnp.array(False), count)
        blank = jnp.full((_FILTER_SIZE, 2), state.fun)
        barrier = (self.initial_barrier * caution).astype(x.dtype)
        memory = Memory(
            here,
            point,
            outer(x, 0 * x),
            Scales.blank(here),
            barrier,
            here.fun,
            blank,
            search,
            count,
        )
        return state.replace(memory=memory)

    def advance(self, problem: Problem, state: State) -> State:
        old, fresh = state.memory, state.fresh
        sample = Linear.at(problem, old.search.trial.x)
        accepted, drowned, blocked, taboo = _judge(problem, old, sample)
        accepted = accepted | fresh
        here, point = select(accepted, (sample, old.search.trial), (old.here, old.point))
        first = natural_scales(problem, state, here, 0 * here.x, old.scales)
        barrier = jnp.where(fresh, old.barrier * first.fun, old.barrier)
        point = _centred(problem, here, point, first, barrier, fresh)
        pulls = newton.multipliers_of(point)
        hessian = self.revised_hessian(problem, state, old.hessian, old.here, here, pulls)
        scales = select(
            accepted,
            natural_scales(problem, state, here, diagonal(hessian), old.scales),
            old.scales,
        )
        after = _rated(
            problem, state.moved(here.x, here.fun, here.grad).counted(), here, hessian, point
        )

        lowered = jnp.where(
            accepted, _lowered(problem, here, point, scales, barrier, drowned), barrier
        )
        taboo = jnp.where(
            lowered < barrier, jnp.inf, jnp.where(accepted & ~fresh, taboo, old.filter)
        )
        system = newton.factor(problem, here, hessian, point, scales, old.shift)
        memory = Memory(
            here, point, hessian, scales, lowered, system.shift, taboo, old.search, old.idle
        )
        search = _next_search(problem, system, memory, sample, accepted, blocked)

        moved = largest(search.length * search.step.x / kkt.variable_sizes(after, here.x))
        matters = jnp.abs(dot(here.grad, search.step.x)) > epsilon(moved) ** 0.6 * (
            jnp.abs(here.fun) + epsilon(moved) ** 0.5 * scales.fun
        )
        after = after.replace(error=jnp.maximum(after.error, jnp.where(matters, moved, 0)))
        crawling = (drowned | (old.search.length < 1e-5)) & ~(after.error < 0.7 * state.error)
        idle = jnp.where(accepted, jnp.where(crawling, old.idle + 1, 0), old.idle)
        stuck = (
            (idle > _PATIENCE)
            | (search.refusals > jnp.where(after.settled, 3, 20))
            | ~(moved < jnp.inf)
        )
        status = first_that_holds(
            (~sample.is_finite & (fresh | stuck), Status.NON_FINITE), (stuck, Status.STALLED)
        )
        return after.replace(
            status=status,
            step_size=old.search.length,
            memory=memory._replace(search=search, idle=idle),
        )

    def verify(self, problem: Problem, state: State) -> State:
        return super().verify(problem, self.finish(problem, state))

    def finish(self, problem: Problem, state: State) -> State:
        """Put the variables that press on a bound exactly on it."""
        lower, upper = problem.box(state.x)
        pressing = jnp.where(state.x - lower < upper - state.x, state.grad > 0, state.grad < 0)
        near = (distance_to_bounds(problem, state) <= 2 * state.error) & (state.error < 1e-3)
        return onto_bounds(problem, state, pressing & near)


def _centred(
    problem: Problem, here: Linear, point: Point, scales: Scales, barrier: Array, fresh: Array
) -> Point:
    """The point with its slacks and duals: new ones at the start, safeguarded ones later."""
    room = -here.values[point.pulls.size :]
    least = jnp.where(fresh, _PUSH * scales.rows[point.pulls.size :], point.slacks)
    slacks = jnp.maximum(room, least)
    gaps, exists = gaps_of(problem, point.x, slacks)
    central = jnp.where(exists, barrier / gaps, 0)
    duals = jnp.where(fresh, central, jnp.clip(point.duals, central / 1e8, central * 1e8))
    return point._replace(slacks=slacks, duals=duals)


def _rated(problem: Problem, state: State, here: Linear, hessian: Array, point: Point) -> State:
    """The KKT error, once the gaps that are closing are taken as closed and the others as free."""
    pulls, (gaps, exists) = newton.multipliers_of(point), gaps_of(problem, point.x, point.slacks)
    magnitudes = kkt.dense_magnitudes(state, here.grad, here.jacobian, hessian, pulls)
    reach = jnp.concatenate(
        [magnitudes.reach[point.pulls.size :], magnitudes.sizes, magnitudes.sizes]
    )
    closing = exists & kkt.is_binding(gaps, point.duals, reach, magnitudes)
    active, low, high = split_gaps(point, closing)
    pulls = jnp.concatenate([point.pulls, jnp.where(active, pulls[point.pulls.size :], 0)])
    slope, (lower, upper) = here.slope(pulls), problem.box(here.x)
    low, high = low & (slope > 0), high & (slope < 0)
    state = rated(problem, state, here, hessian, pulls, ~low & ~high & (lower < upper))
    distance = largest(
        jnp.where(low, here.x - lower, jnp.where(high, upper - here.x, 0)) / magnitudes.sizes
    )
    close = distance <= epsilon(distance) ** 0.375
    return state.replace(error=jnp.maximum(state.error, distance), settled=state.settled & close)


def _lowered(
    problem: Problem, here: Linear, point: Point, scales: Scales, barrier: Array, spent: Array
) -> Array:
    """The barrier's weight, which falls superlinearly whenever its problem is roughly solved."""
    (gaps, exists), (lower, upper) = gaps_of(problem, point.x, point.slacks), problem.box(here.x)
    _, low, high = split_gaps(point, point.duals)
    pulls = newton.multipliers_of(point)
    slope = jnp.where(lower < upper, here.slope(pulls) - low + high, 0)
    force = jnp.maximum(scales.fun, largest(pulls * scales.rows) / 100)
    errors = jnp.stack([
        largest(slope * scales.x) / force,
        largest(residual_of(point, here.values) / scales.rows),
        largest(jnp.where(exists, gaps * point.duals - barrier, 0)) / force,
    ])  # fmt: skip
    relative = barrier / scales.fun
    solved = (jnp.max(errors) <= 10 * relative + 100 * epsilon(barrier)) | spent
    factor = jnp.clip(jnp.sqrt(relative), 1e-4, 0.1)
    return jnp.where(solved & (relative > epsilon(barrier) ** 1.5), barrier * factor, barrier)


def _judge(problem: Problem, memory: Memory, sample: Linear) -> tuple[Array, Array, Array, Array]:
    """Whether the trial is accepted, lost in rounding, or spoilt by curvature; the next filter."""
    here, point, _, scales, barrier, _, taboo, search, _ = memory
    gaps, exists = gaps_of(problem, point.x, point.slacks)
    damping = newton.damping(point, gaps, exists, scales)

    def worth(linear: Linear, at: Point) -> Array:
        at = at._replace(slacks=jnp.maximum(at.slacks, -linear.values[at.pulls.size :]))
        new = gaps_of(problem, at.x, at.slacks)[0]
        wall = jnp.sum(damping * (new - gaps) - jnp.log(new))
        return jnp.stack(
            [
                jnp.sum(jnp.abs(residual_of(at, linear.values)) / scales.rows),
                linear.fun + barrier * wall,
            ]
        )

    (miss, value), new, eps = worth(here, point), worth(sample, search.trial), epsilon(barrier)
    wall_slope = damping - jnp.where(exists, 1 / gaps, 0)
    slope = search.length * (
        dot(here.grad, search.step.x) + barrier * dot(wall_slope, gap_change(search.step))
    )
    size = jnp.abs(here.x)
    noise = (
        10
        * eps
        * jnp.stack(
            [
                jnp.sum(matmul(jnp.abs(here.jacobian), size) / scales.rows),
                jnp.abs(value) + dot(jnp.abs(here.grad), size),
            ]
        )
    )
    descending = (
        (miss <= 1e-4)
        & (slope < 0)
        & ((-slope / scales.fun) ** 2.3 > search.length**1.3 * miss**1.1)
    )
    armijo = new[1] <= value + 1e-8 * slope + noise[1]
    corner = jnp.stack([(1 - _MARGIN) * miss, value - _MARGIN * miss * scales.fun])
    improves = jnp.where(
        descending, armijo, jnp.any(new <= corner + noise * jnp.array([0, 1], noise.dtype))
    )
    allowed = jnp.all(jnp.any(new[None, :] <= taboo + noise[None, :], axis=1)) & (
        new[0] <= 10 * miss + 3
    )
    drowned = (jnp.abs(slope) <= noise[1]) & (miss <= noise[0])
    accepted = sample.is_finite & jnp.all(jnp.isfinite(new)) & ((improves & allowed) | drowned)
    taboo = jnp.where(descending & armijo, taboo, jnp.concatenate([corner[None, :], taboo[:-1]]))
    return accepted, drowned & (search.refusals == 0), sample.is_finite & (new[0] > miss), taboo


def _next_search(
    problem: Problem,
    system: newton.Newton,
    memory: Memory,
    sample: Linear,
    accepted: Array,
    curved: Array,
) -> Search:
    """A new direction after an accepted step; else one second-order correction, then halving."""
    here, point, _, scales, barrier, _, _, last, _ = memory
    correct = ~accepted & curved & (last.refusals == 0)
    residual = residual_of(point, here.values)
    residual = jnp.where(
        correct, last.length * residual + residual_of(last.trial, sample.values), residual
    )
    found = newton.direction(problem, system, here, point, scales, barrier, residual)
    step = select(accepted | correct, found, last.step)
    keep = jnp.clip(barrier / scales.fun, epsilon(barrier) ** 0.25, 0.01)
    gaps, exists = gaps_of(problem, point.x, point.slacks)
    longest = longest_step(gaps, jnp.where(exists, gap_change(step), 0), keep)
    longest = jnp.minimum(longest, divide(_LONGEST_MOVE, largest(step.x / scales.x), 1.0))
    length = jnp.where(accepted | correct, longest, last.length / 2)
    x, slacks, pulls = (
        start + length * change for start, change in zip(point[:3], step[:3], strict=True)
    )
    # Rounding must not close a gap.
    x = jnp.where(
        jnp.all(gaps_of(problem, x, slacks)[0][slacks.size :].reshape(2, -1) > 0, axis=0),
        x,
        point.x,
    )
    trial = Point(
        x, slacks, pulls, point.duals + longest_step(point.duals, step.duals, keep) * step.duals
    )
    step, length = select(correct, (last.step, last.length), (step, length))
    return Search(step, length, trial, correct, jnp.where(accepted, 0, last.refusals + 1))
