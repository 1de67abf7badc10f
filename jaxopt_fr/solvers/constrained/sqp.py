"""Sequential quadratic programming."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import ending
from ...inputs.options import require_instance, require_positive
from ...linalg.basics import diagonal, divide, dot, epsilon, largest, matmul, outer, select, tiny
from ...radius import Extrapolated, RadiusRule, Trial
from ...tracing.record import static
from ..subproblems.elastic import Model, convexify, elastic_step, escape
from .local import LagrangianSolver, Linear, Scales, rated, revised_scales

# Steps that neither lower the merit beyond rounding nor halve the error, before that is a stall.
_PATIENCE = 4
# A correction gains one order in the step's length. Ipopt allows as many, while they converge.
_CORRECTIONS = 4
# The share of its gap to a bound that a shy variable keeps, as an interior point's step does.
_SHY_SHARE = 0.01


class Plan(NamedTuple):
    """The point to try, the merit function's `predicted` decrease there, and its `slope`.

    `held` marks the bounds that the step presses on. It removes the share `gain` of the
    violation.
    """

    x: Array
    step: Array
    multipliers: Array
    held: Array
    penalty: Array
    predicted: Array
    slope: Array
    gain: Array


class SQPMemory(NamedTuple):
    """`corrections` counts those made to the plan, whose last trial had the violation `miss`.

    `idle` counts steps that led nowhere. `shy` marks the variables that may only approach a
    bound, since f is not finite on it.
    """

    here: Linear
    hessian: Array
    scales: Scales
    plan: Plan
    corrections: Array
    miss: Array
    idle: Array
    shy: Array


class SQP(LagrangianSolver):
    """Sequential quadratic programming, the default under constraints.

    Each step solves a quadratic program on the linearised constraints, and is judged by the ℓ1
    merit function, whose penalty adapts itself. Inconsistent linearisations become elastic. A step
    that is refused for the curvature of the constraints gets a second-order correction, which
    cures the Maratos effect. With many active inequalities, `InteriorPoint` is faster.

    Attributes:
        curvature: The model of the Lagrangian's Hessian, from `jo.curvature`. `BFGS()` is damped
            as Powell does.
        radius: The rule that resizes a box-shaped trust region, from `jo.radius`. None makes it a
            line search: a refused step s with the correction c is shortened along ξs + ξ²c.
        initial_radius: The longest first step, in multiples of the variables' sizes.
        correction: Whether to try second-order corrections.
    """

    radius: RadiusRule | None = Extrapolated(leap=10.0)
    initial_radius: Scalar = 1.0
    correction: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "initial_radius")
        if self.radius is not None:
            require_instance("radius", self.radius, RadiusRule, "jo.radius.Extrapolated()")

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        here, caution = Linear.blank(problem, state.x), 10 ** attempt.astype(state.x.dtype)
        zero = here.fun
        multipliers = kkt.multipliers_of(state)
        plan = Plan(state.x, here.grad, multipliers, here.grad > 0, caution, zero, zero, zero)
        memory = SQPMemory(
            here,
            outer(here.grad, here.grad),
            Scales.blank(here),
            plan,
            jnp.int32(0),
            zero,
            jnp.int32(0),
            plan.held,
        )
        return state.replace(
            memory=memory, step_size=(self.initial_radius / caution**0.5).astype(zero.dtype)
        )

    def advance(self, problem: Problem, state: State) -> State:
        old, fresh, rule = state.memory, state.fresh, self.radius or Extrapolated(leap=10.0)
        sample = Linear.at(problem, old.plan.x)
        trial, drowned, curved, miss = _judge(problem, state, sample)
        accepted = fresh | (trial.ratio >= rule.accept)
        converging = (old.corrections < _CORRECTIONS) & (miss < old.miss / 2)
        correct = ~accepted & curved & ((old.corrections == 0) | converging) & self.correction
        corrections = jnp.where(correct, old.corrections + 1, 0)
        shy = _shy(problem, state, sample, accepted)
        # A bound that spoilt the trial is no reason to shorten the other variables' steps.
        replan = jnp.any(shy & ~old.shy)
        radius = jnp.where(
            fresh | correct | replan, state.step_size, rule.resize(state.step_size, trial)
        )

        here = select(accepted, sample, old.here)
        hessian = self.revised_hessian(
            problem, state, old.hessian, old.here, here, old.plan.multipliers
        )
        scales = revised_scales(problem, state, here, hessian, old.scales, accepted)
        after = state.moved(here.x, here.fun, here.grad).counted()
        after = after.replace(step_size=radius.astype(here.x.dtype))
        model = jnp.where(correct, old.hessian, hessian)
        memory = SQPMemory(here, model, scales, old.plan, corrections, miss, old.idle, shy)
        if self.radius is None:
            plan = lax.cond(
                accepted | correct | replan,
                lambda: _plan_or_correct(problem, after, memory, sample),
                lambda: _shortened(problem, after, old),
            )
        else:
            plan = _plan_or_correct(problem, after, memory, sample)

        after = _with_step_error(
            rated(problem, after, here, hessian, plan.multipliers), plan, scales
        )
        blocked = accepted & (plan.gain < 1e-3 * jnp.minimum(radius, 1))
        futile = (drowned | blocked) & ~(after.error < state.error / 2)
        # A variable that leaves a singular bound takes tiny steps, each far longer than the last.
        gathering = accepted & (plan.predicted > 2 * old.plan.predicted) & (old.plan.predicted > 0)
        idle = jnp.where(
            futile, jnp.where(gathering, old.idle, old.idle + 1), jnp.where(accepted, 0, old.idle)
        )
        still = jnp.all(plan.x == here.x) & ~correct
        stuck = (idle > _PATIENCE) | still | ~(largest(plan.step) > epsilon(radius) ** 1.5)
        memory = memory._replace(plan=plan, idle=idle)
        return after.replace(status=ending(sample.is_finite, fresh, stuck), memory=memory)


def _shy(problem: Problem, state: State, sample: Linear, accepted: Array) -> Array:
    """The variables whose landing on a bound made a trial non-finite, as x·log x does at zero."""
    old, (lower, upper) = state.memory, problem.box(state.x)
    if not problem.bounded:
        return old.shy
    landed = ((sample.x <= lower) | (sample.x >= upper)) & (sample.x != state.x)
    singular = landed & ~jnp.isfinite(sample.grad + jnp.sum(sample.jacobian, axis=0))
    blamed = jnp.where(jnp.any(singular), singular, landed & ~sample.is_finite)
    # One whose curvature does not grow as it nears the bound was blamed wrongly, and may land.
    room = jnp.minimum(state.x - lower, upper - state.x)
    innocent = _SHY_SHARE**2 * jnp.abs(state.grad) > room * jnp.abs(diagonal(old.hessian))
    return (old.shy & ~(accepted & innocent)) | blamed


def _judge(problem: Problem, state: State, sample: Linear) -> tuple[Trial, Array, Array, Array]:
    """The trial; whether rounding hides its worth; whether curvature spoilt it; its miss."""
    here, _, scales, plan, *_ = state.memory

    def infeasibility(values: Array) -> Array:
        return jnp.sum(jnp.abs(kkt.violations(problem, here.x, values)) / scales.rows)

    linear = here.values + matmul(here.jacobian, plan.step * scales.x)
    left = infeasibility(sample.values)
    actual = (here.fun - sample.fun) / scales.fun + plan.penalty * (
        infeasibility(here.values) - left
    )
    terms = matmul(jnp.abs(here.jacobian), jnp.abs(here.x)) / scales.rows
    bulk = (jnp.abs(here.fun) + dot(jnp.abs(here.grad), jnp.abs(here.x))) / scales.fun
    noise = (
        10
        * epsilon(actual)
        * (bulk + plan.penalty * jnp.sum(jnp.where(plan.multipliers != 0, terms, 0)))
    )
    drowned = (plan.predicted <= noise) & ~state.fresh
    ratio = jnp.where(drowned, jnp.where(actual >= -noise, 0.5, -1), actual / plan.predicted)
    ratio = jnp.where(sample.is_finite, ratio, -jnp.inf)
    # What the step would have gained if it had followed the constraints' curvature.
    spoilt = left - infeasibility(linear)
    ideal = (
        actual + plan.penalty * spoilt - dot(plan.multipliers, sample.values - linear) / scales.fun
    )
    curved = sample.is_finite & (ideal > 0) & (spoilt < largest(plan.step))
    mild = (ratio > 0) & ~drowned & (spoilt < largest(plan.step) / 10)
    ratio = jnp.where(mild, jnp.maximum(ratio, jnp.minimum(ideal / plan.predicted, 0.9)), ratio)
    return Trial(ratio, largest(plan.step), plan.slope, plan.predicted), drowned, curved, left


def _plan_or_correct(problem: Problem, state: State, memory: SQPMemory, trial: Linear) -> Plan:
    """A correction solves the last program again, with the constraints' error at the trial."""
    here = memory.here
    missed = trial.values - matmul(here.jacobian, trial.x - here.x)
    values = jnp.where(memory.corrections > 0, missed, here.values)
    plan = _plan(problem, state, memory, here._replace(values=values))
    return select(memory.corrections > 0, memory.plan._replace(x=plan.x), plan)


