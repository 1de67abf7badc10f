"""One step: plan it, take it, judge it, and look for a crossing in it."""

import jax.numpy as jnp
from jax import Array, lax

from ..core.status import Status, first_that_holds
from ..linalg.basics import all_finite, epsilon, largest, select, take, tiny
from .control import judge, longest_step, step_factor
from .crossings import review
from .cursor import Cursor, Plan, Position, Run, Segment
from .methods import FixedStep
from .restart import break_is_due
from .system import System

# A step may stretch by this share to land on a stop, which avoids a last sliver.
_STRETCH = 0.01
# A guard cannot shorten a step below this share of the time to the next output. One that is not
# smooth, such as an event's condition with a `floor` in it, would never be resolved.
_FINEST_GUARD = 1e-9
# Steps that vanish after the states have grown this much are a blow-up.
_BLOW_UP = 1e6


def take_step(
    system: System, position: Position, plan: Plan, kind: int, noise: tuple[Array, Array]
) -> tuple[Position, Array | None, Array]:
    """The new position, the estimates of its error, and what rounding may add to those."""
    now, y, slope = position.t, position.y, position.slope
    stop = _stop(system, plan.output, plan.next_break)
    if system.is_adaptive:
        end = jnp.where(plan.pieces == 1, stop, plan.end)
    else:
        end = jnp.where(plan.pieces == 1, stop, now + (stop - now) / plan.pieces)
    h, field = end - now, system.field(plan.modes, plan.next_break)
    hopped = jnp.where(plan.hop, h, 0) if _may_hop(system) else None
    mass = (system.mass.singular,) if system.is_algebraic else ()
    step = system.methods[kind].step(
        field, now, y, slope, h if hopped is None else h - hopped, *mass
    )
    state, shape = step.y, step.shape
    if hopped is not None:
        state, shape = state + hopped * slope, (shape[0] + hopped * slope, *shape[1:])
    segment = Segment(now, h, y, shape)
    if not (system.is_adaptive or system.has_guards):
        segment = Segment.tangent_line(end, state, step.slope)
    rounding = lax.stop_gradient(h * noise[0] if step.damp is None else step.damp(*noise))
    return Position(end, state, step.slope, segment, position.event_times), step.error, rounding


def _may_hop(system: System) -> bool:
    return system.is_adaptive and system.structure.switches is not None and not system.is_algebraic


def _stop(system: System, output: Array, next_break: Array) -> Array:
    """Where a step must end at the latest. Only fixed steps land on the output times."""
    last = system.ts[-1] if system.is_adaptive else take(system.ts, output)
    if system.breaks is None:
        return last
    following = system.break_time(next_break)
    return jnp.where(following < last, following, last)


def _plan(system: System, cursor: Cursor, kind: int) -> Plan:
    now, stop = cursor.now, _stop(system, cursor.output, cursor.piece.next_break)
    if isinstance(system.method, FixedStep):
        pieces = jnp.ceil((stop - now) / system.method.dt - _STRETCH)
        return cursor.plan(kind, pieces=jnp.maximum(pieces, 1).astype(now.dtype))
    h = longest_step(system, cursor)
    pieces = jnp.where(now + (1 + _STRETCH) * h >= stop, 1, 2).astype(now.dtype)
    return cursor.plan(kind, end=now + h, pieces=pieces, hop=cursor.control.hop)


