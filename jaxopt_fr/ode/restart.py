"""Restarts: cut a step at a crossing, apply a jump, read the switches again, and take the slope.

Each restart does one thing, and several may follow at one instant. Every switch, break and event
so gets its own time, with its own derivative, even where their values coincide. A crossing's time
is a root of its guard, and differentiating that is all that the moving time's term needs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.status import Status, first_that_holds
from ..linalg.basics import all_finite, divide, epsilon, select, take, tiny
from ..tracing.switches import Trait
from .algebraic import EXACT_ORDERS, consistent
from .crossings import Piece
from .cursor import Cursor, Plan, Position, Run, Segment
from .system import System, differentiable, irregular

_NOTHING, _CUT, _BREAK, _FIRST_EVENT = range(4)

# A root has a usable derivative if its guard's rate is this share of the guard's size in the step.
_TRANSVERSAL = 1e-6
# A kink's time only matters to second derivatives, so it moves only if far above the noise.
_CLEAR_OF_NOISE = 1e4
# Idle crossings in a row that end a solve, beyond the one each guard may need at a tie.
_MOST_IDLE = 16

Jumped = tuple[Array, Array, Array]


def restart(run: Run, cursor: Cursor) -> tuple[Cursor, Plan]:
    system, before = run.system, lax.stop_gradient(cursor.position)
    plan, piece = _decide(system, cursor, before.segment)
    position, tangent = run.carry(lambda s, p: jump(s, p, plan), cursor.position, cursor.tangent)
    after = lax.stop_gradient(position)
    # A cut changes no state, so what it leaves is the reference against which jumps are seen.
    reference = select(plan.action == _CUT, (after.t, after.y), (before.t, before.y))
    plan = plan._replace(new_modes=_reread(system, cursor.piece, reference, after))
    position, tangent = run.carry(lambda s, p: settle(s, p, plan), position, tangent)

    after = lax.stop_gradient(position)
    piece = piece._replace(modes=plan.new_modes, next_break=_following_break(plan))
    if system.events is not None:
        piece = _update_events(system, piece, plan, reference, after)
    # A piece held through a tie may be undefined there, though the model is not.
    retry = ~all_finite(after.slope) & (cursor.piece.fresh != 1)
    piece = piece._replace(fresh=retry.astype(jnp.int32), cut=jnp.array(False))
    piece = piece._replace(
        pending=retry | jnp.any(piece.due) | break_is_due(system, piece, after.t)
    )
    control = cursor.control._replace(
        young=cursor.control.young & ((after.y != 0) | (after.slope == 0)),
        born=jnp.where(jnp.any(after.y == 0), after.t, cursor.control.born),
        peak=jnp.fmax(cursor.control.peak, jnp.abs(after.y)),
        # A jump can change any scale, so the floors must be set again.
        countdown=jnp.where(plan.action >= _BREAK, 0, cursor.control.countdown),
    )
    status = _status(system, piece, after)
    moved = Cursor(
        position, tangent, control, piece, after.t, cursor.output, cursor.steps, cursor.moves + 1,
        status,
    )  # fmt: skip
    return moved, plan


def break_is_due(system: System, piece: Piece, now: Array) -> Array:
    return system.break_time(piece.next_break) <= now + system.resolution(now)


def _following_break(plan: Plan) -> Array:
    return plan.next_break + (plan.action == _BREAK)


def _status(system: System, piece: Piece, position: Position) -> Array:
    endless = piece.idle > system.structure.traits.size + _MOST_IDLE
    is_switch = piece.crossing.guard < system.structure.switch_guards
    return first_that_holds(
        (~piece.pending & piece.stopping, Status.STOPPED),
        (~piece.pending & ~all_finite(position.y), undefined_state(system)),
        (endless & is_switch, Status.SLIDING),
        (endless, Status.ENDLESS_EVENTS),
    )


def undefined_state(system: System) -> Status:
    return Status.INFEASIBLE if system.is_algebraic else Status.NON_FINITE


def _decide(system: System, cursor: Cursor, segment: Segment) -> tuple[Plan, Piece]:
    piece = cursor.piece
    event = jnp.argmax(jnp.append(piece.due, True)).astype(jnp.int32)
    action = first_that_holds(
        (piece.fresh > 0, _NOTHING),
        (piece.cut, _CUT),
        (break_is_due(system, piece, cursor.now), _BREAK),
        (jnp.any(piece.due), _FIRST_EVENT + event),
        otherwise=_NOTHING,
    )
    fires = action >= _FIRST_EVENT
    plan = cursor.plan(len(system.methods), action=action, slot=jnp.where(fires, piece.firings, -1))
    if system.has_guards:
        plan, piece = select(action == _CUT, _plan_cut(system, piece, plan, segment), (plan, piece))
    if system.events is None:
        return plan, piece
    firing = fires & (jnp.arange(piece.due.size) == event)
    return plan, piece._replace(
        due=piece.due & ~firing,
        fired=piece.fired | firing,
        firings=piece.firings + fires,
        stopping=piece.stopping | jnp.any(firing & np.array(system.events.terminal)),
    )


def _plan_cut(system: System, piece: Piece, plan: Plan, segment: Segment) -> tuple[Plan, Piece]:
    structure, (theta, guard, level, size, noise) = system.structure, piece.crossing
    eps, switches = epsilon(theta), structure.switch_guards

    def guards(theta: Array) -> Array:
        return system.guards(piece.modes, piece.sides, *segment.point(theta)) - level

    pair = jnp.stack([theta, theta / 2])
    (values, halfway), (rates, _) = jax.jvp(jax.vmap(guards), (pair,), (jnp.ones_like(pair),))
    instant, speed = system.resolution(segment.point(theta)[0]) / segment.length, jnp.abs(rates)
    # A guard that leapt past zero, or that only grazes it, has no root to differentiate.
    moves = (speed > _TRANSVERSAL * size) & jnp.isfinite(speed) & ~structure.has(Trait.FLANK)
    moves = moves & (jnp.abs(values) <= speed * (_TRANSVERSAL + 8 * instant) + noise)
    moves = moves & (~structure.has(Trait.KINK) | (speed > _CLEAR_OF_NOISE * noise))
    inverses = jnp.where(moves, divide(1.0, rates), 0)
    roots = jnp.append(guard, jnp.arange(switches, values.size, dtype=jnp.int32))
    inverses = jnp.append(take(inverses, guard), inverses[switches:])

    # A crossing is idle if the guard had not moved off zero, beyond rounding, since the last one.
    rounding = eps**0.75 * size + 1024 * speed * instant + 64 * eps / system.rtol * noise
    idle = (theta <= 1e-3) & take(halfway <= rounding, guard)
    piece = piece._replace(idle=jnp.where(idle, piece.idle + 1, 0))
    if system.events is not None:
        together = (values + 8 * instant * rates < 0) | (jnp.arange(values.size) == guard)
        piece = _cross_events(system, piece, together[switches:])
    return plan._replace(theta=theta, roots=roots, inverse_rates=inverses, due=piece.due), piece


def _cross_events(system: System, piece: Piece, crossed: Array) -> Piece:
    """An event that crosses in its direction is due. Otherwise it only changes sides."""
    assert system.events is not None
    wanted = piece.sides * np.array(system.events.directions, piece.sides.dtype) <= 0
    return piece._replace(
        due=piece.due | (crossed & wanted),
        fired=piece.fired | (crossed & ~wanted),
        sides=jnp.where(crossed & ~wanted, -piece.sides, piece.sides),
    )


def jump(system: System, position: Position, plan: Plan) -> Position:
    """The first half of a restart: the time and the state after its action."""
    t, y, _, segment, event_times = position

    def moved_to(time: Array, change: Callable[[Array], Array]) -> Jumped:
        # The two times are equal in value. Their derivatives differ if this is a tie.
        state = change(y + (time - t) * segment.shape[2])
        return time, state, jnp.where(plan.due, event_times, time)

    def at_break() -> Jumped:
        if system.breaks is None or system.break_order is None:
            return t, y, event_times
        index = jnp.minimum(plan.next_break, system.breaks.size - 1)
        time, given = take(system.breaks, index), take(system.break_order, index)
        if system.jump is None:
            return moved_to(time, lambda state: state)
        # Going back in time, only a jump at t0 itself applies.
        applies = system.sign is None or (system.sign > 0) | (time == 0)
        apply = differentiable(system.jump)
        return moved_to(time, lambda state: jnp.where(applies, apply(given, state), state))

    def at_event(index: int, change: Any) -> Jumped:
        time = event_times[index]
        if change is None:
            return moved_to(time, lambda state: state)
        return moved_to(time, lambda state: differentiable(change)(system.clock(time), state))

    actions: list[Callable[[], Jumped]] = [
        lambda: (t, y, event_times),
        lambda: _cut(system, segment, plan) if system.has_guards else (t, y, event_times),
        at_break,
    ]
    for index, change in enumerate(system.events.jumps if system.events else ()):
        actions.append(lambda index=index, change=change: at_event(index, change))  # type: ignore[misc]
    time, state, times = lax.switch(plan.action, actions)
    return position._replace(t=time, y=state, event_times=times)


def _cut(system: System, segment: Segment, plan: Plan) -> Jumped:
    def guard(theta: Array, index: Array) -> Array:
        values = system.guards(plan.modes, plan.sides, *segment.point(theta))
        # A batch of look-ups would be transposed into a scatter, which no kernel can hold.
        return jnp.sum(jnp.where(jnp.arange(values.size, dtype=index.dtype) == index, values, 0))

    def correct(thetas: Array, _: None) -> tuple[Array, None]:
        values = jax.vmap(guard)(thetas, plan.roots)
        change = jnp.where(plan.inverse_rates == 0, 0, values - lax.stop_gradient(values))
        return thetas - change * plan.inverse_rates, None

    thetas = lax.scan(correct, jnp.full(plan.roots.shape, plan.theta), length=EXACT_ORDERS)[0]
    return *segment.point(thetas[0]), segment.start + thetas[1:] * segment.length


def settle(system: System, position: Position, plan: Plan) -> Position:
    """The second half: the slope in the new piece, at a state that is consistent with it."""
    field, t, y = system.field(plan.new_modes, _following_break(plan)), position.t, position.y
    y, velocity = consistent(system.mass, field, t, y) if system.is_algebraic else (y, None)
    slope = field(t, y)
    segment = Segment.tangent_line(t, y, slope if velocity is None else velocity)
    return position._replace(y=y, slope=slope, segment=segment)


def _reread(system: System, piece: Piece, reference: tuple[Array, Array], after: Position) -> Array:
    """Change the switch that was crossed and those that leapt. A tie waits for its own crossing."""
    if (switches := system.structure.switches) is None:
        return piece.modes
    before = system.switch_guards(piece.modes, *reference)
    # A guard that leaps onto zero, as that of a flag or a counter does, may have changed too.
    floors = jnp.where(before > 0, tiny(before), 2 * before)
    crossed = piece.cut & (jnp.arange(floors.size) == piece.crossing.guard)
    floors = jnp.where(crossed | (piece.fresh > 0), jnp.inf, floors).astype(piece.modes.dtype)
    # The first reading is from just before t0, so that a switch on t0 is crossed like any other.
    earlier = system.resolution(jnp.minimum(system.ts[-1], 1))
    t = system.clock(after.t - jnp.where(piece.fresh == 2, earlier, 0))
    return switches.reread(system.rhs.constants, t, after.y, piece.modes, floors)


def _update_events(
    system: System, piece: Piece, plan: Plan, reference: tuple[Array, Array], after: Position
) -> Piece:
    """Put each condition on its side, and fire those that a jump carried across zero."""
    t, y = after.t, after.y

    def along(dt: Array, dy: Array) -> tuple[Array, Array]:
        return jax.jvp(system.conditions, (t, y), (dt, dy))

    directions = jnp.stack([after.segment.shape[0], 16 * epsilon(y) * y * irregular(y)])
    times = jnp.array([1, 0], t.dtype)
    values, (rates, rounding) = jax.vmap(along, out_axes=(None, 0))(times, directions)
    slack = jnp.abs(rounding) + 8 * jnp.abs(rates) * system.resolution(t)
    overshoot = jnp.where(piece.fired, 4 * jnp.abs(system.conditions(*reference)), 0)
    at_zero = jnp.abs(values) <= jnp.where(jnp.isfinite(slack), slack, 0) + overshoot
    # At zero a condition is on the side that it is heading for. At rest it stays armed.
    heading = jnp.where(jnp.abs(rates) > 0, jnp.sign(rates), piece.sides)
    placed = piece.fired | (piece.sides == 0)
    sides = jnp.where(placed, jnp.where(at_zero, heading, jnp.sign(values)), piece.sides)
    changed = (plan.action != _NOTHING) | (piece.fresh == 2)
    leapt = ~placed & ~piece.due & ~at_zero & (sides * values < 0) & changed
    crossed = _cross_events(system, piece._replace(sides=sides), leapt)
    # One that leapt the other way may still leap back in this instant, and fire.
    return crossed._replace(fired=piece.fired)