def _plan(problem: Problem, state: State, memory: SQPMemory, here: Linear) -> Plan:
    scales, last, radius = memory.scales, memory.plan, state.step_size
    below, above = ((side - here.x) / scales.x for side in problem.box(here.x))
    # What a shy variable keeps of its gap must survive rounding, and its curvature not overflow.
    least = (4 * epsilon(radius) * jnp.abs(here.x) + tiny(radius) ** 0.25) / scales.x
    below, above = (
        jnp.where(
            memory.shy, jnp.sign(gap) * jnp.maximum((1 - _SHY_SHARE) * jnp.abs(gap) - least, 0), gap
        )
        for gap in (below, above)
    )
    model = Model(
        here.grad * scales.x / scales.fun,
        memory.hessian * outer(scales.x, scales.x) / scales.fun,
        here.values / scales.rows,
        here.jacobian * outer(1 / scales.rows, scales.x),
        4 * epsilon(radius) * matmul(jnp.abs(here.jacobian), jnp.abs(here.x)) / scales.rows,
        jnp.asarray(problem.is_equality(here.x)),
        jnp.maximum(below, -radius),
        jnp.minimum(above, radius),
    )
    convex = convexify(model, model.equality | (last.multipliers > 0), last.held | (below >= above))
    found, penalty = elastic_step(model, convex, last.penalty)
    multipliers, pushed_up, pushed_down = jnp.split(
        found.multipliers, [model.values.size, model.values.size + here.x.size]
    )
    top, bottom = (pushed_up > 0) & (above <= radius), (pushed_down > 0) & (below >= -radius)
    step = jnp.where(top, above, jnp.where(bottom, below, escape(model, convex, found, radius)))
    step = jnp.clip(step, model.below, model.above)
    x = problem.landing(here.x, step, scales.x)

    gain, decrease = model.gain(step), model.decrease(step)
    # Part of the predicted decrease must come from feasibility, or the step could trade it away.
    meaningful = gain > jnp.maximum(
        10 * jnp.sum(model.noise), 1e-3 * model.infeasibility(model.values)
    )
    penalty = jnp.where(meaningful, jnp.maximum(penalty, -decrease / (0.7 * gain)), penalty)
    share = jnp.where(
        model.infeasibility(model.values) > 1e3 * jnp.sum(model.noise),
        divide(gain, model.infeasibility(model.values)),
        1,
    )
    slope = dot(model.grad, step) - penalty * gain
    return Plan(
        x,
        step,
        multipliers * scales.fun / scales.rows,
        top | bottom,
        penalty,
        decrease + penalty * gain,
        slope,
        share,
    )


def _shortened(problem: Problem, state: State, memory: SQPMemory) -> Plan:
    """The last step, cut back to the radius: along a parabola, if it was corrected."""
    plan = memory.plan
    share = state.step_size / largest(plan.step)
    step = share * plan.step
    predicted = -share * plan.slope + share**2 * (plan.predicted + plan.slope)
    correction = plan.x - state.x - plan.step * memory.scales.x
    x = problem.clip(state.x + step * memory.scales.x + share**2 * correction)
    return plan._replace(
        x=x, step=step, predicted=predicted, slope=share * plan.slope, gain=share * plan.gain
    )


def _with_step_error(state: State, plan: Plan, scales: Scales) -> State:
    """An ill-conditioned problem can meet the KKT test early, so the step must be small too."""
    eps = epsilon(state.x)
    matters = plan.predicted > 8 * eps * jnp.abs(state.fun) / scales.fun + eps**1.25
    moved = largest(plan.step * scales.x / kkt.variable_lengths(state, state.x))
    return state.replace(error=jnp.maximum(state.error, jnp.where(matters, moved, 0)))
