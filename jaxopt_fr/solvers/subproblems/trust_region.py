"""Dense trust-region and cubic subproblems."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import diagonal, diagonal_matrix, divide, dot, epsilon, largest, matmul, norm
from ...linalg.dense import solve_upper, triangularise
from ...linalg.eigen import eigh

# Newton's method on the secular equation needs a handful. This would do even for bisection.
MAX_ROOT_STEPS = 60
# Moré's allowance: the radius is itself a guess, so a step may pass it by a tenth.
OVERSHOOT = 1.1


def more_sorensen(hessian: Array, gradient: Array, radius: Array) -> Array:
    """The global minimiser of gᵀs + ½sᵀHs on ‖s‖ ≤ radius, hard case included."""
    return _spectral_step(hessian, gradient, radius, jnp.zeros_like(radius))


def cubic_step(hessian: Array, gradient: Array, weight: Array) -> Array:
    """The global minimiser of gᵀs + ½sᵀHs + weight·‖s‖³/3."""
    return _spectral_step(hessian, gradient, jnp.zeros_like(weight), 1 / weight)


def _spectral_step(hessian: Array, gradient: Array, radius: Array, growth: Array) -> Array:
    """Solve (H + μI)s = −g with H + μI ⪰ 0 and ‖s‖ = radius + growth·μ, or μ = 0 inside."""
    values, vectors = eigh(hessian)
    g = matmul(gradient, vectors)
    eps = epsilon(g)
    lowest = jnp.minimum(jnp.min(values), 0)
    # The unknown is μ + lowest, which keeps its relative precision near the hard case.
    gaps = values - lowest
    base = radius - growth * lowest

    def step(shift: Array) -> Array:
        return -divide(g, gaps + shift)

    def too_long(carry: tuple[Array, Array]) -> Array:
        shift, count = carry
        allowed = (base + growth * shift) * (1 + eps**0.75)
        return (norm(step(shift)) > allowed) & (count < MAX_ROOT_STEPS)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, count = carry
        s, target = step(shift), base + growth * shift
        length = norm(s)
        slope = jnp.sum(divide((s / length) ** 2, gaps + shift))
        excess = length / target
        return shift + (excess - 1) / (slope + excess * growth / target), count + 1

    # No component may exceed the whole length: this starts Newton left of the root, from where it
    # converges monotonically.
    linear, constant = base + growth * gaps, jnp.abs(g) - base * gaps
    root = linear + jnp.sqrt(linear**2 + 4 * growth * jnp.maximum(constant, 0))
    start = jnp.max(divide(2 * jnp.maximum(constant, 0), root))
    shift, _ = lax.while_loop(too_long, newton, (start, jnp.int32(0)))
    s = step(shift)
    hard = (shift == 0) & (lowest < -8 * eps * largest(values))
    missing = jnp.sqrt(jnp.maximum(base**2 - dot(s, s), 0))
    s = jnp.where(hard & (jnp.arange(g.size) == jnp.argmin(values)), missing, s)
    return matmul(vectors, s)


def ridge_step(upper: Array, projected: Array, weights: Array) -> tuple[Array, Array]:
    """The minimiser of ‖projected + R s‖² + ‖weights·s‖², and the triangular factor behind it."""
    factor, right = triangularise(
        jnp.concatenate([upper.T, diagonal_matrix(weights)], axis=1),
        jnp.concatenate([projected, jnp.zeros_like(projected)]),
    )
    return -solve_upper(factor, right), factor


def damped_least_squares(upper: Array, projected: Array, newton: Array, radius: Array) -> Array:
    """Minimise ‖projected + R s‖ on ‖s‖ ≤ radius, to 10%, without forming RᵀR (Moré 1978).

    `newton` is the unconstrained solution. Zero rows of R mark a rank deficiency, which gets the
    step of least norm.
    """
    deficient = jnp.any((diagonal(upper) == 0) & jnp.any(upper != 0, axis=0))
    # The least damping that QR still tells from rounding, which it takes to be ε^0.8 of a column.
    least = (epsilon(upper) ** 0.7 * largest(upper)) ** 2

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        s, _, _, count = carry
        wanting = (norm(s) > OVERSHOOT * radius) | (deficient & (count == 0))
        return wanting & (count < MAX_ROOT_STEPS)

    def damp(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        s, factor, damping, count = carry
        length = norm(s)
        slope = solve_upper(factor, s / length, transpose=True)
        damping = damping + (length / radius - 1) / dot(slope, slope)
        damping = jnp.where((deficient & (count == 0)) | jnp.isnan(damping), least, damping)
        s, factor = ridge_step(upper, projected, jnp.full(projected.size, jnp.sqrt(damping)))
        return s, factor, damping, count + 1

    start = (newton, upper, jnp.zeros_like(radius), jnp.int32(0))
    return lax.while_loop(unfinished, damp, start)[0]


def step_in_box(
    solve: Callable[[Array, Array, Array], Array],
    decrease: Callable[[Array], Array],
    box: tuple[Array, Array],
    free: Array,
    radius: Array,
) -> Array:
    """A trust-region step that also stays in a box; variables that meet a face stay on it.

    `solve(free, held, radius)` minimises the model over the free variables, the others having
    moved by `held`. `decrease(step)` is the model's decrease, which no pass makes worse.
    """
    lower, upper = box

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, _ = carry
        held = jnp.where(free, 0, step)
        left = radius * jnp.sqrt(jnp.maximum(1 - dot(held / radius, held / radius), 1e-6))
        target = jnp.where(free, solve(free, held, left), held)
        projected = jnp.clip(target, lower, upper)
        outside = (target < lower) | (target > upper)
        shares = jnp.where(outside, divide(projected - step, target - step), 1)
        first = outside & (shares <= jnp.min(shares))
        truncated = jnp.where(first, projected, step + jnp.min(shares) * (target - step))
        # Projection fixes many variables at once, but only truncation is sure to descend.
        project = decrease(projected) > jnp.maximum(decrease(truncated), decrease(step))
        moved = jnp.where(project, projected, truncated)
        moved = jnp.where(decrease(moved) >= decrease(step), moved, step)
        free = free & ~jnp.where(project, outside, first)
        return moved, free, jnp.any(first) & jnp.any(free)

    start = (jnp.zeros_like(lower), free, jnp.array(True))
    return lax.while_loop(lambda carry: carry[2], advance, start)[0]
