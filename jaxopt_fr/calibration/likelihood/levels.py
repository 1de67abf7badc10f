"""The most likely values of a law's estimated arguments, for given predictions.

Finding them inside each evaluation leaves the search only the model's parameters. It needs no
start for them, and converges from more of its own (Loos, Krause and Hasenauer 2018).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import divide, dot, epsilon, largest, outer, restrict, select
from ...linalg.dense import shifted_cholesky, solve_cholesky
from ...tracing.modes import jacobian_columns

# In logarithms: a factor of 7, within which the cost is still somewhat like its parabola.
_LONGEST_STEP = 2.0
# Far from its minimum the cost of a scale grows as exp(−2 log σ), where Newton's step is ½. This
# many steps cross the 77 decades that a search range can span on either side of one.
_MOST_STEPS = 400


class _Search(NamedTuple):
    point: Array
    value: Array
    slope: Array
    step: Array
    steps: Array


def positive_factor(matrix: Array) -> Array:
    """An upper triangular R whose RᵀR is the matrix, with its diagonal raised to be definite."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    sizes = jnp.sqrt(jnp.abs(jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 0)))
    if len(matrix) == 1:
        return sizes[None, :]
    scaled = jnp.clip(divide(matrix, outer(sizes, sizes)), -1, 1)
    return shifted_cholesky(jnp.where(jnp.eye(len(matrix), dtype=bool), 1, scaled))[0] * sizes


def most_likely(
    cost: Callable[[Any, Array], Array],
    given: Any,
    start: Array,
    lowest: Array,
    highest: Array,
    *,
    smooth: bool,
) -> Array:
    """The minimum of `cost(given, levels)`, by damped Newton steps on the levels' logarithms.

    The slope of the cost at its minimum needs no derivative of the levels. With `smooth` they have
    one in `given` all the same, which its curvature does need.
    """
    frozen, low, high = lax.stop_gradient(given), jnp.log(lowest), jnp.log(highest)
    eps = epsilon(start)

    def value_and_slope(data: Any, point: Array) -> Any:
        return jacobian_columns(lambda v: cost(data, jnp.exp(v)), point)

    def examine(point: Array) -> tuple[Array, Array, Array, Array]:
        (value, slope), (_, hessian) = jacobian_columns(lambda v: value_and_slope(frozen, v), point)
        free = ~(((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)))
        return value, jnp.where(free, slope, 0), free, restrict(hessian, free, 1.0)

    def advance(search: _Search) -> _Search:
        trial = jnp.clip(search.point + search.step, low, high)
        value, slope, _, hessian = examine(trial)
        if trial.size == 1:
            # On a line, slopes alone tell an overshoot, and they take far fewer logarithms.
            value, fallen = jnp.ones_like(value), dot(search.slope + slope, search.step) <= 0
        else:
            fallen = value <= search.value + 8 * eps * jnp.abs(value)
        step = -solve_cholesky(positive_factor(hessian), slope)
        step = step * jnp.minimum(1, divide(_LONGEST_STEP, largest(step)))
        # A step that could gain no more than the cost's rounding is not worth testing.
        step = jnp.where(jnp.abs(dot(step, slope)) <= eps**1.5 * jnp.abs(value), 0, step)
        accepted = (search.steps == 0) | fallen
        moved = _Search(trial, value, slope, step, search.steps + 1)
        return select(accepted, moved, search._replace(step=search.step / 2, steps=moved.steps))

    def unfinished(search: _Search) -> Array:
        # The last step is taken unseen, and Newton's method then squares its length.
        moving = (largest(search.step) > eps ** (1 / 3)) & (search.steps < _MOST_STEPS)
        return (search.steps == 0) | moving

    first = jnp.clip(jnp.log(start), low, high)
    zeros = jnp.zeros_like(first)
    blank = _Search(first, zeros[0], zeros, zeros, jnp.int32(0))
    found = lax.while_loop(unfinished, advance, blank)
    point = jnp.clip(found.point + found.step, low, high)
    point = lax.stop_gradient(jnp.where(found.steps < _MOST_STEPS, point, jnp.nan))
    if smooth:
        _, _, free, hessian = lax.stop_gradient(examine(point))
        slope = jnp.where(free, value_and_slope(given, point)[1], 0)
        point = point - solve_cholesky(positive_factor(hessian), slope - lax.stop_gradient(slope))
    return jnp.exp(point)
