"""The proximal bundle method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.convergence.kkt import variable_sizes
from ...core.convergence.lengths import default_tolerance, probing_length, rounding
from ...core.implicit.kinks import Pieces
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import ending
from ...linalg.basics import all_finite, divide, dot, epsilon, largest, matmul, norm, put, select
from ..subproblems.planes import distinct_pieces, minimise_planes
from ..unconstrained.line import first_length


class Cuts(NamedTuple):
    """Linearisations of f at past points. `ages` is −1 in an empty slot."""

    points: Array
    values: Array
    slopes: Array
    ages: Array


class BundleMemory(NamedTuple):
    cuts: Cuts
    weights: Array
    trial: Array
    predicted: Array
    first_slope: Array
    concavity: Array
    idle: Array


class Bundle(Solver):
    """A proximal bundle method, for a convex f with kinks anywhere, within bounds. No options.

    It models f by the maximum of past linearisations, and minimises that near the best point.
    Success means that a mix of nearby subgradients vanishes, which for a convex f proves that no
    point within the size of x is lower by more than `tol` times |f|; that is 1e-12 by default.
    Derivatives of the solution follow the kinks that meet there.
    """

    handles = frozenset({"bounds"})

    @property
    def exact_error(self) -> bool:
        return True

    @property
    def max_variables(self) -> int:
        return 500

    def tolerance(self, x: Array) -> float:
        return default_tolerance(x) ** 1.5

    def init(self, problem: Problem, x: Array) -> State:
        size, zero = 2 * x.size + 8, jnp.zeros((), x.dtype)
        points = jnp.tile(x[None, :], (size, 1))
        cuts = Cuts(points, 0 * points[:, 0], 0 * points, jnp.full(size, -1, jnp.int32))
        return State.at(x, BundleMemory(cuts, cuts.values, x, zero, zero, zero, jnp.int32(0)))

    def step(self, problem: Problem, state: State) -> State:
        old, fresh, eps = state.memory, state.fresh, epsilon(state.x)
        fun, grad = problem.value_and_grad(old.trial)
        finite, gain = all_finite(fun, grad), state.fun - fun
        drowned = old.predicted <= 10 * eps * jnp.abs(state.fun)
        # Terms that cancel leave more noise than f shows: it gains less than convexity ensures.
        ensured, fall = dot(grad, state.x - old.trial), state.origin.fun - state.fun
        noisy = (gain < ensured) & (old.predicted - gain <= eps**0.75 * fall)
        by_slopes = noisy | (drowned & (gain >= -10 * eps * jnp.abs(fun)))
        gain = jnp.where(by_slopes, ensured + old.predicted / 2, gain)
        serious = fresh | (finite & (gain >= 0.1 * old.predicted))
        centre, value = select(serious, (old.trial, fun), (state.x, state.fun))
        after = state.moved(centre, value, grad).counted()
        slot = jnp.argmin(jnp.where(old.weights > 0, state.nfev, old.cuts.ages))
        cuts = Cuts(
            *(
                put(rows, slot, row)
                for rows, row in zip(old.cuts, (old.trial, fun, grad, state.nfev), strict=True)
            )
        )
        cuts = select(finite, cuts, old.cuts)

        # The steps lengthen while the model holds, and shorten when a new cut passes far below.
        distant = jnp.abs(gain + dot(grad, old.trial - state.x)) > 10 * old.predicted
        discount = old.concavity * dot(old.trial - state.x, old.trial - state.x)
        factor = jnp.where(
            serious,
            jnp.where(gain > 0.5 * old.predicted, 3.0, 1.3),
            jnp.where((distant & (gain < 0)) | (discount > old.predicted / 4), 0.7, 1.0),
        )
        length = jnp.where(
            fresh, first_length(old.trial, grad), state.step_size * jnp.where(finite, factor, 0.25)
        ).astype(fun.dtype)
        sizes = variable_sizes(after, after.x) + largest(after.x) / 100
        sizes = jnp.minimum(sizes, probing_length(after.x, after.origin.x))
        first_slope = jnp.where(fresh, norm(grad), old.first_slope)
        # A little concavity is always assumed, so that only nearby cuts can prove a solution.
        assumed = jnp.maximum(
            old.concavity * jnp.where(serious, 0.8, 1),
            1e-3 * first_slope / (norm(sizes) + norm(after.x - after.origin.x)),
        )
        errors, concavity = _errors(after, cuts, assumed)
        lower, upper = problem.box(after.x)
        box = (lower - after.x, upper - after.x) if problem.bounded else None
        step, weights = minimise_planes(cuts.slopes, cuts.ages >= 0, errors, length, box)
        slope = matmul(weights, cuts.slopes)
        predicted = dot(weights, errors) - dot(slope, step)

        possible = dot(weights, errors) + dot(jnp.abs(problem.projected(after.x, slope)), sizes)
        # With an offset, x cannot come closer to a kink than its rounding.
        grain = dot(matmul(weights, jnp.abs(cuts.slopes)), rounding(after.x))
        possible = jnp.maximum(possible - grain, 0)
        error = jnp.where(
            possible == 0, 0, possible / (jnp.abs(after.fun) + 0.01 * first_slope * norm(sizes))
        )
        # An f that has cancelled to zero is as noisy as its terms, whose size the start suggests.
        cancelled = state.settled & (old.predicted <= eps * jnp.abs(state.origin.fun))
        still = largest(step) <= eps**0.75 * largest(sizes) + largest(rounding(after.x))
        trial = problem.landing(after.x, step)
        # The cut from a null step excludes its trial, unless noise in f outweighs the prediction.
        gaps = jnp.max(jnp.abs(cuts.points - trial[None, :]), axis=1)
        repeated = ~serious & (jnp.min(gaps) <= eps**0.5 * largest(step))
        wasted = drowned | cancelled | still | repeated
        idle = jnp.where(error < state.error / 2, 0, old.idle + wasted)
        stuck = idle > 10 + step.size
        status = ending(finite, fresh, stuck)
        memory = BundleMemory(cuts, weights, trial, predicted, first_slope, concavity, idle)
        settled = error <= default_tolerance(error) ** 0.625
        return after.replace(
            grad=slope, error=error, settled=settled, status=status, step_size=length, memory=memory
        )

    def sensitivity_data(self, state: State) -> Pieces:
        (points, _, slopes, ages), memory = state.memory.cuts, state.memory
        offsets = points - state.x[None, :]
        return distinct_pieces(offsets, slopes, memory.weights, ages, memory.first_slope / 100)


def _errors(state: State, cuts: Cuts, concavity: Array) -> tuple[Array, Array]:
    """How far below f each cut passes here. With `concavity`, far cuts count as lower."""
    offsets = state.x[None, :] - cuts.points
    errors = state.fun - cuts.values - jnp.sum(cuts.slopes * offsets, axis=1)
    bulk = jnp.sum(jnp.abs(cuts.slopes) * (jnp.abs(cuts.points) + jnp.abs(offsets)), axis=1)
    bulk = bulk + jnp.abs(cuts.values) + (state.origin.fun - state.fun)
    squares = jnp.sum(offsets**2, axis=1)
    above = (cuts.ages >= 0) & (errors < -(epsilon(bulk) ** 0.75) * bulk)
    concavity = jnp.maximum(concavity, 2 * jnp.max(jnp.where(above, divide(-errors, squares), 0)))
    return jnp.maximum(jnp.abs(errors), concavity * squares), concavity
