"""The default optimality test under constraints: the backward error of the KKT conditions.

Each condition is compared with the size of the terms that it sums, so the test is the same for any
scale of the objective and any units of the variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.basics import divide, dot, epsilon, largest, matmul
from .accuracy import default_tolerance
from .problem import Problem
from .solver import State

_EXACT_PROBES, _RANDOM_PROBES = 64, 8
_NEARLY_ACTIVE = 1e-3


class Magnitudes(NamedTuple):
    """What each variable, each constraint and each entry of ∇L counts as large against."""

    sizes: Array
    reach: Array
    force: Array


def variable_sizes(state: State, x: Array) -> Array:
    """|x|, with a floor from the start for a variable that ends near zero."""
    start, eps = jnp.abs(state.origin.x), epsilon(x)
    others = jnp.maximum(largest(start), largest(x))
    start = jnp.where(start > eps**0.75 * others, start, others)
    start = jnp.where(start > 0, start, 1)
    return jnp.abs(x) + eps**0.25 * jnp.minimum(start, 1) + eps**0.5 * start


def violations(problem: Problem, x: Array, values: Array) -> Array:
    """The equalities, and the positive parts of the inequalities, from the stacked values."""
    return jnp.where(problem.is_equality(x) | (values > 0) | jnp.isnan(values), values, 0)


def dense_magnitudes(
    state: State, grad: Array, jacobian: Array, hessian: Array, pulls: Array
) -> Magnitudes:
    sizes, jacobian = variable_sizes(state, state.x), jnp.abs(jacobian)
    force = jnp.abs(grad) + matmul(jnp.abs(pulls), jacobian) + matmul(jnp.abs(hessian), sizes)
    return Magnitudes(sizes, matmul(jacobian, sizes), force)


def spread_of(linear: Callable[[Array], Array], sizes: Array) -> Array:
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


def constraint_reach(problem: Problem, x: Array, sizes: Array) -> Array:
    return spread_of(problem.jacobian_product(problem.stacked, x), sizes)


def probed_magnitudes(problem: Problem, state: State, grad: Array, pulls: Array) -> Magnitudes:
    """The magnitudes in linear memory. `state.grad` must be the Lagrangian's for these pulls."""
    x, sizes, lagrangian = state.x, variable_sizes(state, state.x), problem.lagrangian(pulls)

    def difference(v: Array) -> Array:
        # Stepping towards the middle of the box keeps a point on a bound from being clipped back.
        lower, upper = problem.box(x)
        h = epsilon(x) ** 0.5
        moved = problem.clip(x + h * jnp.where(upper - x < x - lower, -1, 1) * jnp.abs(v))
        return (problem.differentiate(lagrangian, moved)[1] - state.grad) / h

    bend = spread_of(
        problem.hessian_product(x, lagrangian) if problem.modes.second else difference, sizes
    )
    force = jnp.abs(grad) + jnp.abs(state.grad - grad) + jnp.where(jnp.isfinite(bend), bend, 0)
    return Magnitudes(sizes, constraint_reach(problem, x, sizes), force)


def is_binding(gaps: Array, pulls: Array, reach: Array, magnitudes: Magnitudes) -> Array:
    """For an interior point: which gaps are vanishing faster than their pulls."""
    relative = divide(gaps, reach, jnp.inf)
    effect = divide(pulls * reach, dot(magnitudes.force, magnitudes.sizes))
    return (relative <= _NEARLY_ACTIVE) & (relative <= effect)


def infeasibility(misses: Array, reach: Array) -> Array:
    """The relative miss. A large constraint must also be small absolutely, if rounding allows."""
    floor = epsilon(reach) ** 0.8 / default_tolerance(reach)
    allowed = jnp.maximum(jnp.minimum(reach, 1), floor * reach)
    return largest(jnp.where(misses == 0, 0, misses / jnp.where(jnp.isfinite(allowed), allowed, 1)))


def is_feasible(misses: Array, reach: Array) -> Array:
    return infeasibility(misses, reach) <= default_tolerance(reach) ** 0.75


def rate(
    problem: Problem,
    state: State,
    values: Array,
    pulls: Array,
    magnitudes: Magnitudes,
    free: Array | None = None,
) -> State:
    """The state with its multipliers and its KKT error. `state.grad` must be the Lagrangian's."""
    x, (sizes, reach, force) = state.x, magnitudes
    tol, equalities = default_tolerance(x), int(problem.is_equality(x).sum())
    broken = violations(problem, x, values)
    residual = problem.projected(x, state.grad) if free is None else jnp.where(free, state.grad, 0)
    # Rounding in the largest terms spills over into every entry.
    force = force + 16 * epsilon(x) / tol * largest(force * sizes) / sizes
    stationarity = largest(divide(residual, force, jnp.where(residual == 0, 0, jnp.inf)))
    feasibility = infeasibility(jnp.where(pulls > 0, values, broken), reach)
    error = jnp.maximum(stationarity, feasibility)
    return state.replace(
        error=jnp.where(jnp.isnan(error), jnp.inf, error),
        settled=(stationarity <= tol**0.625) & (feasibility <= tol**0.75),
        violation=largest(broken),
        slackness=largest((pulls * values)[equalities:]),
        eq=pulls[:equalities],
        ineq=pulls[equalities:],
    )


def measure(problem: Problem, state: State, pulls: Array) -> State:
    """Rate a point and its multipliers from the functions alone."""
    fun, grad = problem.value_and_grad(state.x)
    pulls = jnp.where(jnp.any(grad != 0), pulls, 0)
    state = state.moved(state.x, fun, grad + problem.pull_of(state.x, pulls))
    return rate(
        problem,
        state,
        problem.stacked(state.x),
        pulls,
        probed_magnitudes(problem, state, grad, pulls),
    )
