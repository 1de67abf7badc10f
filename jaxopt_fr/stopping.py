"""Stopping criteria, to pass as `tol`.

A plain number is usually the better `tol`: it asks for that relative accuracy in x, whatever the
scale of the problem. Use these to reproduce a published rule.
"""

import jax.numpy as jnp
from jax import Array

from .aliases import Scalar
from .core.convergence.accuracy import default_tolerance
from .core.convergence.criterion import Criterion, Progress
from .core.problem import Problem
from .core.solver import State
from .core.status import Status, first_that_holds
from .inputs.options import require_positive
from .linalg.basics import norm

__all__ = ["Combined", "Gradient", "RelativeGradient", "StepStagnation", "ValueStagnation"]


class _Threshold(Criterion):
    eps: Scalar

    def __post_init__(self) -> None:
        require_positive(self, "eps")

    def _converged(self, state: State, stationary: Array) -> Array:
        allowed = jnp.maximum(self.eps, default_tolerance(state.x))
        feasible = jnp.maximum(state.violation, state.slackness) <= allowed
        return first_that_holds((stationary & feasible, Status.CONVERGED))


class Gradient(_Threshold):
    """Stop when ‖∇f‖₂ < eps, in the user's units.

    With constraints the gradient is the Lagrangian's, and they too must hold to `eps`. The test
    depends on the scale of the problem, so use it only where you know that scale.
    """

    def verdict(self, problem: Problem, state: State, progress: Progress) -> Array:
        grad = problem.unscaled(problem.projected(state.x, state.grad))
        return self._converged(state, norm(grad) < self.eps)


class RelativeGradient(_Threshold):
    """Stop when ‖∇f‖₂ has fallen to `eps` times its value at the start, in scaled variables.

    Use it only to reproduce tables made with this rule: after a steep start it stops far from any
    minimum.
    """

    def verdict(self, problem: Problem, state: State, progress: Progress) -> Array:
        grad = problem.projected(state.x, state.grad)
        return self._converged(state, norm(grad) <= self.eps * progress.first_gradient)


class StepStagnation(_Threshold):
    """Stop when a step moves x by less than eps·(1 + ‖x‖₂).

    Use it to cut a slow solve short. Stagnation proves nothing, so the solve is a success only if
    the point also passes the optimality test; otherwise it is `STALLED`.
    """

    def verdict(self, problem: Problem, state: State, progress: Progress) -> Array:
        unit = 1.0 if problem.scale is None else problem.scale
        moved = norm((state.x - progress.previous.x) * unit)
        return _stagnated(state, (moved > 0) & (moved < self.eps * (1 + norm(state.x * unit))))


class ValueStagnation(_Threshold):
    """Stop when a step changes f by less than eps·(1 + |f|). Success is as for `StepStagnation`."""

    def verdict(self, problem: Problem, state: State, progress: Progress) -> Array:
        change = jnp.abs(state.fun - progress.previous.fun)
        moved = jnp.any(state.x != progress.previous.x)
        return _stagnated(state, moved & (change < self.eps * (1 + jnp.abs(state.fun))))


class Combined(_Threshold):
    """The textbook rule: `Gradient`, or both `StepStagnation` and `ValueStagnation`, at one `eps`.

    `max_iter` is its third clause. A stop by stagnation is a success only if the point also passes
    the optimality test.
    """

    def verdict(self, problem: Problem, state: State, progress: Progress) -> Array:
        optimal, step, value = (
            rule(self.eps).verdict(problem, state, progress)
            for rule in (Gradient, StepStagnation, ValueStagnation)
        )
        stagnant = (step == Status.STALLED) & (value == Status.STALLED)
        return first_that_holds(
            (optimal == Status.CONVERGED, Status.CONVERGED), (stagnant, Status.STALLED)
        )


def _stagnated(state: State, stagnant: Array) -> Array:
    return first_that_holds((stagnant | (state.error == 0), Status.STALLED))
