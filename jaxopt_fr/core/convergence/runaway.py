"""Tell when a solve has no minimum to find, or has lost it."""

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import epsilon, largest, tiny
from ..problem import Problem
from ..solver import State
from ..status import Status

# How many times its start a point must be, for a spent budget to mean that there is no end. It is
# about 1/√ε in float64, where the curvature of a valley's floor is lost in that of its walls.
_HOPELESSLY_FAR = 1e7
# Solvers square f, so one is given up this far short of the value whose square overflows. The
# margin is for one more step, which can be a hundred times longer and so fall 100² times further.
_OVERFLOW_MARGIN = 1e-4
# A start high on a wall adds a drop that says nothing about the floor, so the floor's own fall is
# taken as the part below zero, but at least this share of the whole.
_FLOOR_SHARE = 0.01
# On a floor that falls like distanceᵖ, slope × distance is p times the fall. At a minimum it is
# zero. This threshold counts every p above a quarter as endless.
_LEAST_POWER = 0.25
# Newton's and secant steps at least halve an exponential. A stall's last moves gain far less.
_REAL_FALL = 0.9


def runaway(problem: Problem, state: State) -> list[tuple[Array, Status]]:
    """Tests for iterates or values that have left any scale that the start could stand for."""
    # At 1/ε times its start a point has lost the start in its rounding, which can stall it. One
    # that still moves is given the square of that, so no distant minimum is taken for none.
    eps = jnp.asarray(epsilon(state.x), state.x.dtype)
    vast = jnp.where(state.status == Status.STALLED, eps**-1, eps**-2)
    far = _is_beyond(state, vast)
    running = (state.status == Status.RUNNING) | ((state.status == Status.STALLED) & ~state.settled)
    diverged = (running & far & (state.fun > state.origin.fun), Status.DIVERGED)
    if problem.fun is None:
        return [diverged]
    lowest = _OVERFLOW_MARGIN * float(jnp.finfo(state.x.dtype).max) ** 0.5
    deep = state.fun < -jnp.maximum(lowest, vast * jnp.abs(state.origin.fun))
    falling = state.fun < jnp.minimum(state.origin.fun, 0)
    return [(running & (deep | (far & falling)) & _is_feasible(state), Status.UNBOUNDED), diverged]


def is_endless(problem: Problem, state: State, converged: Array, spent: Array) -> Array:
    """Whether a solve has ended far down a valley that still falls.

    Rounding in the walls hides the slope there from every local test. A solver then takes the point
    for a solution, or creeps on until its whole budget is `spent`.
    """
    if problem.fun is None or problem.prox is not None:
        return jnp.array(False)
    # A gradient's rounding grows with x. Within ε^-¼ times the start it is under ε^¾ of the slopes
    # met there, too little to hide a floor, so a solver that converges so near is believed.
    fooled = converged & _is_beyond(state, epsilon(state.x) ** -0.25)
    creeping = ~converged & spent & _is_beyond(state, _HOPELESSLY_FAR) & _is_feasible(state)
    return (fooled | creeping) & _is_still_falling(problem, state)


def is_fading(before: State, state: State, earlier: Array) -> Array:
    """Whether the last move that lowered f was still long, although f was already next to nothing.

    On the way to a minimum of zero the moves shrink with f. Down a tail such as exp(−x) they don't.
    """
    eps, (start, first) = epsilon(state.x), state.origin
    nothing = (before.fun > 0) & (before.fun < eps**2 * jnp.minimum(first, 1))
    long = largest(state.x - before.x) > eps**0.25 * largest(state.x - start)
    return jnp.where((state.fun < _REAL_FALL * before.fun) & ~before.fresh, nothing & long, earlier)


def has_underflowed(state: State) -> Array:
    """Whether f is so near zero that the squares of its slopes, which tests rely on, are lost."""
    return (state.fun >= 0) & (state.fun <= tiny(state.fun) ** 0.45)


def _is_still_falling(problem: Problem, state: State) -> Array:
    """Whether f still falls at a fair share of its mean rate on the way from the start."""
    way = state.x - state.origin.x
    unbarred = jnp.isinf(jnp.where(way < 0, *problem.box(state.x)))
    terms = jnp.where(unbarred, state.grad, 0) * way
    # A slope that is the small sum of huge terms proves nothing, so take the lowest it could be.
    slope = jnp.sum(terms - epsilon(way) ** 0.5 * jnp.abs(terms))
    fall = state.fun - state.origin.fun
    along = jnp.minimum(state.fun - jnp.minimum(state.origin.fun, 0), _FLOOR_SHARE * fall)
    return (state.fun < 0) & (fall < 0) & (slope < _LEAST_POWER * along)


def _is_beyond(state: State, factor: Array | float) -> Array:
    return largest(state.x) > factor * jnp.maximum(largest(state.origin.x), 1)


def _is_feasible(state: State) -> Array:
    """To half the digits of x, since constraints round with the size of their terms."""
    return state.violation <= epsilon(state.x) ** 0.5 * jnp.maximum(largest(state.x), 1)
