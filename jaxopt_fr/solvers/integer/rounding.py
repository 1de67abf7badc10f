"""The mixed-integer rounding of one equation: an inequality that every integer point meets.

References:
    Marchand and Wolsey, "Aggregation and mixed integer rounding to solve MIPs", Operations
    Research 49 (2001). On a row of the tableau it is Gomory's mixed-integer cut.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import divide, dot, largest, norm, take
from .program import Program, Tolerances, first_largest

# The equation is divided by the coefficients of this many of its fractional integers, and by these
# shares of each, as Marchand and Wolsey do.
_DIVISORS, _SHARES = 4, (1.0, 0.5, 0.25)
# The cut divides by its side's distance from an integer, which magnifies rounding as much.
_LEAST_FRACTION = 0.01
# A cut with a wider range of coefficients would make the bases ill-conditioned.
_RANGE = 1e6
# A cut is loosened by this share of its terms: a hundred times their rounding, once magnified.
_MARGIN = 1e-12


class Cut(NamedTuple):
    """normalᵀx ≥ side, with a unit normal. `depth` is how far it cuts the vertex off, or zero."""

    normal: Array
    side: Array
    depth: Array


def rounded(program: Program, z: Array, multipliers: Array) -> Cut:
    """The deepest rounding of a combination of the rows, for the vertex z."""
    n, tol, (_, _, lower, upper, grid) = program.cost.size, Tolerances.of(z), program
    equation, terms = program.combination(multipliers)
    equation = jnp.where(jnp.abs(equation) <= tol.rounding * terms, 0, equation)
    # Each variable is measured from its nearer bound, inwards, and in steps of its grid.
    from_upper = upper - z < z - lower
    origin = jnp.where(from_upper, upper, lower)
    free = jnp.isinf(origin)
    origin = jnp.where(free, 0, origin)
    unit = jnp.where(from_upper, -1, 1) * jnp.where(grid > 0, grid, 1)
    distance, side = (z - origin) / unit, -dot(equation, origin)
    slopes = jnp.where(lower < upper, equation * unit, 0)
    bulk = dot(terms, jnp.abs(origin))

    def divided_by(divisor: Array) -> tuple[Array, Array]:
        """The weights of the inequality weightsᵀdistance ≥ 1, and its depth."""
        a, fraction = slopes / divisor, side / divisor - jnp.floor(side / divisor)
        part = a - jnp.floor(a)
        weights = jnp.where(
            grid > 0,
            jnp.minimum(part / fraction, (1 - part) / (1 - fraction)),
            jnp.maximum(a / fraction, -a / (1 - fraction)),
        )
        weights = jnp.where(free & (weights <= tol.rounding), 0, weights)
        sound = (jnp.minimum(fraction, 1 - fraction) >= _LEAST_FRACTION) & (bulk < _RANGE * divisor)
        sound = sound & ~jnp.any(free & (weights != 0))
        return weights, jnp.where(sound, divide(1 - dot(weights, distance), norm(weights)), 0)

    def next_divisor(inside: Array, _: None) -> tuple[Array, Array]:
        size = take(jnp.abs(slopes), first_largest(inside))
        return jnp.where(jnp.abs(slopes) == size, 0, inside), size

    inside = jnp.where((grid > 0) & (jnp.abs(slopes) > largest(slopes) / _RANGE), distance, 0)
    sizes = lax.scan(next_divisor, jnp.abs(inside), length=_DIVISORS)[1]
    divisors = jnp.concatenate([share * sizes for share in _SHARES])
    depths = jax.lax.map(lambda divisor: divided_by(divisor)[1], divisors)
    divisor = take(divisors, first_largest(depths))
    weights, depth = divided_by(divisor)

    weights = weights / unit
    of_rows, terms = program.combination(-weights[n:])
    normal, terms = weights[:n] + of_rows[:n], jnp.abs(weights[:n]) + terms[:n]
    margin = _MARGIN * (1 + bulk / divisor + dot(jnp.abs(weights), jnp.abs(origin)))
    normal = jnp.where(jnp.abs(normal) <= tol.rounding * terms, 0, normal)
    cut = _without_small_terms(program, z[:n], normal, 1 + dot(weights, origin) - margin)
    return cut._replace(depth=jnp.where(depth > 0, cut.depth, 0))


def _without_small_terms(program: Program, x: Array, normal: Array, side: Array) -> Cut:
    """A small term is replaced by the most that it can be. If that is endless, so is the loss."""
    most = jnp.where(normal > 0, program.upper[: x.size], program.lower[: x.size])
    small = jnp.abs(normal) < largest(normal) / _RANGE
    cancelled = jnp.abs(normal) <= Tolerances.of(x).rounding * largest(normal)
    most = jnp.where(cancelled & jnp.isinf(most), x, most)
    side = side - jnp.sum(jnp.where(small, normal * most, 0))
    normal = jnp.where(small, 0, normal)
    # With no term left, the cut reads 0 ≥ side, and may prove that there is no integer point.
    length = jnp.where(norm(normal) > 0, norm(normal), 1)
    depth = (side - dot(normal, x)) / length
    return Cut(normal / length, side / length, jnp.where(depth > 0, depth, 0))
