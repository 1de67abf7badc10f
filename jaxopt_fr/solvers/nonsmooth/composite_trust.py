"""The trust-region method for a norm of smooth residuals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.convergence.kkt import variable_lengths
from ...core.convergence.lengths import default_tolerance
from ...core.implicit.conditions import Face
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import ending
from ...inputs.options import require_instance, require_positive
from ...linalg.basics import all_finite, divide, dot, epsilon, largest, matmul, norm, outer, select
from ...radius import Extrapolated, RadiusRule, Trial
from ...tracing.record import static
from ..constrained.expansion import lagrangian_hessian
from ..subproblems.polyhedral import NormModel, NormStep, norm_step
from ..unconstrained.levenberg_marquardt import relative_metric

# Steps that neither lower f beyond rounding nor halve the error, before that is a stall.
_PATIENCE = 4
# A correction gains one order in the length of the step. As many are made as in `SQP`.
_CORRECTIONS = 4
# The roundings that a residual may be off by, in the size of its terms.
_ROUNDINGS = 4
# The most that a step off a bent kink is credited with: the region grows, but does not leap.
_HOPEFUL = 0.9


class Linearised(NamedTuple):
    x: Array
    residuals: Array
    jacobian: Array

    @property
    def noise(self) -> Array:
        terms = jnp.abs(self.residuals) + matmul(jnp.abs(self.jacobian), jnp.abs(self.x))
        return _ROUNDINGS * epsilon(self.x) * terms


class Plan(NamedTuple):
    """The point to try, with the decrease that the model and its linear part predict."""

    x: Array
    found: NormStep
    predicted: Array
    linear: Array


class CompositeMemory(NamedTuple):
    """`peak` holds the largest column norms so far, and `misfit` the start's Euclidean one.

    `corrections` counts those made to the plan, whose last trial had the ratio `ratio`.
    """

    here: Linearised
    plan: Plan
    peak: Array
    misfit: Array
    corrections: Array
    ratio: Array
    idle: Array


class CompositeTrust(Solver):
    """The trust region for ℓ1 and minimax fits, with bounds; the default under those losses.

    It linearises the residuals inside the norm, so the model has the kinks of f, and adds their
    curvature, weighted by a subgradient of the norm. Nothing is smoothed: the fit lands on its
    kinks, at Newton's rate. Success means that a subgradient of f vanishes. A variable
    with no effect at all, as on a plateau, ends it `STALLED`. A step takes the Hessian of a sum of
    the residuals, by differences if JAX cannot give it.

    Attributes:
        radius: The rule that resizes the box-shaped region, from `jo.radius`.
        initial_radius: The first radius, in multiples of the variables' sizes.
        correction: Whether a refused step gets a second-order correction, to follow a curved kink.

    References:
        Conn, Gould and Toint (2000), Trust-Region Methods, on nonsmooth problems.

    Examples:
        >>> solver = jo.solvers.CompositeTrust(initial_radius=1.0)
        >>> data = np.array([1, 2, 90])
        >>> found = jo.least_squares(lambda x: x - data, 0.0, loss="l1", solver=solver)
        >>> print(f"{found.x:.6f}")
        2.000000
    """

    radius: RadiusRule = Extrapolated(leap=10.0)
    initial_radius: Scalar = 0.1
    correction: bool = static(default=True)

    handles = frozenset({"bounds", "norm"})
    needs_residuals = True
    budget = 1000

    def __post_init__(self) -> None:
        require_instance("radius", self.radius, RadiusRule, "jo.radius.Extrapolated()")
        require_positive(self, "initial_radius")

    @property
    def exact_error(self) -> bool:
        return True

    @property
    def max_variables(self) -> int:
        return 500

    def init(self, problem: Problem, x: Array) -> State:
        if problem.norm is None:
            raise ValueError(
                'CompositeTrust minimises a norm with kinks: give loss="l1" or loss="minimax", or'
                " leave `solver` out for least squares."
            )
        r = jnp.zeros(jax.eval_shape(problem.residual_vector, x).shape, x.dtype)
        zero, none = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        plan = Plan(x, NormStep.blank(problem.norm, x, r), zero, zero)
        here, count = Linearised(x, r, outer(r, none)), jnp.int32(0)
        memory = CompositeMemory(here, plan, none, zero, count, zero, count)
        return State.at(x, memory, step_size=(zero + self.initial_radius).astype(x.dtype))

    def step(self, problem: Problem, state: State) -> State:
        old, fresh = state.memory, state.fresh
        r, columns = problem.columns(problem.residual_vector, old.plan.x)
        sample, finite = Linearised(old.plan.x, r, columns.T), all_finite(r, columns)
        trial, drowned = _judge(problem, state, sample, finite)
        accepted = fresh | (trial.ratio >= self.radius.accept)
        converging = (old.corrections < _CORRECTIONS) & (1 - trial.ratio < (1 - old.ratio) / 2)
        curved = ~accepted & finite & ~drowned & jnp.any(old.plan.found.kinks)
        correct = curved & ((old.corrections == 0) | converging) & self.correction
        radius = jnp.where(
            fresh | correct, state.step_size, self.radius.resize(state.step_size, trial)
        )

        here = select(accepted, sample, old.here)
        peak = jnp.maximum(old.peak, jnp.sqrt(jnp.sum(here.jacobian**2, axis=0)))
        misfit = jnp.where(fresh, norm(r), old.misfit)
        weights = jnp.where(fresh, jax.grad(problem.combine)(r), old.plan.found.subgradient)
        after = state.moved(here.x, problem.combine(here.residuals), matmul(weights, here.jacobian))
        after = after.counted().replace(step_size=radius.astype(r.dtype))
        hessian = _weighted_hessian(problem, after, weights)

        # A correction solves the last program again, with the residuals' error at the trial.
        missed = r - matmul(here.jacobian, sample.x - here.x)
        posed = here._replace(residuals=jnp.where(correct, missed, here.residuals))
        sizes = 1 / relative_metric(problem, after, peak, misfit)
        plan = _plan(problem, posed, hessian, sizes, after.step_size, old.plan.found)
        plan = select(correct, old.plan._replace(x=plan.x), plan)

        after = _rated(problem, after, here, hessian, plan, sizes)
        # The first Hessian knew no kinks, and so cannot show that a point is no saddle.
        after = after.replace(error=jnp.where(fresh, jnp.inf, after.error))
        futile = (drowned | jnp.all(plan.x == here.x)) & ~(after.error < state.error / 2)
        idle = jnp.where(futile, old.idle + 1, jnp.where(accepted, 0, old.idle))
        stuck = (idle > _PATIENCE) | ~all_finite(plan.x)
        corrections = jnp.where(correct, old.corrections + 1, 0)
        memory = CompositeMemory(here, plan, peak, misfit, corrections, trial.ratio, idle)
        return after.replace(status=ending(finite, fresh, stuck), memory=memory)

    def sensitivity_data(self, state: State) -> Face:
        here, found = state.memory.here, state.memory.plan.found
        kinked = jnp.any(found.kinks.reshape(-1, here.residuals.size), axis=0)
        moves = matmul(jnp.abs(here.jacobian), variable_lengths(state, here.x))
        exact = jnp.all(jnp.abs(here.residuals) <= default_tolerance(here.x) * moves)
        return Face(found.subgradient, kinked, exact)


def _weighted_hessian(problem: Problem, state: State, weights: Array) -> Array:
    modes = problem.modes._replace(second=problem.modes.second and not problem.differenced)
    weighted = Problem(
        lambda x: dot(weights, problem.residual_vector(x)),
        lower=problem.lower,
        upper=problem.upper,
        modes=modes,
    )
    return lagrangian_hessian(weighted, state)


def _judge(
    problem: Problem, state: State, sample: Linearised, finite: Array
) -> tuple[Trial, Array]:
    """The trial, and whether rounding hides its worth."""
    here, plan = state.memory[:2]
    actual, noise = state.fun - problem.combine(sample.residuals), problem.combine(here.noise)
    drowned = (plan.predicted <= noise) & ~state.fresh
    ratio = jnp.where(drowned, jnp.where(actual >= -noise, 0.5, -1), actual / plan.predicted)
    # A step that only lost to the bending of its kinks must not keep the region small.
    along = (state.fun - dot(plan.found.subgradient, sample.residuals)) / plan.predicted
    ratio = jnp.where((ratio > 0) & ~drowned, jnp.fmax(ratio, jnp.minimum(along, _HOPEFUL)), ratio)
    ratio = jnp.where(finite, ratio, -jnp.inf)
    return Trial(ratio, largest(plan.found.step), -plan.linear, plan.predicted), drowned


def _plan(
    problem: Problem, here: Linearised, hessian: Array, sizes: Array, radius: Array, last: NormStep
) -> Plan:
    assert problem.norm is not None
    r, jacobian = here.residuals, here.jacobian * sizes[None, :]
    model = NormModel(r, jacobian, hessian * outer(sizes, sizes), here.noise)
    below, above = ((side - here.x) / sizes for side in problem.box(here.x))
    box = jnp.maximum(below, -radius), jnp.minimum(above, radius)
    found = norm_step(problem.norm, model, box, radius, last)
    step = found.step
    bounded = jnp.where(found.pressed > 0, above <= radius, below >= -radius)
    found = found._replace(pressed=jnp.where(bounded, found.pressed, 0))
    linear = problem.combine(r) - problem.combine(r + matmul(jacobian, step))
    predicted = linear - dot(step, matmul(model.hessian, step)) / 2
    return Plan(problem.landing(here.x, step, sizes), found, predicted, linear)


def _rated(
    problem: Problem, state: State, here: Linearised, hessian: Array, plan: Plan, sizes: Array
) -> State:
    """The plan's y must be a subgradient here too, Jᵀy must vanish, and so must the step."""
    found, tol, noise = plan.found, default_tolerance(here.x), problem.combine(here.noise)
    lengths, grad = variable_lengths(state, here.x), matmul(found.subgradient, here.jacobian)
    # A share is only known to the rounding of their sum.
    shares = found.shares + jnp.where(found.shares > 0, _ROUNDINGS * epsilon(grad) / tol, 0)
    slopes, bends = matmul(shares, jnp.abs(here.jacobian)), matmul(jnp.abs(hessian), lengths)
    stationarity = largest(divide(problem.projected(here.x, grad), slopes + bends))
    gap = state.fun - dot(found.subgradient, here.residuals)
    error = jnp.maximum(stationarity, jnp.where(gap <= noise, 0, gap / dot(slopes, lengths)))
    moved = jnp.where(plan.predicted > noise, largest(found.step * sizes / lengths), 0)

    lower, upper = problem.box(here.x)
    inert = jnp.all(here.jacobian == 0, axis=0) & (bends == 0) & (lower < upper)
    error = jnp.where(jnp.any(inert) | jnp.isnan(error), jnp.inf, error)
    error = jnp.where(state.fun == 0, 0, error)
    return state.replace(grad=grad, error=jnp.maximum(error, moved), settled=error <= tol**0.625)
