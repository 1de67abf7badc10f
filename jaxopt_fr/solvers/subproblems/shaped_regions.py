"""Trust-region steps in regions that are no ball: a box, a diamond or an ellipsoid."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import dot, epsilon, largest, matmul, restrict
from ...linalg.dense import cholesky, solve_cholesky, solve_rows
from .elastic import Model, convexify
from .quadratic_program import Rows, solve_quadratic, with_box
from .trust_region import more_sorensen, step_in_box


def length_in(order: float, step: Array) -> Array:
    return jnp.sum(jnp.abs(step)) if order == 1 else largest(step)


def polytope_step(
    order: float,
    hessian: Array,
    gradient: Array,
    box: tuple[Array, Array],
    radius: Array,
    rival: Array,
) -> Array:
    """A step within the box and ‖s‖ ≤ radius, in ℓ1 or ℓ∞: the minimiser if the model is convex.

    Otherwise the problem is NP-hard. The model is then made convex, and its step competes with a
    `rival` from the inscribed ball, which follows negative curvature.
    """
    n, none = gradient.size, gradient[:0]
    unit = jnp.maximum(radius * largest(gradient), radius**2 * largest(hessian))
    unit = jnp.where(unit > 0, unit, 1)
    below, above = jnp.maximum(box[0] / radius, -1), jnp.minimum(box[1] / radius, 1)
    model = Model(
        radius * gradient / unit, radius**2 * hessian / unit, none, hessian[:0], none, none > 0,
        below, above,
    )  # fmt: skip
    upper = convexify(model, model.equality, below >= above).upper
    rows = with_box(Rows(hessian[:0], none, none, none, none), below, above)
    if order == 1:
        upper, rows = _with_diamond(upper, rows)
    found = solve_quadratic(upper, jnp.pad(model.grad, (0, len(upper) - n)), rows)
    top, bottom = found.multipliers[: 2 * n].reshape(2, -1) > 0
    step = jnp.clip(jnp.where(top, jnp.inf, jnp.where(bottom, -jnp.inf, found.x[:n])), -1, 1)
    step = jnp.clip(radius * step, *box)
    step = step * jnp.minimum(1, (1 + epsilon(step) ** 0.5) * radius / length_in(order, step))
    better = model.decrease(step / radius) > model.decrease(rival / radius)
    return jnp.where(better, step, rival)


def _with_diamond(upper: Array, rows: Rows) -> tuple[Array, Rows]:
    """With variables u ≥ |s| that sum to at most one, and a trace of curvature of their own."""
    n = len(upper)
    identity, zeros = jnp.eye(n, dtype=upper.dtype), jnp.zeros(2 * n + 1, upper.dtype)
    matrix = jnp.block(
        [[identity, -identity], [-identity, -identity], [0 * identity[:1], 1 + 0 * identity[:1]]]
    )
    added = Rows(
        matrix, jnp.pad(zeros[1:], (0, 1), constant_values=1), zeros, zeros + jnp.inf, zeros
    )
    rows = rows._replace(matrix=jnp.pad(rows.matrix, ((0, 0), (0, n))))
    upper = jnp.pad(upper, (0, n)) + jnp.pad(epsilon(upper) ** 0.375 * identity, (n, 0))
    return upper, Rows(*map(jnp.concatenate, zip(rows, added, strict=True)))


def ellipsoid_step(
    shape: Array,
    hessian: Array,
    gradient: Array,
    box: tuple[Array, Array],
    free: Array,
    radius: Array,
    decrease: Callable[[Array], Array],
) -> Array:
    """A step within the box and sᵀ·shape·s ≤ radius², as `step_in_box` takes one in a ball."""

    def solve(moving: Array, held: Array, _: Array) -> Array:
        # With some variables held, the rest lie in a smaller ellipsoid around another centre.
        upper = cholesky(restrict(shape, moving, 1.0))
        centre = held - solve_cholesky(upper, jnp.where(moving, matmul(shape, held), 0))
        left = jnp.maximum(radius**2 - dot(centre, matmul(shape, centre)), 1e-12 * radius**2)
        axes = solve_rows(upper, restrict(jnp.eye(held.size, dtype=held.dtype), moving))
        step = more_sorensen(
            matmul(axes.T, matmul(hessian, axes)),
            matmul(gradient + matmul(hessian, centre), axes),
            jnp.sqrt(left),
        )
        return centre + matmul(axes, step)

    def decrease_inside(step: Array) -> Array:
        """Projection on the box can leave an ellipsoid."""
        inside = dot(step, matmul(shape, step)) <= radius**2 * (1 + epsilon(step) ** 0.25)
        return jnp.where(inside, decrease(step), -jnp.inf)

    return step_in_box(solve, decrease_inside, box, free, radius)
