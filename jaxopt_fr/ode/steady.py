"""`steady_state`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..aliases import Args, ArrayLike, Prefix, PyTree, Scalar
from ..core.implicit.rule import Conditions, attach
from ..core.result import Multipliers, Result
from ..core.status import Status, first_that_holds
from ..inputs.arguments import read_start
from ..linalg.basics import divide, dot, largest, select
from ..tracing import kernel
from ..tracing.any_mode import Arrays, differentiate_as
from ..tracing.compiling import compiled
from ..tracing.steep import refusing_steep
from .equilibrium import Equilibrium, slope_at
from .events import Event
from .marching import Outcome
from .reading import read_system
from .sensitivity import differentiable_outcome
from .system import Structure, System
from .times import read_schedule

# Each leg lasts this many times the one before, for at most this many legs.
_GROWTH, _MOST_LEGS = 10.0, 30
# The trajectory has settled once it is within this many tolerances of the steady state. A state
# that decays is judged against this share of its largest size.
_NEAR, _DECAYED = 100.0, 1e-3
# A state that grows by more than this share in a leg is leaving, however small it is.
_LEAVING = 1e-3
# A model that reads the time may be at rest and still have its forcing to come.
_FORCED_UNTIL = 1e6
# At a double root Newton's method only gains a bit a step.
_MOST_NEWTON_STEPS = 40
_DEFAULT_STEPS = 100_000


def steady_state(
    rhs: Callable[..., PyTree],
    y0: PyTree,
    args: Args = (),
    *,
    t0: Scalar = 0.0,
    mass: ArrayLike = None,
    rtol: Scalar | None = None,
    atol: Prefix = None,
    max_steps: int | None = None,
    events: Sequence[Event] = (),
) -> Result:
    """Find the state that the trajectory of y′ = rhs(t, y, *args) from `y0` settles to.

    It integrates over ever longer legs until Newton's step is negligible, and then takes that step.
    Unlike `root`, it so finds the equilibrium that is really reached, and keeps conserved totals.
    The derivatives are implicit, and include the totals. Where the equilibria form a continuum that
    no linear total explains, as at the end of an epidemic, they go through the trajectory too.

    Args:
        rhs: The right-hand side, as in `solve_ode`. One that reads t is followed for at least a
            million units of time.
        y0: The state at `t0`, as an array or a pytree.
        args: Further arguments of `rhs`.
        t0: The initial time.
        mass: A constant mass matrix, as in `solve_ode`.
        rtol: The relative error allowed in a step, as in `solve_ode`.
        atol: The absolute error, as in `solve_ode`.
        max_steps: The steps after which a trajectory that still moves is given up: 100,000.
        events: Events on the way, as in `solve_ode`. A terminal one is a failure.

    Returns:
        A `Result` whose `x` is the steady state, with the largest slope there in `violation` and
        the steps in `nit`. If the trajectory oscillates, drifts or blows up, `success` is false and
        `x` is the last state reached.

    References:
        Fiedler and others (2016), "Tailored parameter optimization methods for ordinary
        differential equation models with steady-state constraints".

    Examples:
        Two forms exchange, so a quarter of the total ends in the first.

        >>> rhs = lambda t, y: [y[1] - 3 * y[0], 3 * y[0] - y[1]]
        >>> first = lambda total: jo.steady_state(rhs, [total, 0.0]).x[0]
        >>> print(first(8.0).round(6), jax.grad(first)(8.0).round(6))
        2.0 0.25
    """
    layout, start = read_start(y0, "y0", masks=False)
    schedule = read_schedule(np.zeros(1), None, None, None, layout.dtype)
    system = read_system(
        rhs, layout, start, schedule, args, rtol=rtol, atol=atol, mass=mass, events=events,
        max_steps=_DEFAULT_STEPS if max_steps is None else max_steps,
    )  # fmt: skip
    if not system.rhs.program.modes.first:
        raise TypeError(
            "JAX cannot differentiate `rhs`, and steady_state needs its Jacobian. Wrap it in"
            " jo.black_box, or call jo.solve_ode up to a late time."
        )
    found = _solve(system.replace(t0=jnp.asarray(t0, layout.dtype)), kernel.is_enabled())
    x, zero = layout.unflatten(found.x), layout.unflatten(found.multipliers.lower)
    return found.replace(x=x, multipliers=Multipliers(None, None, zero, zero))


class _Progress(NamedTuple):
    elapsed: Array
    y: Array
    sizes: Array
    steps: Array
    legs: Array
    status: Array


@partial(compiled, static_argnames=("fast",))
def _solve(system: System, fast: bool) -> Result:
    if system.rhs.program.has_poles:
        system = refusing_steep(system)
    system = system.replace(structure=Structure(system))
    held = lax.stop_gradient(system)
    reached = _settle(held, fast)
    t, settled = held.clock(reached.elapsed), reached.status == int(Status.CONVERGED)
    x = jnp.where(settled, _polish(held, t, reached, settled), reached.y)

    # Linear totals are already known at y0, and then the derivative integrates nothing.
    local = Equilibrium.near(held, t, x, reached.sizes)
    timeless = local.has_linear_totals(held.y0) & (not system.structure.reads_time)
    known = (timeless & (system.events is None)) | ~jnp.any(local.null != 0) | ~settled
    leaves, structure = jax.tree.flatten(system)

    def trajectory(span: Array, *values: Array) -> Arrays:
        posed = jax.tree.unflatten(structure, values)
        return [differentiable_outcome(posed.replace(ts=span[None]), fast).ys[0]]

    (anchor,) = differentiate_as([x], trajectory, jnp.where(known, 0, reached.elapsed), *leaves)
    start = lax.stop_gradient(jnp.where(known, held.y0 - x, 0))
    data = system, anchor + start, t, reached.sizes
    slope, zero = slope_at(held, t, x), jnp.zeros_like(x)
    return Result(
        x=attach(_conditions, data, x, settled),
        fun=dot(slope, slope) / 2,
        status=reached.status,
        nit=reached.steps,
        nfev=reached.steps,
        njev=reached.legs,
        optimality=largest(slope),
        violation=largest(slope),
        multipliers=Multipliers(None, None, zero, zero),
        integration=jnp.stack([reached.status.astype(t.dtype), t]),
    )


def _conditions(data: tuple[System, Array, Array, Array], x: Array) -> Conditions:
    system, anchor, t, sizes = data
    local = Equilibrium.near(system, t, x, sizes)
    return Conditions(
        x / local.sizes,
        lambda z: local.residual(z * local.sizes, anchor),
        lambda z: z * local.sizes,
        dense=True,
    )


def _settle(system: System, fast: bool) -> _Progress:
    y0, count = system.y0, jnp.int32(0)
    slope = slope_at(system, system.t0, y0)
    pace = jax.jvp(partial(slope_at, system, system.t0), (y0,), (slope,))[1]
    rate = jnp.fmax(divide(largest(pace), largest(slope)), divide(largest(slope), largest(y0)))
    first = divide(1.0, jnp.where(jnp.isfinite(rate), rate, 0), 1.0)

    def leg(before: _Progress) -> _Progress:
        span = jnp.maximum(first, (_GROWTH - 1) * before.elapsed)
        posed = system.replace(y0=before.y, t0=system.clock(before.elapsed), ts=span[None])
        if (events := system.events) is not None:
            sides = jnp.where(before.legs == 0, events.first_sides, 0)
            posed = posed.replace(events=events.replace(first_sides=sides))
        outcome: Outcome = differentiable_outcome(posed, fast)
        status, steps = outcome.status.astype(jnp.int32), outcome.steps.astype(jnp.int32)
        y = jnp.where(jnp.isfinite(outcome.y), outcome.y, before.y)
        after = _Progress(
            before.elapsed + outcome.t, y, jnp.maximum(before.sizes, jnp.abs(y)),
            before.steps + steps, before.legs + 1, status,
        )  # fmt: skip
        status = first_that_holds(
            (status != int(Status.CONVERGED), status),
            (_has_settled(system, before.y, after), Status.CONVERGED),
            (after.steps >= system.max_steps, Status.MAX_ITER),
            (after.legs >= _MOST_LEGS, Status.UNBOUNDED),
        )
        return after._replace(status=status)

    start = _Progress(0 * first, y0, jnp.abs(y0), count, count, jnp.int32(Status.RUNNING))
    return lax.while_loop(lambda progress: progress.status == int(Status.RUNNING), leg, start)


def _has_settled(system: System, earlier: Array, progress: _Progress) -> Array:
    y = progress.y
    local = Equilibrium.near(system, system.clock(progress.elapsed), y, progress.sizes)
    step, noise, at_rest = local.newton_step(y)
    noise = noise if system.atol is None else noise + system.atol
    tolerance = _NEAR * system.rtol * (jnp.abs(y) + _DECAYED * progress.sizes) + noise
    near = (jnp.abs(step) <= tolerance) & (jnp.abs(y - earlier) <= tolerance)
    leaving = (y * earlier > 0) & (jnp.abs(y) > (1 + _LEAVING) * jnp.abs(earlier) + noise)
    late = progress.elapsed >= (_FORCED_UNTIL if system.structure.reads_time else 0)
    return jnp.all(near & ~leaving) & at_rest & late


def _polish(system: System, t: Array, reached: _Progress, settled: Array) -> Array:
    """Newton's steps from the end of the trajectory, for as long as they shrink."""

    def improve(carry: tuple[Array, Array, Array]) -> Any:
        x, last, count = carry
        step = Equilibrium.near(system, t, x, reached.sizes).newton_step(reached.y)[0]
        length = largest(divide(step, reached.sizes))
        return select(length < last, (x + step, length, count + 1), (x, 0 * last, count))

    start = reached.y, jnp.where(settled, 2 * _NEAR * system.rtol, 0), jnp.int32(0)
    return lax.while_loop(lambda c: (c[1] > 0) & (c[2] < _MOST_NEWTON_STEPS), improve, start)[0]