def attempt(run: Run, cursor: Cursor, kind: int) -> tuple[Cursor, Plan]:
    """Try one step with one of the system's methods. If it is accepted, `moves` goes up."""
    system, control = run.system, cursor.control
    plan = _plan(system, cursor, kind)

    def move(posed: System, position: Position) -> tuple[Position, Array | None, Array]:
        if system.is_adaptive and not system.restarts:
            # Only the last step ends at a moving time, which spares the others its tangent.
            position = position._replace(t=cursor.now)
        return take_step(posed, position, plan, kind, control.noise)

    moved, changes = run.carry(move, cursor.position, cursor.tangent)
    trial, errors, rounding = lax.stop_gradient(moved)
    h, accepted = trial.t - cursor.now, all_finite(trial.y)
    finite, tolerance, factor = accepted, system.rtol * jnp.abs(trial.y), jnp.ones_like(h)
    if system.is_adaptive:
        tangents = changes and lax.stop_gradient((changes[0].y, changes[1]))
        square, tolerance, squares = judge(system, cursor, (trial.y, errors, rounding), tangents)
        finite, accepted = finite & ~jnp.isnan(square), finite & (square <= 1)
        factor = step_factor(square, system.methods[kind].error_order)

    piece, now = cursor.piece, trial.t
    if system.has_guards:
        finest = _FINEST_GUARD * (cursor.next_output(system) - control.born)
        strict = (h > jnp.maximum(finest, 64 * system.resolution(now))) & system.is_adaptive
        found = review(system, piece, trial.segment, tolerance, accepted, strict)
        shortened = accepted & (found.share < 1)
        factor = jnp.where(shortened, found.share, jnp.minimum(factor, found.growth))
        accepted = accepted & ~shortened
        now = jnp.where(found.crossed, trial.segment.point(found.crossing.theta)[0], now)
        unplaced = jnp.sign(system.conditions(trial.t, trial.y)) * (piece.sides == 0)
        piece = piece._replace(
            sides=piece.sides + jnp.where(found.crossed | jnp.isnan(unplaced), 0, unplaced),
            cut=found.crossed,
            crossing=found.crossing,
            fired=jnp.zeros_like(piece.fired),
            idle=jnp.where(found.crossed, piece.idle, 0),
        )
    if system.restarts:
        piece = piece._replace(pending=piece.cut | plan.hop | break_is_due(system, piece, now))

    stuck = ~accepted
    if system.is_adaptive:
        # A step that was cut short to land says nothing against the length that was planned.
        planned = jnp.minimum(h, control.h)  # Rounding in the time may have lengthened it.
        landed = accepted & (plan.pieces == 1)
        proposal = jnp.where(landed, jnp.maximum(control.h, h * factor), planned * factor)
        least = 2 * epsilon(h) * cursor.now + tiny(h) ** 0.5
        hop = jnp.array(False)
        if _may_hop(system):
            start = lax.stop_gradient(cursor.position)
            change = h * jnp.abs(start.slope) - system.rtol * jnp.abs(start.y)
            hop = ~finite & ~plan.hop & (jnp.all(change <= control.floor) | (h <= 32 * least))
            proposal = jnp.where(hop, h, proposal)
        stuck = stuck & ~(proposal > least)
        control = control._replace(
            h=jnp.maximum(proposal, least),
            hop=hop,
            countdown=jnp.where(accepted, control.countdown - 1, 0),
            squares=squares,
        )

    steps = cursor.steps + 1
    old = cursor.position, cursor.tangent
    # A rejected step's segment is never read, so it need not be undone.
    new = moved[0], changes and changes[0]
    kept = [b and a._replace(segment=b.segment) for a, b in zip(old, new, strict=True)]
    position, tangent, piece, now = select(
        accepted, (*new, piece, now), (*kept, cursor.piece, cursor.now)
    )
    status = first_that_holds(
        (stuck, _cause(system, position.y, finite)), (steps >= system.allowance, Status.MAX_ITER)
    )
    moves = cursor.moves + accepted
    return Cursor(position, tangent, control, piece, now, cursor.output, steps, moves, status), plan


def _cause(system: System, y: Array, finite: Array) -> Array:
    blown = largest(lax.stop_gradient(y)) > _BLOW_UP * jnp.maximum(largest(system.y0), 1)
    return first_that_holds(
        (blown, Status.DIVERGED), (~finite, Status.NON_FINITE), otherwise=Status.STALLED
    )
