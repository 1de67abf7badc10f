"""Find the first place in a step where a guard turns negative, and never pass one unseen.

Guards that are affine in time need only the step's ends. The others are sampled at five Chebyshev
points. The quartic through those shows a dip between them, and whether the step resolves the guard.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.basics import divide, epsilon, matmul, take, tiny
from ..tracing.switches import Trait
from .cursor import Segment
from .system import System, irregular

_NODES = (1 - np.cos(np.pi * np.arange(5) / 4)) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 4))
_CELLS = 16

# The share of a guard that its terms of degree 3 and 4 should hold, and the most that they may.
# For a sine, these are a step of a quarter and of a third of its period.
_ROUGHNESS, _MOST_ROUGHNESS = 0.02, 0.05
# Every other pass at least halves the bracket, so this many exhaust a float64.
_MOST_PASSES = 200


class Crossing(NamedTuple):
    """Where a step crossed which guard, with each guard's zero level, size and noise there."""

    theta: Array
    guard: Array
    level: Array
    size: Array
    noise: Array


class Piece(NamedTuple):
    """The smooth piece of the model that is in force, and the restarts that are waiting.

    Attributes:
        modes: The mode of each switch.
        sides: The sign of each event's condition. It is zero until the condition first moves.
        next_break: The first break that has not been passed.
        pending: Whether a restart must come before the next step.
        fresh: 2 before the first restart, and 1 if the next must read all the modes afresh.
        cut: Whether the last step is still to be cut short, at `crossing`.
        due, fired: The events that are waiting to fire, and those that have in this instant.
        firings: How many have fired in all.
        stopping: Whether one of them is terminal.
        idle: The crossings in a row that led nowhere.
    """

    modes: Array
    sides: Array
    next_break: Array
    pending: Array
    fresh: Array
    cut: Array
    crossing: Crossing
    due: Array
    fired: Array
    firings: Array
    stopping: Array
    idle: Array


def first_piece(system: System) -> Piece:
    switches, dtype = system.structure.switches, system.y0.dtype
    modes = jnp.zeros(switches.modes if switches else 0, jnp.promote_types(dtype, system.t0.dtype))
    guards, count = jnp.zeros(system.structure.traits.size, dtype), jnp.int32(0)
    none = jnp.zeros(system.event_count, bool)
    sides = (none if system.events is None else system.events.first_sides).astype(dtype)
    passed = count if system.breaks is None else jnp.sum(system.breaks < 0, dtype=jnp.int32)
    crossing = Crossing(jnp.zeros((), dtype), count, guards, guards, guards)
    return Piece(
        modes, sides, passed, jnp.array(system.restarts), count + 2, jnp.array(False),
        crossing, none, none, count, jnp.array(False), count,
    )  # fmt: skip


class Review(NamedTuple):
    """A step must be tried again at `share` of its length, if that is below one."""

    share: Array
    growth: Array
    crossed: Array
    crossing: Crossing


def review(
    system: System, piece: Piece, segment: Segment, tolerance: Array, sound: Array, strict: Array
) -> Review:
    """Examine a step that is `sound` so far. Unless `strict`, it is not asked to be shorter."""
    structure, dtype = system.structure, tolerance.dtype

    def guards(t: Array, y: Array) -> Array:
        return system.guards(piece.modes, piece.sides, t, y)

    bent = bool(structure.has(Trait.STATE | Trait.CURVED).any())
    nodes = jnp.asarray(_NODES if bent else _NODES[::4], dtype)
    times, states = jax.vmap(segment.point)(nodes)
    # One more sample at each end shows how much of each guard is within the error of the states.
    ends, count = slice(None, None, nodes.size - 1), nodes.size
    times = jnp.append(times, times[ends] + system.resolution(times[ends]))
    states = jnp.vstack([states, states[ends] + tolerance * irregular(tolerance)])
    samples = jax.vmap(guards)(times, states)
    samples, noises = samples[:count], jnp.abs(samples[count:] - samples[:count][ends])
    noises = jnp.where(structure.has(Trait.STATE | Trait.CURVED) & jnp.isfinite(noises), noises, 0)
    noise = jnp.max(noises, axis=0)

    # An event fires on touching zero. After a bounce it may start a rounding below, and go up.
    is_event = np.arange(structure.traits.size) >= structure.switch_guards
    level = jnp.where(is_event, jnp.where(samples[0] > 0, tiny(noise), samples[0]), 0)
    heights, size = samples - level, jnp.max(jnp.abs(samples), axis=0)
    # The wrong side of a kink, within the noise, costs no more than the noise.
    active = jnp.any(heights < -jnp.where(structure.has(Trait.KINK), noise, 0), axis=0)
    crossed, first = jnp.any(active), jnp.argmax(jnp.any(active & (heights < 0), axis=1))
    first = jnp.where(crossed, first, nodes.size - 1)

    share = growth = jnp.ones((), dtype)
    if bent:
        share, growth = _resolve(system, heights, size, noises, take(nodes, first))
        share = jnp.where(strict, share, 1)

    watched = active | ~structure.has(Trait.KINK)

    def watched_heights(theta: Array) -> Array:
        return jnp.where(watched, guards(*segment.point(theta)) - level, 1)

    low, high = [
        (take(nodes, i), jnp.where(watched, take(heights, i), 1))
        for i in (jnp.maximum(first - 1, 0), first)
    ]
    needed = crossed & sound & (share == 1)
    theta, guard = _locate(watched_heights, low, high, segment.start / segment.length, needed)
    # Two compilations of a guard may round it to different sides of zero. So one that is crossed
    # again at once is left further behind each time.
    behind = system.resolution(segment.start) * 2 ** jnp.minimum(piece.idle, 8).astype(dtype)
    least = jnp.where(guard == piece.crossing.guard, jnp.minimum(behind / segment.length, 1), 0)
    theta = jnp.maximum(theta, least)
    if structure.has(Trait.FLANK).any():
        # The stages may have missed a pulse, so a step must end on its flank and show its error.
        early = jnp.any(active & structure.has(Trait.FLANK)) & (theta < 0.999)
        early = needed & strict & early & (theta > epsilon(theta) ** 0.5)
        share = jnp.where(early, theta * 1.0001, share)
    growth = growth if bent else growth * jnp.inf
    return Review(share, growth, crossed, Crossing(theta, guard, level, size, noise))


