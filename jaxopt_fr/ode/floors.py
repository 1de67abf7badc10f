"""The absolute errors allowed to each state and sensitivity, under their relative ones."""

import jax.numpy as jnp
from jax import Array, lax

from ..linalg.basics import divide, epsilon, largest, tiny
from .control import YOUNG_ERROR, Control, Sensitivities
from .cursor import Cursor, Run
from .system import System

# A state that has decayed is followed down to this share of its peak: with the default tolerance
# the error allowed is then a hundredth of the peak's own rounding.
_DEPTH = 1e-10
# A slower decay, of at most this many e-folds over the whole span, is followed all the way by the
# explicit method. It may be a population that comes back.
_FOLLOWED_FOLDS = 200.0
# Nothing is followed below this share of the largest state, or a front would be chased for ever.
_ABYSS = 1e-40
# A rough solve follows a state down to these shares of its own peak, and of the smallest state
# that does not start at zero. That spares it the first instants and the long decays.
_ROUGH_DEPTH, _ROUGH_START = 1e-3, 1e-4

# A state is young while it grows faster than this power of its age. Squares are still resolved.
_YOUNG_POWER = 2.5
# Young states may err as a settled state would that is this share of the smallest one.
_YOUNG_SHARE = 1e-3
# The shares of the time to the next output in which a young state may leave zero: see `Control`.
_BIRTH_SHARES = 1e-4, 1e-8

# A step this short against the fastest mode has an error of about 1e-12 on it.
_RESOLVED = 0.01

# A sensitivity may pass through zero, so it is judged against this share of its largest size.
_PEAK_SHARE = 0.5
# A sensitivity of a state that is zero borrows this share of its direction's largest entry.
_BORROWED_SHARE = 1e-6
# A direction is taken for rounding noise after this many steps that were both far from their
# tolerance and within rounding. A true sensitivity only does so while a first step shrinks to fit.
_MOST_DOUBTS, _FAR = 12, 100.0


def set_floors(run: Run, cursor: Cursor, control: Control, radius: Array) -> Control:
    """`radius` is the Jacobian's: a step that does not resolve it is never let off."""
    system, rough = run.system, run.system.roughness > 0
    gap, resolved = cursor.next_output(system) - control.born, divide(_RESOLVED, radius, jnp.inf)
    least = 8 * system.resolution(cursor.now)
    short, shortest = (
        control.h <= jnp.maximum(jnp.minimum(share * gap, resolved), least)
        for share in _BIRTH_SHARES
    )
    if system.atol is None:
        control = _for_states(system, cursor, control, short, shortest)
    else:
        control = control._replace(floor=jnp.broadcast_to(system.atol, control.floor.shape))
    ignored = _ROUGH_DEPTH * control.peak + _ROUGH_START * smallest(jnp.abs(system.y0), 0.0)
    control = control._replace(floor=control.floor + system.roughness * ignored)
    lenient = jnp.any(control.birth > 0)
    if cursor.tangent is not None:
        control = control._replace(sensitivities=_for_directions(run, cursor, control, shortest))
        lenient = lenient | (shortest & ~rough)
    # What is let off for its birth is so for one step.
    return control._replace(countdown=jnp.where(lenient, 1, control.countdown))


def _for_states(
    system: System, cursor: Cursor, control: Control, short: Array, shortest: Array
) -> Control:
    _, y, slope, *_ = lax.stop_gradient(cursor.position)
    size, speed, peak = jnp.abs(y), jnp.abs(slope), control.peak
    explicit = ~control.stiff & system.methods[0].is_explicit
    followed = explicit & (speed * system.ts[-1] <= _FOLLOWED_FOLDS * size)
    floor = system.rtol * (jnp.where(followed, 0, _DEPTH * peak) + _ABYSS * largest(peak))

    unborn = (y == 0) & ((slope == 0) | system.is_algebraic)
    growing = (y != 0) & (speed * (cursor.now - control.born) >= _YOUNG_POWER * size)
    young = unborn | (control.young & growing)
    settled = jnp.where(young, 0, jnp.maximum(peak, control.h * speed))
    young_floor = jnp.where(young, system.rtol * _YOUNG_SHARE * smallest(settled, 0.0), 0)
    return control._replace(
        floor=floor + tiny(y) ** 0.75,
        young=young,
        young_floor=jnp.where(unborn & shortest, jnp.inf, young_floor),
        birth=jnp.where(unborn & short, jnp.inf, jnp.zeros_like(y)),
    )


def _for_directions(run: Run, cursor: Cursor, control: Control, shortest: Array) -> Sensitivities:
    """Each direction is judged at its own scale, so that its length is free."""
    (_, y, slope, *_), tangent = lax.stop_gradient((cursor.position, cursor.tangent))
    (_, peak, doubts), h, rtol = control.sensitivities, control.h, run.system.rtol
    peak = jnp.maximum(peak, jnp.abs(tangent.y))
    reached = jnp.where(peak > 0, peak, h * jnp.abs(tangent.slope))
    reached = jnp.where(jnp.isfinite(reached), reached, 0)
    scale = jnp.where(control.peak > 0, control.peak, h * jnp.abs(slope))
    allowed = control.floor + rtol * jnp.abs(y) + jnp.where(control.stiff, 0, h * control.noise[0])
    allowed = allowed + jnp.minimum(control.young_floor, YOUNG_ERROR * jnp.abs(y))

    # Rescaled to change no state by more than its size, a direction may err as the states do.
    top = rtol * jnp.max(reached, axis=1, keepdims=True)
    relative = jnp.max(reached * divide(1.0, scale), axis=1, keepdims=True)
    floor = jnp.minimum(relative * allowed, top)
    floor = floor + jnp.where((scale == 0) | control.young, _BORROWED_SHARE * top, 0)
    floor = floor + rtol * _PEAK_SHARE * peak + tiny(h) ** 0.75

    # A parameter that cancels out of the model leaves noise, which no step is short enough for.
    rounding = 8 * epsilon(h) * run.relative_sizes()[:, None] * scale
    change = jnp.abs(tangent.segment.shape[0])
    doubted = (control.squares > _FAR**2) & jnp.any((change > 0) & (change <= rounding), axis=1)
    cleared = (doubts < _MOST_DOUBTS) & (control.squares <= 1)
    doubts = jnp.where(cleared & ~shortest, 0, doubts + doubted)
    floor = floor + jnp.where(doubts[:, None] >= _MOST_DOUBTS, rounding, 0)

    # A derivative that does not exist is left to show as NaN.
    let_off = ~jnp.isfinite(peak) | (shortest & ((peak == 0) | ~jnp.isfinite(tangent.slope)))
    # A rough solve only needs the derivatives of the steps that it takes.
    let_off = let_off | (run.system.roughness > 0)
    return Sensitivities(jnp.where(let_off, jnp.inf, floor), peak, doubts)


def smallest(sizes: Array, otherwise: float) -> Array:
    least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
    return jnp.where(least < jnp.inf, least, otherwise)
