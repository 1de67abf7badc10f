"""The default optimality test under constraints: the backward error of the KKT conditions.

Each condition is compared with the size of the terms that it sums, and with what a move of one
`variable_lengths` would change in it. So the test is the same for any scale of the objective, and
is no looser for any units or origin of the variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...linalg.basics import divide, dot, epsilon, largest, matmul
from ...linalg.matrices import Matrix
from ..problem import Problem
from ..solver import State
from .accuracy import default_tolerance

# Up to the first many variables |A|·sizes is exact, from a product for each. Beyond, the largest of
# the second many products with random signs underestimates it, which only tightens the test.
_EXACT_PROBES, _RANDOM_PROBES = 64, 8
# An interior point's gap is closing only below this share of its scale.
NEARLY_ACTIVE = 1e-3
# A start is seldom off by less than a tenth, so ten times the journey from it is the size of an
# ordinary variable, and leaves out an offset.
_JOURNEY_FACTOR = 10.0
# A variable that starts at its solution has no journey, and keeps this share of its size up to one.
# A stall must then be within 1e-8 of that size, which is the default `tol`.
_LEAST_SHARE = 1e-3
# The roundings of x that a function of it may be off by.
_ROUNDINGS = 8


class Magnitudes(NamedTuple):
    """What each variable, each constraint and each entry of ∇L counts as large against.

    An entry of ∇L has the terms that it sums, and the change that a move of `sizes` makes in it.
    """

    sizes: Array
    constraint_scale: Array
    slope_scale: Array
    bend_scale: Array

    @property
    def gradient_scale(self) -> Array:
        return self.slope_scale + self.bend_scale


def multipliers_of(state: State) -> Array:
    return jnp.concatenate([state.eq, state.ineq])


def variable_sizes(state: State, x: Array) -> Array:
    """|x|, with a floor from the start for a variable that ends near zero."""
    start, eps = jnp.abs(state.origin.x), epsilon(x)
    others = jnp.maximum(largest(start), largest(x))
    start = jnp.where(start > eps**0.75 * others, start, jnp.minimum(others, 1))
    start = jnp.where(start > 0, start, 1)
    return jnp.abs(x) + eps**0.25 * jnp.minimum(start, 1) + eps**0.5 * start


def _resolution(x: Array) -> Array:
    """The length whose tolerance is the rounding of x."""
    return _ROUNDINGS * epsilon(x) / default_tolerance(x) * jnp.abs(x)


def variable_lengths(state: State, x: Array) -> Array:
    """What a change in each variable is compared with: its size, less any offset."""
    sizes, travel = variable_sizes(state, x), jnp.abs(x - state.origin.x)
    # A short journey means small units and an offset, unless f barely fell or others moved far.
    fall = jnp.abs(state.origin.fun - state.fun)
    warmth = divide(jnp.abs(state.fun), jnp.abs(state.fun) + fall / _LEAST_SHARE, 1.0)
    ordinary = jnp.clip(jnp.fmax(warmth, largest(travel / sizes)), _LEAST_SHARE, 1)
    floor = _LEAST_SHARE * ordinary * jnp.minimum(sizes, 1) + (sizes - jnp.abs(x))
    # A far start says little about how narrow the solution is, so beyond one it counts for less.
    journey = _JOURNEY_FACTOR * jnp.minimum(travel, 1) + _LEAST_SHARE * travel + floor
    return jnp.minimum(sizes, journey + _resolution(x))


def _leniency(state: State, lengths: Array) -> Array:
    """How much longer all the lengths may be at a stall, where the model's noise is the limit."""
    x, tol = state.x, default_tolerance(state.x)
    # A model may lose a hundred roundings of x, and a stall is allowed tol^0.625 of a length.
    noisy = epsilon(x) ** 0.875 / tol**0.625 * jnp.abs(x)
    journey = _JOURNEY_FACTOR * jnp.abs(x - state.origin.x) + noisy
    return jnp.maximum(jnp.min(jnp.minimum(variable_sizes(state, x), journey) / lengths), 1)


def violations(problem: Problem, x: Array, values: Array) -> Array:
    """The equalities, and the positive parts of the inequalities, from the stacked values."""
    return jnp.where(problem.is_equality(x) | (values > 0) | jnp.isnan(values), values, 0)


