"""Uzawa's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.convergence.accuracy import default_tolerance
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds, is_one_of
from ...inputs.options import require_positive
from ...linalg.basics import all_finite, divide, dot, epsilon, largest, norm, select
from .restoration import NestedConstrainedSolver

# A step need only beat the worst of this many last values, as is usual with Barzilai and Borwein's.
_WINDOW = 10


class Dual(NamedTuple):
    """The multipliers, the dual function's gradient there, and its last few values."""

    multipliers: Array
    values: Array
    recent: Array
    first_step: Array


class Uzawa(NestedConstrainedSolver):
    """Gradient ascent on the dual: minimises the Lagrangian, then moves the multipliers by ρ·c(x).

    It needs a Lagrangian that has a minimum, as for a strictly convex f with convex constraints.
    Where it has none the result is `UNBOUNDED`, even if the problem is not: use
    `AugmentedLagrangian` then.

    Attributes:
        inner: The solver of the subproblems; by default that of `minimize`.
        dual_step: A fixed ρ. By default it follows the dual's curvature (Barzilai and Borwein), and
            is cut back when the dual function would fall.
    """

    dual_step: Scalar | None = None

    budget = 5000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "dual_step")

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        multipliers = jnp.concatenate([state.eq, state.ineq])
        return state.replace(
            memory=Dual(multipliers, multipliers, jnp.full(_WINDOW, -state.fun), state.step_size)
        )

    def advance(self, problem: Problem, state: State) -> State:
        old, first, eps = state.memory, state.nit == 0, epsilon(state.x)
        multipliers = old.multipliers + state.step_size * old.values
        multipliers = jnp.where(problem.is_equality(state.x) | (multipliers > 0), multipliers, 0)
        found = self.minimise(
            problem, state, problem.lagrangian(multipliers), default_tolerance(multipliers) ** 1.5
        )
        after, values = (
            kkt.measure(problem, state.replace(x=found.x), multipliers),
            problem.stacked(found.x),
        )
        minimal = ~is_one_of(found.status, Status.UNBOUNDED, Status.DIVERGED, Status.NON_FINITE)
        accepted = first | minimal
        if self.dual_step is None:
            noise = 100 * eps * (jnp.abs(after.fun) + dot(jnp.abs(multipliers), jnp.abs(values)))
            accepted = first | (minimal & (found.fun >= jnp.min(old.recent) - noise))
            moved = multipliers - old.multipliers
            bend = -dot(moved, values - old.values)
            natural = divide(
                jnp.abs(state.origin.fun - after.fun) + jnp.abs(after.fun), norm(values) ** 2
            )
            step = jnp.minimum(
                jnp.where(bend > 0, dot(moved, moved) / bend, jnp.inf), 100 * state.step_size
            )
            step = jnp.where(
                first,
                jnp.where(natural > 0, natural, 1),
                jnp.where(accepted, step, state.step_size / 4),
            )
        else:
            step = jnp.asarray(self.dual_step, multipliers.dtype)

        recent = jnp.where(first, found.fun, jnp.concatenate([old.recent[1:], found.fun[None]]))
        memory = select(
            accepted, Dual(multipliers, values, recent, jnp.where(first, step, old.first_step)), old
        )
        if problem.multipliers is not None and self.dual_step is None:
            # Near a solution the constraints nearly vanish, so their values suggest a vast step.
            rows = kkt.constraint_scales(problem, found.x, kkt.variable_lengths(state, found.x))
            modest = divide(dot(multipliers, multipliers), dot(jnp.abs(multipliers), rows))
            step = jnp.where(first & (modest > 0), jnp.minimum(step, modest), step)
        still = (
            jnp.all(multipliers == old.multipliers) | (after.settled & jnp.all(found.x == state.x))
        ) & ~first
        endless = largest(multipliers) > eps**-0.6 * old.first_step * largest(
            values
        ) + eps**-0.6 * jnp.abs(after.fun) / largest(values)
        status = first_that_holds(
            (state.fresh & ~all_finite(after.grad, values), Status.NON_FINITE),
            (first & ~minimal, Status.UNBOUNDED),
            (~accepted & (self.dual_step is not None), Status.DIVERGED),
            (still | (endless & ~first), Status.STALLED),
        )
        after = select(accepted & (minimal | state.fresh), after, state).counted(
            found.nfev, found.njev
        )
        return after.replace(
            status=status, memory=memory, step_size=jnp.where(state.fresh, 0, step)
        )
