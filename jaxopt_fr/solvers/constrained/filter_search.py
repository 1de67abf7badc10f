"""The filter line search of the interior-point method."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.convergence.lengths import rounding
from ...core.problem import Problem
from ...linalg.basics import divide, dot, epsilon, largest, matmul, select
from ...linalg.matrices import Matrix, is_sparse
from . import interior_step as newton
from .centring import centred_step
from .interior_step import PrimalDual, gap_change, gaps_of, longest_step, residual_of
from .local import Linear, Scales

# The filter's margin, the violation below which f must fall, the exponents of the switching
# condition and Armijo's share are the values of Wächter and Biegler.
_MARGIN, _NEARLY_FEASIBLE, _SLOPE_POWER, _MISS_POWER, _ARMIJO = 1e-5, 1e-4, 2.3, 1.1, 1e-8
# A whole Newton step gains half of what its slope promises.
_TRUSTED_SHARE = 0.1
# A step mends the violation if it removes this share of what the linear model promises.
_MENDED = 0.1
# There is no trust region, so a step is cut to this many of the variables' scales.
_LONGEST_MOVE = 5.0
# A step may add this much to the summed violation, for every so many constraints.
_LEEWAY, _ROWS_PER_LEEWAY = 3, 100


class Search(NamedTuple):
    """The Newton step and the share of it to try, or the point that a correction tries instead.

    The trials lie on the parabola point + length·step + length²·arc, so that a shorter one keeps
    the correction. `miss` is the violation at the trial before this one.
    """

    step: PrimalDual
    length: Array
    trial: PrimalDual
    corrected: Array
    refusals: Array
    arc: tuple[Array, Array]
    miss: Array


class InteriorMemory(NamedTuple):
    """`filter` holds the pairs (violation, barrier function) that a trial must improve on.

    Its first row is the pair that the current point had when it was a trial. `relaxation` is what
    each constraint is loosened by. Before the start it marks those that are. `pinned`
    marks the variables of a sparse problem that an equality holds on a bound.
    """

    here: Linear
    point: PrimalDual
    hessian: Matrix
    scales: Scales
    barrier: Array
    shift: Array
    filter: Array
    search: Search
    idle: Array
    relaxation: Array
    pinned: Array | None


def _slope_along(problem: Problem, memory: InteriorMemory, step: PrimalDual) -> Array:
    """The barrier function's derivative along a step."""
    point = memory.point
    gaps, exists = gaps_of(problem, point.x, point.slacks)
    slopes = newton.damping(point, gaps, exists, memory.scales) - jnp.where(exists, 1 / gaps, 0)
    return dot(memory.here.grad, step.x) + memory.barrier * dot(slopes, gap_change(step))


def judge(
    problem: Problem, memory: InteriorMemory, sample: Linear
) -> tuple[Array, Array, Array, Array]:
    """Whether the trial is accepted, lost in rounding, or spoilt by curvature; the next filter."""
    here, point, _, scales, barrier, _, taboo, search, *_ = memory
    gaps, exists = gaps_of(problem, point.x, point.slacks)
    damping = newton.damping(point, gaps, exists, scales)

    def worth(linear: Linear, at: PrimalDual) -> Array:
        at = at._replace(slacks=jnp.maximum(at.slacks, -newton.of_inequalities(at, linear.values)))
        new = gaps_of(problem, at.x, at.slacks)[0]
        barrier_term = jnp.sum(damping * (new - gaps) - jnp.log(new))
        return jnp.stack(
            [
                jnp.sum(jnp.abs(residual_of(at, linear.values)) / scales.rows),
                linear.fun + barrier * barrier_term,
            ]
        )

    (miss, value), new, eps = worth(here, point), worth(sample, search.trial), epsilon(barrier)
    slope = search.length * _slope_along(problem, memory, search.step)
    size = jnp.abs(here.x)
    noise = (
        10
        * eps
        * jnp.stack(
            [
                jnp.sum(matmul(abs(here.jacobian), size) / scales.rows),
                jnp.abs(value) + dot(jnp.abs(here.grad), size),
            ]
        )
    )
    descending = (
        (miss <= _NEARLY_FEASIBLE)
        & (slope < 0)
        & (
            (-slope / scales.fun) ** _SLOPE_POWER
            > search.length ** (_SLOPE_POWER - 1) * miss**_MISS_POWER
        )
    )
    armijo = new[1] <= value + _ARMIJO * slope + noise[1]
    corner = jnp.stack([(1 - _MARGIN) * miss, value - _MARGIN * miss * scales.fun])
    improves = jnp.where(
        descending, armijo, jnp.any(new <= corner + noise * jnp.array([0, 1], noise.dtype))
    )
    # The scales and the damping have moved since the filter's entries were made, so they follow.
    anchor, taboo = taboo[0], taboo[1:]
    stretch = jnp.where((miss > noise[0]) & (anchor[0] > 0), miss / anchor[0], 1)
    moved = jnp.stack([taboo[:, 0] * stretch, taboo[:, 1] + (value - anchor[1])], axis=1)
    taboo = jnp.where(jnp.isfinite(taboo), moved, jnp.inf)
    allowed = jnp.all(jnp.any(new[None, :] <= taboo + noise[None, :], axis=1)) & (
        new[0] <= 10 * miss + _LEEWAY * max(1, here.values.size / _ROWS_PER_LEEWAY)
    )
    drowned = (jnp.abs(slope) <= noise[1]) & (miss <= noise[0])
    # Close to the constraints, their curvature can make a good step look bad in both measures. The
    # Lagrangian allows for it, so a first trial also passes if that falls as its model says.
    multipliers = newton.multipliers_of(search.trial)
    before = dot(multipliers, residual_of(point, here.values))
    after = dot(multipliers, residual_of(search.trial, sample.values))
    promised = search.length * before - slope
    fall = value + before - new[1] - after
    trusted = (
        (search.refusals == 0)
        & (jnp.maximum(miss, new[0]) <= _NEARLY_FEASIBLE * here.values.size)
        & (promised > noise[1])
        & (fall >= _TRUSTED_SHARE * promised)
    )
    passed = (improves & allowed) | drowned
    if is_sparse(here.jacobian):
        # A smooth guess nearly meets thousands of rows, and its entry can bar the way to the rest.
        # Steps that mend the violation then cross the filter, as a restoration would, and keep it.
        passed = passed | ((miss > noise[0]) & (new[0] <= (1 - _MENDED * search.length) * miss))
    accepted = sample.is_finite & jnp.all(jnp.isfinite(new)) & (passed | trusted)
    taboo = jnp.where(descending & armijo, taboo, jnp.concatenate([corner[None, :], taboo[:-1]]))
    taboo = jnp.concatenate([new[None, :], jnp.where(passed, taboo, jnp.inf)])
    return accepted, drowned & (search.refusals == 0), sample.is_finite & (new[0] > miss), taboo


