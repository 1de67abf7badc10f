"""Sequential quadratically constrained quadratic programming."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import ending
from ...inputs.options import require_instance, require_positive
from ...linalg.basics import divide, dot, epsilon, largest, matmul, outer, select
from ...linalg.eigen import positive_part
from ...radius import Lambda1, RadiusRule, Trial
from ..convex import uvqcqp
from ..convex.subspaces import Quadratics
from .local import Linear, Scales, rated, revised_scales
from .restoration import ConstrainedSolver

# Idle steps before a stall. A saturated penalty doubles at each, so it can grow 4,096-fold.
_PATIENCE = 12


class SQCQPMemory(NamedTuple):
    """`penalties` holds one σ for each constraint, in units of f for one of the constraint."""

    here: Linear
    scales: Scales
    penalties: Array
    multipliers: Array
    trial: Array
    predicted: Array
    least_error: Array
    idle: Array


class SQCQP(ConstrainedSolver):
    """Sequential quadratically constrained quadratic programming.

    Where `SQP` makes the constraints linear, this gives them and f convex quadratic models.
    A step minimises their ℓ1 penalty function within a box, by the method of `solve_qcqp`. An
    equality counts as two inequalities. Use it on small problems with strongly curved convex
    constraints. Where they are not convex its rate is linear, and `SQP` is faster.

    Attributes:
        penalty: A fixed σ, in the user's units. By default each constraint has its own, which is
            raised while the steps leave it violated and otherwise follows its multiplier.
        radius: The rule that resizes the box, from `jo.radius`.
        initial_radius: The first radius, in multiples of the variables' sizes.
    """

    penalty: Scalar | None = None
    radius: RadiusRule = Lambda1(creep=1.26)
    initial_radius: Scalar = 1.0

    budget = 3000

    def __post_init__(self) -> None:
        require_instance("radius", self.radius, RadiusRule, "jo.radius.Lambda1()")
        require_positive(self, "penalty", "initial_radius")

    @property
    def order(self) -> int:
        return 2

    @property
    def max_variables(self) -> int:
        return 200

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        here = Linear.blank(problem, state.x)
        caution = here.values + 10 ** attempt.astype(state.x.dtype)
        memory = SQCQPMemory(
            here,
            Scales.blank(here),
            caution,
            kkt.multipliers_of(state),
            state.x,
            here.fun,
            state.error,
            jnp.int32(0),
        )
        return state.replace(memory=memory, step_size=here.fun + self.initial_radius)

    def advance(self, problem: Problem, state: State) -> State:
        old, fresh, eps = state.memory, state.fresh, epsilon(state.x)
        sample = Linear.at(problem, old.trial)

        def merit(at: Linear) -> Array:
            return at.fun + dot(old.penalties, jnp.abs(kkt.violations(problem, at.x, at.values)))

        actual, length = (
            merit(old.here) - merit(sample),
            largest(divide(sample.x - state.x, old.scales.x)),
        )
        terms = jnp.abs(old.here.grad) + matmul(
            jnp.where(old.multipliers != 0, old.penalties, 0), jnp.abs(old.here.jacobian)
        )
        noise = 10 * eps * (jnp.abs(old.here.fun) + dot(terms, jnp.abs(state.x)))
        drowned = old.predicted <= noise
        ratio = jnp.where(drowned, jnp.where(actual >= -noise, 0.5, -1), actual / old.predicted)
        ratio = jnp.where(sample.is_finite, ratio, -jnp.inf)
        accepted = fresh | (ratio >= self.radius.accept)
        old_radius = jnp.minimum(
            state.step_size, jnp.where(accepted, jnp.maximum(1e3 * length, 1), length)
        )
        radius = self.radius.resize(old_radius, Trial(ratio, length, -old.predicted, old.predicted))
        here = select(accepted, sample, old.here)
        after = state.moved(here.x, here.fun, here.grad).counted()
        after = after.replace(step_size=jnp.where(fresh, state.step_size, radius))

        hessians = _hessians(problem, here.x)
        scales = revised_scales(problem, state, here, hessians[0], old.scales, accepted)
        natural = scales.fun / scales.rows
        first = jnp.maximum(3 * old.penalties * natural, 1.5 * jnp.abs(old.multipliers))
        penalties = jnp.where(fresh, first, old.penalties)
        if self.penalty is None:
            penalties = jnp.where(fresh, penalties, _adapted(problem, old, here, scales))
        else:
            penalties = jnp.full_like(penalties, self.penalty)
        trial, multipliers, predicted = _propose(
            problem, here, hessians, scales, penalties, after.step_size
        )
        bend = matmul(
            jnp.concatenate([jnp.ones(1, multipliers.dtype), multipliers]),
            hessians.reshape(len(hessians), -1),
        )
        after = rated(problem, after, here, bend.reshape(hessians.shape[1:]), multipliers)

        unmoved = (
            drowned | (length < eps**0.5) | (largest(penalties / natural) > eps**-0.5)
        ) & ~fresh
        idle = jnp.where(
            after.error < 0.9 * old.least_error, 0, old.idle + unmoved.astype(old.idle.dtype)
        )
        stuck = idle > _PATIENCE
        status = ending(sample.is_finite, fresh, stuck)
        memory = SQCQPMemory(
            here,
            scales,
            penalties,
            multipliers,
            trial,
            predicted,
            jnp.minimum(after.error, old.least_error),
            idle,
        )
        return after.replace(status=status, memory=memory)


def _hessians(problem: Problem, x: Array) -> Array:
    def one(weights: Array) -> Array:
        return problem.hessian(
            x, lambda v: weights[0] * problem.value(v) + dot(weights[1:], problem.stacked(v))
        )

    return jax.lax.map(one, jnp.eye(problem.is_equality(x).size + 1, dtype=x.dtype))


def _adapted(problem: Problem, old: SQCQPMemory, here: Linear, scales: Scales) -> Array:
    """Raise each σ that the last multiplier rose to without halving the violation."""
    before, after = (jnp.abs(kkt.violations(problem, at.x, at.values)) for at in (old.here, here))
    saturated = jnp.abs(old.multipliers) >= 0.99 * old.penalties
    raised = old.penalties * jnp.where(after > before / 2, 2.0, 1.2)
    # An equality's σ stiffens the model along it, so it is kept close to the multiplier.
    off = jnp.clip(30 * after / scales.rows, 1e-8, 3)
    floor = jnp.where(problem.is_equality(here.x), off, 10) * scales.fun / scales.rows
    return jnp.where(
        saturated,
        raised,
        jnp.maximum(jnp.maximum(1.5 * jnp.abs(old.multipliers), floor), 0.7 * old.penalties),
    )


def _propose(
    problem: Problem, here: Linear, hessians: Array, scales: Scales, penalties: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """The minimiser of the model, its multipliers and its decrease."""
    count, equalities = len(hessians), int(problem.is_equality(here.x).sum())
    chosen = np.r_[:count, 1 : 1 + equalities]
    signs = np.r_[np.ones(count), -np.ones(equalities)].astype(here.x.dtype)
    weights = jnp.concatenate([jnp.ones(1, radius.dtype), penalties])[chosen] * signs / scales.fun
    matrices = hessians[chosen] * outer(scales.x, scales.x)[None] * weights[:, None, None]
    model = Quadratics(
        jax.lax.map(positive_part, matrices),
        jnp.concatenate([here.grad[None, :], here.jacobian])[chosen] * outer(weights, scales.x),
        jnp.concatenate([0 * here.fun[None], here.values])[chosen] * weights,
    )
    below, above = ((side - here.x) / scales.x for side in problem.box(here.x))
    walk = uvqcqp.minimise(
        model, 0 * here.x, (jnp.maximum(below, -radius), jnp.minimum(above, radius))
    )
    shares = walk.shares[: count - 1] - jnp.pad(
        walk.shares[count - 1 :], (0, count - 1 - equalities)
    )
    predicted = (model.penalised(0 * here.x) - model.penalised(walk.x)) * scales.fun
    return problem.landing(here.x, walk.x, scales.x), shares * penalties, predicted
