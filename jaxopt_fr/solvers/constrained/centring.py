"""Gondzio's centrality correctors, for the Newton step of a sparse barrier problem.

Among thousands of gaps a few are always far from the central path, and they cut each step short:
the end of an active arc then moves by one node a step. A corrector costs one more solve with the
same factors. See Gondzio, "Multiple centrality corrections in a primal-dual method for linear
programming", Computational Optimization and Applications 6 (1996).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import select
from .interior_step import PrimalDual, gap_change, longest_step

_MOST_CORRECTORS = 2
# A step that keeps this share of each gap and dual, and goes this far, needs no corrector.
_KEPT, _LONG_ENOUGH = 0.01, 0.9
# A corrector aims at this multiple of the step's length, and this much more.
_STRETCH, _ADDED = 1.5, 0.3
# Each product of a gap and its dual should be within this factor of the barrier's weight.
_BAND = 10.0
# A corrector must lengthen the steps by this factor, and keep this share of the descent.
_GAIN, _DESCENT = 1.01, 0.1


class _Attempt(NamedTuple):
    """The best step, the next `lift`, the last primal and dual lengths, and the first slope."""

    step: PrimalDual
    lift: Array
    lengths: Array
    slope: Array
    number: Array
    again: Array


def centred_step(
    direction: Callable[[Array], PrimalDual],
    slope_along: Callable[[PrimalDual], Array],
    point: PrimalDual,
    gaps: tuple[Array, Array],
    barrier: Array,
    wanted: Array,
) -> PrimalDual:
    """`direction(lift)`, which aims each product at `barrier + lift`, for the best lift found.

    The lift is zero unless correctors are `wanted`. `slope_along` is the barrier function's.
    """
    sizes, exists = gaps

    def attempt(last: _Attempt) -> _Attempt:
        step, first = direction(last.lift), last.number == 0
        change, slope = jnp.where(exists, gap_change(step), 0), slope_along(step)
        lengths = jnp.stack(
            [longest_step(sizes, change, _KEPT), longest_step(point.duals, step.duals, _KEPT)]
        )
        longer = (lengths[0] >= last.lengths[0]) & (lengths.sum() > _GAIN * last.lengths.sum())
        better = first | (longer & ((slope <= _DESCENT * last.slope) | (last.slope > 0)))
        far = jnp.minimum(_STRETCH * lengths + _ADDED, 1)
        products = (sizes + far[0] * change) * (point.duals + far[1] * step.duals)
        lift = jnp.clip(products, barrier / _BAND, _BAND * barrier) - products
        # The few products that are huge do no harm, and must not take over the step.
        lift = jnp.where(exists, jnp.maximum(lift, -_BAND * barrier), 0)
        return _Attempt(
            select(better, step, last.step),
            last.lift + lift,
            lengths,
            jnp.where(first, slope, last.slope),
            last.number + 1,
            wanted & better & (lengths.min() < _LONG_ENOUGH) & (last.number < _MOST_CORRECTORS),
        )

    zeros = jnp.zeros_like(sizes), jnp.zeros(2, sizes.dtype), jnp.zeros_like(barrier)
    start = _Attempt(point, *zeros, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda last: last.again, attempt, start).step
