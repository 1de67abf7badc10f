"""`solve_ode`."""

from collections.abc import Callable, Sequence
from datetime import timedelta

from ..aliases import Args, ArrayLike, Prefix, PyTree, Scalar
from ..inputs.arguments import read_start
from ..tracing import kernel
from .events import Event
from .legs import solve_legs
from .methods import Method
from .reading import read_count, read_system
from .times import read_schedule


def solve_ode(
    rhs: Callable[..., PyTree],
    y0: PyTree,
    ts: ArrayLike,
    args: Args = (),
    *,
    t0: ArrayLike = None,
    method: Method | None = None,
    rtol: Scalar | None = None,
    atol: Prefix = None,
    max_steps: int | None = None,
    breaks: ArrayLike = None,
    jump: Callable[..., PyTree] | None = None,
    events: Sequence[Event] = (),
    mass: ArrayLike = None,
    full_output: bool = False,
    max_events: int = 1024,
    time_unit: str | timedelta | None = None,
    increasing: bool = False,
) -> PyTree:
    """Integrate y′ = rhs(t, y, *args), and return the states at `ts`, time first.

    The default method notices stiffness, and moves between Tsitouras's explicit pair and the
    implicit Rodas5P. Comparisons, `floor`, `max`, table look-ups and other switches in `rhs` are
    found and located, so they need no declaring. The error is controlled on each state at its own
    scale, and on its derivatives, which account for the moving times of switches and events.

    Args:
        rhs: The right-hand side, written with JAX. It returns a pytree shaped like y.
        y0: The state at `t0`, as an array or a pytree. It sets the precision.
        ts: The output times, in any order and with repeats. Adaptive methods interpolate them.
        args: Further arguments of `rhs`, `jump` and the events.
        t0: The initial time, by default `ts[0]`.
        method: One of `jo.ode`, to use that method alone.
        rtol: The relative error allowed in a step: 1e-8 by default, or 1e-5 in float32.
        atol: The absolute error, as a number or a pytree prefix of y0. By default each state has
            its own, far below the largest size that it has had.
        max_steps: The steps allowed besides one for each output time and break. By default it is
            about a million, and a solve whose pace cannot meet that fails early.
        breaks: Times at which to apply `jump`, or at which `rhs` changes in a way that JAX cannot
            see. No step straddles one.
        jump: `jump(i, y, *args)` returns the state just after `breaks[i]`, such as y plus a dose.
            It applies from `t0` on, and an output at a break sees the new state.
        events: `jo.ode.Event`s, for jumps and stops whose times depend on the state.
        mass: A constant matrix M, to solve M y′ = rhs. If it is singular the index must be 1, and
            the start is made consistent, keeping M y.
        full_output: Whether to return a `jo.ode.Solution`, which also tells how the solve ended.
        max_events: How many event times that records.
        time_unit: The model's unit of time, such as "D" or "h", if the times are dates or
            timedeltas. With dates, `rhs` sees the time since `t0`.
        increasing: Says that `ts` never falls, from `t0` on. For traced times that saves a sort
            and a leg back in time. If it is not so, the states are NaN.

    Returns:
        The states, shaped like `y0` after an axis of time. Past a failure or a terminal event they
        are NaN, which solvers treat as a rejected step.

    References:
        Tsitouras (2011), "Runge–Kutta pairs of order 5(4) satisfying only the first column
        simplifying assumption". Steinebach (2023), "Construction of Rosenbrock–Wanner method
        Rodas5P and numerical benchmarks within the Julia Differential Equations package".

    Examples:
        A tank fills until the time T, and the level at the end grows with T.

        >>> level = lambda T: jo.solve_ode(lambda t, y: jnp.where(t < T, 2, 0), 0.0, [0, 5])[-1]
        >>> print(level(3.0).round(6), jax.grad(level)(3.0).round(6))
        6.0 2.0
    """
    if jump is not None and breaks is None:
        raise ValueError("`jump` is applied at the times in `breaks`: pass those too.")
    layout, start = read_start(y0, "y0", masks=False)
    schedule = read_schedule(ts, t0, breaks, time_unit, layout.dtype, increasing)
    system = read_system(
        rhs, layout, start, schedule, args, method=method, rtol=rtol, atol=atol,
        max_steps=max_steps, jump=jump, events=events, mass=mass,
        max_events=read_count(max_events, "max_events") if full_output else 0,
    )  # fmt: skip
    found = solve_legs(system, schedule, kernel.is_enabled())
    ys = layout.unflatten(found.ys)
    return found.replace(ys=ys, y_end=layout.unflatten(found.y_end)) if full_output else ys