def dense_magnitudes(
    state: State, grad: Array, jacobian: Matrix, hessian: Matrix, multipliers: Array
) -> Magnitudes:
    sizes, jacobian = variable_lengths(state, state.x), abs(jacobian)
    slope_scale = jnp.abs(grad) + matmul(jnp.abs(multipliers), jacobian)
    return Magnitudes(sizes, matmul(jacobian, sizes), slope_scale, matmul(abs(hessian), sizes))


def absolute_product(linear: Callable[[Array], Array], sizes: Array) -> Array:
    """|A|·sizes for a linear map A; for a large one, an estimate from a few products."""
    if sizes.size <= _EXACT_PROBES:
        return jnp.sum(
            jnp.abs(jax.vmap(linear)(jnp.eye(sizes.size, dtype=sizes.dtype) * sizes[None, :])),
            axis=0,
        )
    rates = np.arange(_RANDOM_PROBES, dtype=sizes.dtype)
    phases = jnp.arange(1, sizes.size + 1, dtype=sizes.dtype) ** 1.5
    return jnp.max(
        jax.lax.map(lambda k: jnp.abs(linear(jnp.sign(jnp.cos(k * phases)) * sizes)), rates), axis=0
    )


def constraint_scales(problem: Problem, x: Array, sizes: Array) -> Array:
    return absolute_product(problem.jacobian_product(problem.stacked, x), sizes)


def lagrangian_bend(problem: Problem, state: State, multipliers: Array) -> Callable[[Array], Array]:
    """Products with the Lagrangian's Hessian, by differences if there is no second derivative.

    `state.grad` must be ∇L. An entry that is not finite is zero.
    """
    x, lagrangian = state.x, problem.lagrangian(multipliers)

    def difference(v: Array) -> Array:
        # The step balances rounding in x against the change of the curvature over its length.
        steps = jnp.sqrt(epsilon(x) * variable_sizes(state, x) * variable_lengths(state, x))
        h = divide(
            1.0, largest(v / jnp.maximum(steps, epsilon(x) ** 0.5 * jnp.minimum(jnp.abs(x), 1)))
        )
        # Of the two ways, take the one that the bounds cut less.
        cuts = [largest(problem.clip(x + way * v) - (x + way * v)) for way in (h, -h)]
        h = jnp.where(cuts[0] > cuts[1], -h, h)
        return divide(problem.differentiate(lagrangian, problem.clip(x + h * v))[1] - state.grad, h)

    product = problem.hessian_product(x, lagrangian) if problem.modes.second else difference
    return lambda v: jnp.nan_to_num(product(v), posinf=0, neginf=0)


def probed_magnitudes(
    problem: Problem, state: State, grad: Array, multipliers: Array
) -> Magnitudes:
    """The magnitudes for these multipliers, in linear memory. `state.grad` must be ∇L."""
    sizes = variable_lengths(state, state.x)
    return Magnitudes(
        sizes,
        constraint_scales(problem, state.x, sizes),
        jnp.abs(grad) + jnp.abs(state.grad - grad),
        absolute_product(lagrangian_bend(problem, state, multipliers), sizes),
    )


def is_binding(
    gaps: Array, multipliers: Array, constraint_scale: Array, magnitudes: Magnitudes
) -> Array:
    """For an interior point: which gaps are vanishing faster than their multipliers."""
    relative = divide(gaps, constraint_scale, jnp.inf)
    effect = divide(
        multipliers * constraint_scale, dot(magnitudes.gradient_scale, magnitudes.sizes)
    )
    return (relative <= NEARLY_ACTIVE) & (relative <= effect)


def infeasibility(misses: Array, constraint_scale: Array, rounded: Array | float = 0.0) -> Array:
    """The relative miss. A large constraint must also be small absolutely, if rounding allows.

    `rounded` is the share of the scale that stands for the rounding of x.
    """
    floor = epsilon(constraint_scale) ** 0.8 / default_tolerance(constraint_scale) + rounded
    allowed = jnp.maximum(jnp.minimum(constraint_scale, 1), floor * constraint_scale)
    return largest(jnp.where(misses == 0, 0, misses / jnp.where(jnp.isfinite(allowed), allowed, 1)))


