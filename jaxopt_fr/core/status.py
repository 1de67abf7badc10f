"""How a solve ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..tracing.record import is_concrete


class Status(enum.IntEnum):
    """Why a solver stopped. A result holds the integer, so compare with `==`.

    - `CONVERGED`: the returned point passed the optimality and feasibility tests.
    - `MAX_ITER`: the iteration budget ran out.
    - `STALLED`: no step made progress, at a point that fails the optimality test.
    - `NON_FINITE`: the function is NaN or infinite at the start, or wherever descent leads.
    - `INFEASIBLE`: the constraints could not be met.
    - `UNBOUNDED`: the objective decreases without limit.
    - `STOPPED`: the callback asked to stop, or a calibration gave up a start that trailed.
    - `DIVERGED`: the iterates ran away while the objective grew.
    - `NOT_CONVEX`: the matrix `P` of a convex program is not positive semidefinite.
    - `SLIDING`: both sides of a switch in an ODE push the state back onto it.
    - `ENDLESS_EVENTS`: an ODE's events pile up at one time, as a ball's bounces do.
    - `RUNNING`: not finished. Only a solver's state holds it, never a result.
    """

    RUNNING = -1
    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NON_FINITE = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    STOPPED = 6
    DIVERGED = 7
    NOT_CONVEX = 8
    SLIDING = 9
    ENDLESS_EVENTS = 10


_INTEGRATION_FAILURES = {
    Status.MAX_ITER: "it needs more steps than max_steps allows. Raise max_steps or loosen rtol. If"
    " you named an explicit method, the system may be stiff: leave `method` out.",
    Status.STALLED: "the step size fell below the precision of the time. The solution may be"
    " singular there, or the tolerances too tight.",
    Status.NON_FINITE: "the state or the right-hand side is NaN or infinite there. Check the"
    " parameters, and keep roots, logarithms and quotients within their domains.",
    Status.INFEASIBLE: "no state meets the algebraic equations there. Give a closer `y0`, and check"
    " that their index is 1.",
    Status.DIVERGED: "the solution blows up there. Check the signs in the model, or bound its"
    " parameters.",
    Status.SLIDING: "the state is sliding along a switch, since each side pushes it back to the"
    " other. Smooth the switch, as with tanh, or model the motion along it.",
    Status.ENDLESS_EVENTS: "events fire there without end, as a ball's bounces do. Add a terminal"
    " event, or a jump that comes to rest, for when they grow small.",
}


def explain_integration(status: Status, time: float) -> str:
    """When and why an integration ended."""
    if status in _INTEGRATION_FAILURES:
        return f"The integration failed at t = {time:.10g}: {_INTEGRATION_FAILURES[status]}"
    reason = "a terminal event" if status == Status.STOPPED else "its last output time"
    return f"The integration reached {reason}, t = {time:.10g}."


def explain_branching(status: Status, nodes: int, gap: float) -> str:
    """Why the search of an integer program ended."""
    known = f"The best integer point found may be {gap:.3g} above the optimum (`gap`)."
    known = known if np.isfinite(gap) else "No integer point was found, so `x` is not a solution."
    return {
        Status.CONVERGED: f"Proved optimal after {nodes} nodes (gap {gap:.3g}).",
        Status.MAX_ITER: f"Reached max_iter = {nodes} nodes. {known} Raise max_iter, accept a"
        " relative gap with tol, or use HiGHS.",
        Status.INFEASIBLE: "No point meets the constraints, the bounds and the integrality.",
        Status.UNBOUNDED: "The objective decreases without limit. Check its sign, or add bounds.",
        Status.NON_FINITE: "The program's data hold NaN or infinity (non-finite).",
    }.get(
        status,
        f"Rounding, or the depth of the search, left a part of it undecided. {known} Give the"
        " integers tight bounds, shrink very large coefficients, and use float64.",
    )


def batch_message(status: Array) -> str | None:
    """A count of each status in a batch, or None for a single one."""
    if not is_concrete(status):
        raise TypeError("`message` is text, so it only exists outside jit: use `status` here.")
    if not np.ndim(status):
        return None
    values, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(v).name}" for v, n in zip(values, counts, strict=True))


def first_that_holds(
    *cases: tuple[Array | bool, int | Array], otherwise: int | Array = -1
) -> Array:
    """The status of the first case whose condition is true."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status


def ending(finite: Array, fresh: Array, stuck: Array) -> Array:
    """The status after a trial. One that is not finite only ends a solve that cannot go on."""
    return first_that_holds((~finite & (fresh | stuck), Status.NON_FINITE), (stuck, Status.STALLED))


def is_one_of(status: Array, *candidates: Status) -> Array:
    found = status == int(candidates[0])
    for candidate in candidates[1:]:
        found = found | (status == int(candidate))
    return found
