"""End a descent once the likelihood has all but stopped rising.

A sloppy model has directions along which its parameters drift for ever, for gains that the
integrator's error hides. Its steps never shrink, so its stop is judged by the likelihood instead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.problem import Problem
from ..core.solver import State
from ..core.status import Status, first_that_holds
from ..driver.layer import Layer, within
from ..linalg.basics import diagonal, diagonal_matrix, dot, restrict
from ..linalg.dense import cholesky, solve_upper
from ..tracing.record import Record, static
from .objective import Objective

# A point from which the log-likelihood can rise by no more than this is within a seventieth of a
# standard error of the maximum.
_NEGLIGIBLE = 1e-4


class Patience(Record):
    """A descent is interrupted when its k-th `window` of evaluations gains under gain·kᵖᵒʷᵉʳ.

    The gain is in log-likelihood. One that `is_final` is then judged on the model as it was given.
    If it has not converged it goes on, unless it `gives_up`.
    """

    window: Any = 50
    gain: Any = _NEGLIGIBLE
    power: Any = 0
    is_final: Any = True
    gives_up: Any = False


def nat(objective: Objective, fun: Array) -> Array:
    """The change in a solver's f that is worth one unit of log-likelihood.

    Data that fit better than their given noise are judged by their scatter, as if it were unknown.
    """
    squares = objective.likelihood.squares
    if squares is None or not objective.is_least_squares:
        return jnp.ones_like(fun)
    variance = 2 * fun / objective.likelihood.count
    return jnp.minimum(variance, 1) if squares.known else variance


class Traces(NamedTuple):
    """Each variable's largest slope on the way, and the curvature at the end."""

    steepest: Array
    curvature: Any


class _Memory(NamedTuple):
    """`mark` is f at the start of the window, and `seen` counts the evaluations."""

    inner: Any
    mark: Array
    seen: Array
    exhausted: Array
    steepest: Array


class Impatient(Layer):
    """A least-squares solver under a `Patience`. A descent that is given up ends as `STOPPED`.

    `bend` is the share of each log variable's slope that the solver within adds to its curvature.
    Its sensitivity data are a pair: those of the solver within, and the `Traces`.
    """

    objective: Objective
    logged: Any
    bend: float = static()
    patience: Patience

    def init(self, problem: Problem, x: Array) -> State:
        state = self.inner.init(problem, x)
        memory = _Memory(state.memory, state.fun, jnp.int32(0), jnp.array(False), jnp.zeros_like(x))
        return state.replace(memory=memory)

    def step(self, problem: Problem, state: State) -> State:
        _, mark, seen, exhausted, steepest = state.memory
        after, patience = self.inner.step(problem, within(state)), self.patience
        due, windows = seen % patience.window == 0, (seen // patience.window).astype(mark.dtype)
        wanted = patience.gain * windows**patience.power * nat(self.objective, after.fun)
        exhausted = exhausted | (due & (seen > 0) & (mark - after.fun < wanted))
        status = first_that_holds(
            (exhausted & (after.status == Status.RUNNING), Status.STOPPED), otherwise=after.status
        )
        mark, steepest = jnp.where(due, after.fun, mark), jnp.fmax(steepest, jnp.abs(after.grad))
        memory = _Memory(after.memory, mark, seen + 1, exhausted, steepest)
        return after.replace(status=status, memory=memory)

    def resume(self, problem: Problem, state: State) -> State:
        after, least = self.inner.resume(problem, within(state)), self._negligible(state)
        stuck, interrupted = after.status == Status.STALLED, after.status == Status.STOPPED
        done = (stuck | interrupted) & (self._gain_left(problem, after) <= least)
        status = first_that_holds(
            (jnp.logical_not(self.patience.is_final), state.status),
            (done, Status.STALLED),
            (interrupted & jnp.logical_not(self.patience.gives_up), Status.RUNNING),
            otherwise=after.status,
        )
        noise = jnp.maximum(after.accuracy.noise, done * least)
        exhausted = state.memory.exhausted & ~interrupted
        return after.replace(
            status=status,
            settled=after.settled | done,
            accuracy=after.accuracy._replace(noise=noise),
            memory=state.memory._replace(inner=after.memory, exhausted=exhausted),
        )

    def _negligible(self, state: State) -> Array:
        return _NEGLIGIBLE * nat(self.objective, state.fun)

    def _gain_left(self, problem: Problem, state: State) -> Array:
        """What Newton's step gains, if a factor of e in a rate costs it half a negligible gain."""
        free = problem.free(state.x, state.grad)
        curvature = self.inner.verify(problem, state).curvature
        assert curvature is not None
        ridge = self._negligible(state) - self.bend * jnp.abs(state.grad)
        ridge = jnp.where(self.logged, ridge, 0)
        factor = cholesky(restrict(curvature + diagonal_matrix(ridge), free, 1.0))
        slope = solve_upper(factor, jnp.where(free, state.grad, 0), transpose=True)
        return jnp.where(jnp.all(diagonal(factor) > 0), dot(slope, slope) / 2, jnp.inf)

    def finish(self, problem: Problem, state: State) -> State:
        return self.verify(problem, state)

    def sensitivity_data(self, state: State) -> tuple[Any, Traces]:
        traces = Traces(state.memory.steepest, state.curvature)
        return super().sensitivity_data(state), traces