def _rounded_share(x: Array, lengths: Array) -> Array:
    return largest(_resolution(x) / lengths)


def is_feasible(state: State, x: Array, misses: Array, constraint_scale: Array) -> Array:
    """Whether x is as feasible as a stall must be. The scale is for its `variable_lengths`."""
    lengths = variable_lengths(state, x)
    # A stall is allowed a hundred times the tolerance, but only ten times the rounding of x.
    rounded = _rounded_share(x, lengths) / 10
    lenient = constraint_scale * _leniency(state.replace(x=x), lengths)
    return infeasibility(misses, lenient, rounded) <= default_tolerance(x) ** 0.75


def _trusted_bends(problem: Problem, state: State, magnitudes: Magnitudes) -> tuple[Array, Array]:
    """The `bend_scale` that holds over a whole move, and the one that judges each variable.

    A curvature such as that of x·log x is huge beside a bound, and holds only that far. It excuses
    a slope towards the bound, which leaves no room to move, but not one away from it.
    """
    x, bends = state.x, magnitudes.bend_scale
    if not problem.bounded:
        return bends, bends
    lower, upper = problem.box(x)
    room = jnp.minimum(x - lower, upper - x) + _resolution(x)
    # A slope that is lost beside what f has fallen by is excused, whatever the curvature.
    fall = jnp.where(state.nit > 0, jnp.abs(state.origin.fun - state.fun), 0)
    slight = fall / jnp.maximum(variable_sizes(state, x), jnp.abs(state.origin.x)) * _LEAST_SHARE
    trusted = jnp.minimum(bends, bends * jnp.minimum(room / magnitudes.sizes, 1) + slight)
    return trusted, jnp.where((x - lower < upper - x) == (state.grad > 0), bends, trusted)


def spill(gradient_scale: Array, sizes: Array) -> Array:
    """Rounding in the largest terms of ∇L spills over into every entry, and this allows for it."""
    share = 2 * _ROUNDINGS * epsilon(sizes) / default_tolerance(sizes)
    return share * largest(gradient_scale * sizes) / sizes


def rate(
    problem: Problem,
    state: State,
    values: Array,
    multipliers: Array,
    magnitudes: Magnitudes,
    free: Array | None = None,
) -> State:
    """The state with its multipliers and its KKT error. `state.grad` must be the Lagrangian's.

    A stall has settled if its error is within 1e-5 and its miss within 1e-6, in float64.
    """
    x, (sizes, constraint_scale, slope_scale, _) = state.x, magnitudes
    tol, equalities = default_tolerance(x), int(problem.is_equality(x).sum())
    broken = violations(problem, x, values)
    residual = problem.projected(x, state.grad) if free is None else jnp.where(free, state.grad, 0)
    trusted, bends = _trusted_bends(problem, state, magnitudes)
    spilt = spill(slope_scale + trusted, sizes)

    def stationarity(leniency: Array | float) -> Array:
        scale = slope_scale + leniency * bends + spilt
        return largest(divide(residual, scale, jnp.where(residual == 0, 0, jnp.inf)))

    misses = jnp.where(multipliers > 0, values, broken)
    feasibility = infeasibility(misses, constraint_scale, _rounded_share(x, sizes))
    error = jnp.maximum(stationarity(1.0), feasibility)
    settled = stationarity(_leniency(state, sizes)) <= tol**0.625
    return state.replace(
        error=jnp.where(jnp.isnan(error), jnp.inf, error),
        settled=settled & is_feasible(state, x, misses, constraint_scale),
        violation=largest(broken),
        slackness=largest((multipliers * values)[equalities:]),
        eq=multipliers[:equalities],
        ineq=multipliers[equalities:],
    )


def measure(problem: Problem, state: State, multipliers: Array) -> State:
    """Rate a point and its multipliers from the functions alone."""
    fun, grad = problem.value_and_grad(state.x)
    multipliers = jnp.where(jnp.any(grad != 0), multipliers, 0)
    state = state.moved(state.x, fun, grad + problem.constraint_gradient(state.x, multipliers))
    return rate(
        problem,
        state,
        problem.stacked(state.x),
        multipliers,
        probed_magnitudes(problem, state, grad, multipliers),
    )