def next_search(
    problem: Problem,
    system: newton.NewtonSystem | newton.SparseSystem,
    memory: InteriorMemory,
    sample: Linear,
    accepted: Array,
    curved: Array,
) -> Search:
    """A new direction after an accepted step; else one second-order correction, then an arc."""
    here, point, _, scales, barrier, _, _, last, *_ = memory
    correct = ~accepted & curved & (last.refusals == 0)
    residual = residual_of(point, here.values)
    residual = jnp.where(
        correct, last.length * residual + residual_of(last.trial, sample.values), residual
    )
    gaps, exists = gaps_of(problem, point.x, point.slacks)

    def direction(lift: Array | float) -> PrimalDual:
        return newton.direction(problem, system, here, point, scales, barrier, residual, lift)

    if is_sparse(here.jacobian):
        slope_along = partial(_slope_along, problem, memory)
        found = centred_step(direction, slope_along, point, (gaps, exists), barrier, accepted)
    else:
        found = direction(0.0)
    step = select(accepted | correct, found, last.step)
    keep = jnp.clip(barrier / scales.fun, epsilon(barrier) ** 0.25, 0.01)
    longest = longest_step(gaps, jnp.where(exists, gap_change(step), 0), keep)
    longest = jnp.minimum(longest, divide(_LONGEST_MOVE, largest(step.x / scales.x), 1.0))
    length = jnp.where(accepted | correct, longest, last.length / 2)
    x, slacks, multipliers = (
        start + length * change for start, change in zip(point[:3], step[:3], strict=True)
    )
    miss = jnp.sum(jnp.abs(residual_of(last.trial, sample.values)) / scales.rows)
    # The parabola mixes three interior points, so it is interior too.
    follow = ~accepted & ~correct & (~last.corrected | (miss < last.miss))
    arc = jnp.where(follow, last.arc[0], 0), jnp.where(follow, last.arc[1], 0)
    x, slacks = x + length**2 * arc[0], slacks + length**2 * arc[1]
    learnt = (x - last.trial.x) / last.length**2, (slacks - last.trial.slacks) / last.length**2
    # Rounding must not close a gap. Far from zero, the least one is a few units in the last place.
    if problem.bounded:
        lower, upper = problem.box(x)
        x = jnp.where(
            x <= lower, lower + rounding(x), jnp.where(x >= upper, upper - rounding(x), x)
        )
    x = jnp.where(
        jnp.all(gaps_of(problem, x, slacks)[0][slacks.size :].reshape(2, -1) > 0, axis=0),
        x,
        point.x,
    )
    trial = PrimalDual(
        x,
        slacks,
        multipliers,
        point.duals + longest_step(point.duals, step.duals, keep) * step.duals,
    )
    step, length = select(correct, (last.step, last.length), (step, length))
    refusals = jnp.where(accepted, 0, last.refusals + 1)
    return Search(step, length, trial, correct, refusals, select(correct, learnt, arc), miss)
