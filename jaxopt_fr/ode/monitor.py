"""The look at the model that follows every few steps, and every rejection.

Four evaluations measure the rounding in each slope and the Jacobian's spectral radius. From those
it sets the floors of the tolerances and chooses the method, so that steps pay for neither.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..core.status import Status
from ..linalg.basics import divide, epsilon, largest
from .control import Control
from .cursor import Cursor, Run
from .floors import set_floors, smallest
from .system import System, irregular

PERIOD = 16

# Tsit5 is stable up to h·ρ = 3.5, and resolves a mode to 1e-8 at about 0.1. Steps above the first
# figure below are held by stability. Those above the second may be, through a loss of order.
_STIFF, _SUSPECT = 1.5, 0.4
# Votes that a suspect look lacks, against a stiff one, and how many make a change of method.
_WEIGHT, _QUORUM = 8, 16
# A stiff stint shorter than this many steps was a false alarm, and doubles the next quorum.
_SHORT_STINT = 3 * PERIOD

# From this many steps on, a solve gives up if its pace would overrun the budget twice over.
_PATIENT_STEPS = 1 << 14


def look(run: Run, cursor: Cursor) -> tuple[Control, Array]:
    """The new control, and the status."""
    system, position, control = run.system, lax.stop_gradient(cursor.position), cursor.control
    peak = jnp.maximum(control.peak, jnp.abs(position.y))
    noise, radius, direction = _measure(system, cursor, peak)
    control = control._replace(
        countdown=jnp.int32(PERIOD),
        peak=peak,
        # Rounding can vanish by luck, so the last measure fades and is not dropped.
        noise=(jnp.maximum(jnp.abs(noise), control.noise[0] / 4), noise),
        stiffness=control.stiffness._replace(direction=direction),
    )
    if len(system.methods) > 1:
        control = _choose_method(system, cursor, control, radius)
    control = set_floors(run, cursor, control, radius)
    return _check_pace(system, cursor, control) if system.gives_up else (control, cursor.status)


def _measure(system: System, cursor: Cursor, peak: Array) -> tuple[Array, Array, Array]:
    """A second difference, which is all rounding, and two steps of a power iteration."""
    t, y, slope, *_ = lax.stop_gradient(cursor.position)
    field, eps = system.field(cursor.piece.modes, cursor.piece.next_break), epsilon(y)
    weights, size = irregular(y), jnp.abs(y)
    # A state that has decayed must move enough to change a sum with terms the size of its peak.
    nudge = weights * jnp.maximum(eps**0.5 * size, jnp.minimum(8 * eps * peak, size / 2))
    # Each look draws another rounding, so that a rejected step is not judged by the same luck.
    nudge = nudge * (1 - (cursor.steps % 13).astype(y.dtype) / 29)
    units = size + eps**0.25 * peak
    units = eps**0.5 * jnp.where(units > 0, units, smallest(units, 1.0))

    def evaluate(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        noise, growth, direction = carry
        shift = jnp.where(i == 0, nudge, 8 * eps * y * weights[::-1] - nudge)
        shift, later = jnp.where(i < 2, shift, units * direction), system.resolution(t)
        change = field(t + jnp.where(i == 0, later, 0), y + shift) - slope
        change = jnp.where(jnp.isfinite(change), change, 0)
        rate = largest(change / units)
        return (
            noise + jnp.where(i < 2, change, 0),
            growth * jnp.where(i < 2, 1, jnp.sqrt(rate)),
            jnp.where(i < 2, direction, divide(change / units, rate)),
        )

    # Some of the first direction is mixed back in, or a mode that appears later would be missed.
    direction = cursor.control.stiffness.direction + weights / 16
    start = jnp.zeros_like(y), jnp.ones_like(t), direction / largest(direction)
    noise, radius, direction = lax.fori_loop(0, 4, evaluate, start)
    return noise, radius, direction


def _choose_method(system: System, cursor: Cursor, control: Control, radius: Array) -> Control:
    memory, h = control.stiffness, control.h
    cost, product = system.implicit_cost, h * radius
    votes = jnp.where(product > _SUSPECT, memory.votes + jnp.where(product > _STIFF, _WEIGHT, 1), 0)
    worthwhile = system.ts[-1] - cursor.now > 4 * cost * h
    enter = ~control.stiff & (votes >= _QUORUM * memory.patience) & worthwhile
    stint = cursor.steps - memory.since
    leave = control.stiff & (stint >= PERIOD) & (product < cost * _SUSPECT)
    patience = jnp.where(stint < _SHORT_STINT, jnp.minimum(2 * memory.patience, 1 << 16), 1)
    memory = memory._replace(
        votes=jnp.where(control.stiff, 0, votes).astype(jnp.int32),
        patience=jnp.where(leave, patience, memory.patience),
        since=jnp.where(enter, cursor.steps, memory.since),
    )
    return control._replace(stiff=control.stiff ^ (enter | leave), stiffness=memory)


def _check_pace(system: System, cursor: Cursor, control: Control) -> tuple[Control, Array]:
    """Fail now if the budget is hopeless, unless the steps are lengthening."""
    memory, now, steps = control.stiffness, cursor.now, cursor.steps
    reached = steps >= memory.checkpoint
    recent = now - memory.milestone
    overruns = (system.ts[-1] - now) * (steps / 2).astype(now.dtype) > 2 * system.budget * recent
    hopeless = reached & (steps >= _PATIENT_STEPS) & overruns & (recent <= 4 * memory.milestone)
    memory = memory._replace(
        milestone=jnp.where(reached, now, memory.milestone),
        checkpoint=jnp.where(reached, 2 * memory.checkpoint, memory.checkpoint),
    )
    status = jnp.where(hopeless, jnp.int32(Status.MAX_ITER), cursor.status)
    return control._replace(stiffness=memory), status