def _resolve(
    system: System, heights: Array, size: Array, noises: Array, limit: Array
) -> tuple[Array, Array]:
    """The share of the step that ends in a guard's dip or resolves it, and the growth allowed."""
    dtype, curved = heights.dtype, system.structure.has(Trait.CURVED)
    tail = jnp.abs(matmul(jnp.asarray(_TO_CHEBYSHEV[3:], dtype), heights))
    tail = jnp.where(curved & jnp.isfinite(tail), tail, 0)
    roughness = jnp.max(divide(jnp.maximum(tail[0] + tail[1] - 4 * noises.max(axis=0), 0), size))
    bottom, depth = _lowest_dip(matmul(jnp.asarray(_TO_POWERS, dtype), heights - heights[0]))
    noise = noises.min(axis=0) + 64 * epsilon(size) * size
    doubtful = (heights[0] + depth < tail[1]) & (depth < -noise) & (bottom < 0.99 * limit)
    share = jnp.min(jnp.where(doubtful, bottom, 1))
    share = jnp.where(roughness > _MOST_ROUGHNESS, jnp.minimum(share, 1 / 3), share)
    return share, jnp.maximum(jnp.cbrt(divide(_ROUGHNESS, roughness, jnp.inf)), 1)


def _lowest_dip(powers: Array) -> tuple[Array, Array]:
    """The place and value of each quartic's lowest interior minimum; infinite if it has none."""
    _, a, b, c, d = powers

    def slope(x: Array) -> Array:
        return a + x * (2 * b + x * (3 * c + x * 4 * d))

    edges = jnp.linspace(0, 1, _CELLS + 1, dtype=powers.dtype)[:, None]
    left, right = slope(edges[:-1]), slope(edges[1:])
    x = edges[:-1] + divide(left, left - right) / _CELLS
    x = jnp.clip(x - divide(slope(x), 2 * b + x * (6 * c + x * 12 * d)), edges[:-1], edges[1:])
    values = jnp.where((left < 0) & (right >= 0), x * (a + x * (b + x * (c + x * d))), jnp.inf)
    depth = jnp.min(values, axis=0)
    return jnp.min(jnp.where(values == depth, x, 1), axis=0), depth


End = tuple[Array, Array]


def _locate(
    heights: Callable[[Array], Array], low: End, high: End, offset: Array, needed: Array
) -> tuple[Array, Array]:
    """The first place, to rounding, where a height is negative, and which one it is.

    This is the Illinois method on all the guards at once, with bisection when it is slow.
    """

    def roots(low: End, high: End) -> Array:
        shares = jnp.clip(divide(low[1], low[1] - high[1]), 0, 1)
        return jnp.where(high[1] < 0, shares, 2)

    def precision(high: End) -> Array:
        return epsilon(offset) * (offset + high[0] + epsilon(offset))

    def is_wide(carry: tuple[End, End, Array, Array, Array]) -> Array:
        low, high, passes, *_ = carry
        return needed & (high[0] - low[0] > 2 * precision(high)) & (passes < _MOST_PASSES)

    def narrow(carry: tuple[End, End, Array, Array, Array]) -> tuple[End, End, Array, Array, Array]:
        low, high, passes, earlier, was_past = carry
        width, margin = high[0] - low[0], precision(high)
        slow = (passes % 2 == 1) & (passes > 2) & (width > earlier / 2)
        theta = low[0] + width * jnp.where(slow, 0.5, jnp.min(roots(low, high)))
        theta = jnp.clip(theta, low[0] + margin, high[0] - margin)
        values = heights(theta)
        past = jnp.any(values < 0)
        fade = jnp.where((past == was_past) & (passes > 0), 0.5, 1).astype(values.dtype)
        low = jnp.where(past, low[0], theta), jnp.where(past, fade * low[1], values)
        high = jnp.where(past, theta, high[0]), jnp.where(past, values, _faded(high[1], fade))
        return low, high, passes + 1, width, past

    start = low, high, jnp.int32(0), high[0] - low[0], jnp.array(False)
    low, high, *_ = lax.while_loop(is_wide, narrow, start)
    return high[0], jnp.argmin(roots(low, high)).astype(jnp.int32)


def _faded(values: Array, fade: Array) -> Array:
    """The product, which must not underflow to zero: the sign marks a guard as crossed."""
    return jnp.where(values < 0, jnp.minimum(fade * values, -tiny(values)), values)
