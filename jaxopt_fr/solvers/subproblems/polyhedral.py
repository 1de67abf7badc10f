"""The step of a composite trust region: minimise ‖r + Js‖ + ½sᵀHs in a box, for ℓ1 or ℓ∞.

Either is a quadratic program whose rows are the kinks of the norm.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import divide, epsilon, largest, matmul, only_if, take
from ...linalg.dense import cholesky
from ...linalg.eigen import map_eigenvalues
from .elastic import Model, convexify, escape
from .quadratic_program import Rows, solve_quadratic, with_box


class NormModel(NamedTuple):
    """r, J and H in scaled variables, with the rounding of each residual."""

    residuals: Array
    jacobian: Array
    hessian: Array
    noise: Array


class NormStep(NamedTuple):
    """A step, and what holds at its end.

    Attributes:
        subgradient: That of the norm at r + Js which makes the step optimal.
        shares: How much each residual's slope counts in the norm's, whatever its sign.
        kinks: The rows that the step lands on: one for each residual in ℓ1, and two in ℓ∞.
        pressed: −1 or 1 for a variable that presses on the lower or upper face of the box.
    """

    step: Array
    subgradient: Array
    shares: Array
    kinks: Array
    pressed: Array

    @classmethod
    def blank(cls, order: float, x: Array, residuals: Array) -> "NormStep":
        kinks = jnp.zeros(residuals.size * (1 if order == 1 else 2), bool)
        return cls(jnp.zeros_like(x), residuals, residuals, kinks, jnp.zeros_like(x))


def norm_step(
    order: float, model: NormModel, box: tuple[Array, Array], radius: Array, last: NormStep
) -> NormStep:
    """The box includes the radius. H need only be convex along the kinks of the `last` step."""
    return (_sum_step if order == 1 else _maximum_step)(model, box, radius, last)


def _sum_step(
    model: NormModel, box: tuple[Array, Array], radius: Array, last: NormStep
) -> NormStep:
    """|z| is σz + 2·max(0, −σz) for the present sign σ, so only a change of sign takes a pivot."""
    r, jacobian, hessian, noise = model
    unit = _unit(largest(jnp.sum(jnp.abs(jacobian), axis=0)), hessian)
    signs = jnp.where(r < 0, -1, jnp.ones_like(r))
    program = Model(
        matmul(signs, jacobian) / unit, hessian / unit, -jnp.abs(r) / unit,
        -signs[:, None] * jacobian / unit, noise / unit, jnp.zeros(r.size, bool), *box,
    )  # fmt: skip
    step, multipliers, kinks, pressed = _solve(program, 2.0, radius, last.kinks, last.pressed)
    return NormStep(step, signs * (1 - multipliers), jnp.ones_like(r), kinks, pressed)


def _maximum_step(
    model: NormModel, box: tuple[Array, Array], radius: Array, last: NormStep
) -> NormStep:
    """The change t of the maximum is one more variable, and the program minimises t + ½t².

    That makes it strictly convex. The unit keeps t above −½, where the two have the same order.
    """
    r, jacobian, hessian, noise = model
    fastest = jnp.sum(jnp.abs(take(jacobian, jnp.argmax(jnp.abs(r)))))
    unit = 2 * _unit(fastest * jnp.maximum(radius, 1), hessian)
    level = jnp.pad(jnp.zeros_like(box[0]), (0, 1), constant_values=1)
    program = Model(
        level,
        jnp.pad(hessian / unit, (0, 1)) + level[:, None] * level[None, :],
        (jnp.concatenate([r, -r]) - largest(r)) / unit,
        jnp.pad(jnp.concatenate([jacobian, -jacobian]) / unit, ((0, 0), (0, 1))) - level[None, :],
        jnp.concatenate([noise, noise]) / unit,
        jnp.zeros(2 * r.size, bool),
        jnp.pad(box[0], (0, 1), constant_values=-jnp.inf),
        jnp.pad(box[1], (0, 1), constant_values=jnp.inf),
    )
    held = jnp.pad(last.pressed, (0, 1))
    step, multipliers, kinks, pressed = _solve(program, jnp.inf, radius, last.kinks, held)
    above, below = divide(multipliers, jnp.sum(multipliers)).reshape(2, -1)
    return NormStep(step[:-1], above - below, above + below, kinks, pressed[:-1])


def _unit(slope: Array, hessian: Array) -> Array:
    unit = jnp.maximum(slope, largest(hessian))
    return jnp.where(unit > 0, unit, 1)


def _solve(
    program: Model, most: float, radius: Array, kinks: Array, pressed: Array
) -> tuple[Array, Array, Array, Array]:
    none, count = jnp.zeros_like(program.values), program.values.size
    held = (pressed != 0) | (program.below >= program.above)
    # A step may leave a kink, so the stiffening must not pull towards it.
    convex = convexify(program._replace(values=none), kinks, held)
    rows = Rows(program.jacobian, -program.values, none, none + most, program.noise)
    upper = only_if(convex.shift > 0, partial(_unshifted, convex.shift), convex.upper)
    found = solve_quadratic(upper, convex.grad, with_box(rows, program.below, program.above))
    top, bottom = found.multipliers[count:].reshape(2, -1) > 0
    step = jnp.where(top, program.above, escape(program, convex, found, radius))
    step = jnp.clip(jnp.where(bottom, program.below, step), program.below, program.above)
    pressed = top.astype(step.dtype) - bottom.astype(step.dtype)
    return step, found.multipliers[:count], found.working[:count], pressed


def _unshifted(shift: Array, upper: Array) -> Array:
    """The factor with negative curvatures made flat. A shift would slow every other direction."""
    matrix = matmul(upper.T, upper)
    least = epsilon(upper) ** 0.75 * largest(matrix)
    return cholesky(map_eigenvalues(lambda values: jnp.maximum(values - shift, least), matrix))
