"""The lengths that a change in a variable is compared with.

|x| alone will not do: it is huge for a Unix time or a frequency in hertz, where a change of 1e-8
of it may be the whole feature being fitted. So |x| only ever tightens a test. What loosens one is
the distance travelled from the start, which does not depend on the origin, and the rounding of x.
"""

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import epsilon, largest, size_of

# A start is seldom off by less than a tenth, so ten times the journey is the size of an ordinary
# variable: this leaves the test as it would be with |x|, unless there is an offset.
_JOURNEY_FACTOR = 10.0
# A variable that happened to start at its solution borrows this share of the longest journey.
_BORROWED_SHARE = 1e-3
# A start far away says nothing about how narrow the solution is, so a journey counts for no more
# than this many units. Since it only tightens, units change the effort and not the answer.
_LONGEST_JOURNEY = 10.0
# A variable is taken for an offset when its size is worth this many times more, in its effect on
# f, than both the whole misfit and the least of the others. Ordinary models stay below a hundred.
_OFFSET_CONTRAST = 1e3


def default_tolerance(x: Array) -> float:
    """About the square root of the precision, and a little less in float32, which has no spare."""
    return 1e-8 if x.dtype == jnp.float64 else 1e-5


def rounding(x: Array) -> Array:
    """Two to four units in the last place: one for x itself, and one for the step's own error."""
    return 2 * epsilon(x) * jnp.abs(x)


def least_step(x: Array) -> Array:
    """The shortest step whose length rounding changes by no more than a percent or so."""
    return 32 * rounding(x)


def journey(x: Array, start: Array, weights: Array | None = None) -> Array:
    """Each variable's length by its travel alone, times any `weights` that make them comparable."""
    travel = jnp.abs(x - start)
    if weights is None:
        return _JOURNEY_FACTOR * jnp.minimum(travel, _LONGEST_JOURNEY)
    travel = weights * travel + _BORROWED_SHARE * largest(weights * travel)
    return _JOURNEY_FACTOR * jnp.minimum(travel, _LONGEST_JOURNEY * weights)


def resolved_length(size: Array, x: Array, start: Array) -> Array:
    """A length that is at most `size` or the journey, and whose tolerance x can still resolve."""
    return jnp.minimum(size, journey(x, start)) + rounding(x) / default_tolerance(x)


def lone_length(size: Array, x: Array, tol: float) -> Array:
    """The like for a point with no journey: `size`, unless that may be an offset."""
    return jnp.minimum(size, _LONGEST_JOURNEY) + least_step(x) / tol


def typical_size(x: Array, start: Array) -> Array:
    """The larger of |x| and |start|, and at least one for a variable that started at zero."""
    return jnp.maximum(jnp.abs(x), jnp.where(size_of(start) > 0, jnp.abs(start), 1))


def probing_length(x: Array, start: Array) -> Array:
    """How far f may be expected to stay tame: the size, but for an offset, the travel or one."""
    return jnp.minimum(typical_size(x, start), jnp.maximum(jnp.abs(x - start), 1))


def offset_free_size(size: Array, x: Array, start: Array, stiffness: Array, misfit: Array) -> Array:
    """`size`, but for an offset variable the step that matters as much as the others' sizes do.

    `stiffness` is the square root of each curvature, and `misfit` a length in the same terms.
    """
    worth = stiffness * size_of(start)
    ordinary = jnp.maximum(misfit, jnp.min(worth))
    offset = (worth > _OFFSET_CONTRAST * ordinary) & (ordinary > 0)
    natural = ordinary / jnp.where(offset, stiffness, 1)
    return jnp.where(offset, jnp.maximum(natural, jnp.abs(x - start)), size)
