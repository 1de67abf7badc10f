"""From the arguments of a public call to its result."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..aliases import LossLike, PyTree, Scalar
from ..core.loop import Limits
from ..core.result import Result
from ..core.solver import Solver
from ..inputs.arguments import read_bounds, read_positive, read_start
from ..inputs.arrays import as_array
from ..inputs.black_box import attainable, black_box_accuracy, confined, typical_sizes
from ..inputs.functions import (
    Reduce,
    as_residuals,
    trace_constraint,
    trace_objective,
    trace_prox,
)
from ..inputs.trees import Layout
from ..losses import as_loss
from ..solvers.scalar import GOLDEN
from ..tracing import kernel
from ..tracing.record import is_concrete, is_plain_call
from .choice import choose
from .deferral import with_review_on_demand
from .limits import read_limits, relayed
from .structure import structure_of
from .task import DIRECT_LIMIT, Task, solve
from .warm_start import read_multipliers


def pose_and_solve(
    function: Callable[..., Any],
    x0: PyTree,
    args: Any,
    *,
    name: str,
    kind: str,
    reduce: Reduce,
    solver: Solver | None,
    bounds: Any,
    scale: PyTree,
    tol: Any,
    max_iter: Any,
    has_aux: bool,
    history: bool,
    callback: Any,
    eq: Any = None,
    ineq: Any = None,
    prox: Any = None,
    norm: float | None = None,
    multipliers: Any = None,
) -> Result:
    layout, start = read_start(x0)
    objective, layout = trace_objective(
        function, name, reduce, layout, args, has_aux, allow_complex=kind in ("residuals", "root")
    )
    start = start.astype(layout.dtype)
    if prox is not None and any(other is not None for other in (bounds, eq, ineq, scale)):
        raise ValueError(
            "`prox` cannot be combined with `bounds`, `eq`, `ineq` or `scale`. Fold the constraint"
            " into the term, or write the term as a smooth problem."
        )
    lower, upper = read_bounds(bounds, layout)
    constraints = (trace_constraint(f, n, layout, args) for f, n in ((eq, "eq"), (ineq, "ineq")))
    objective, eq, ineq = (confined(f, start, lower, upper) for f in (objective, *constraints))
    direct = layout.size <= DIRECT_LIMIT
    task = Task(objective, kind, direct, eq, ineq, trace_prox(prox, layout), lower, upper, norm)
    task = task.replace(multipliers=read_multipliers(multipliers, eq, ineq, layout.dtype))
    if solver is scale is prox is None and kind == "scalar" and black_box_accuracy(objective):
        # The default is then a quasi-Newton method, which has no Hessian to take a scale from.
        scale = layout.unflatten(jax.lax.stop_gradient(typical_sizes(start)))
    sparsity, obstacle = structure_of(task, start, solver)
    task = task.replace(sparsity=sparsity)
    solver = choose(task, layout.size, solver, obstacle).for_layout(layout)
    task = task.replace(
        direct=task.direct or (solver.needs_residuals and solver.max_variables is not None)
    )
    tol = attainable(tol, solver.tolerance(start), *task.functions)
    limits = read_limits(tol, max_iter, history, callback, layout, solver.budget)
    scale = read_positive(scale, layout, "scale")

    def run(limits: Limits) -> Result:
        return with_review_on_demand(
            lambda until, *_: solve(
                task, solver, start, scale, until, layout.bare, kernel.is_enabled()
            ),
            limits,
            (task, solver, start, scale),
        )

    if callback is None or not is_plain_call(task, solver, start, scale, limits):
        return in_layout(run(limits), layout)
    with relayed(limits) as shared:
        return in_layout(jax.block_until_ready(run(shared)), layout)


def residuals_under(loss: LossLike) -> Reduce:
    """The reduction to residuals whose half squares are the losses, or to those under a norm."""
    chosen = as_loss(loss)

    def reduce(value: PyTree, x: jax.Array, layout: Layout) -> jax.Array:
        flat = as_residuals(value, x, layout)
        return flat if chosen is None or chosen.norm else chosen.transform(flat)

    return reduce


def read_interval(interval: Any) -> tuple[Scalar, tuple[Scalar, ...]]:
    """A start in an interval, and its ends."""
    ends = tuple(interval) if hasattr(interval, "__len__") else ()
    valid = len(ends) == 2 and all(np.ndim(as_array(end, "interval")) == 0 for end in ends)
    if not valid or (is_concrete(ends) and not -np.inf < ends[0] <= ends[1] < np.inf):
        raise ValueError(
            f"`interval` must be two finite numbers, the lower first, not {interval!r}. To search"
            " from a point, call jo.minimize."
        )
    # The middle is too often a maximum of a symmetric function.
    return ends[0] + GOLDEN * (ends[1] - ends[0]), ends


def in_layout(result: Result, layout: Layout) -> Result:
    """A result in `layout.bare`, with its variables in the user's own pytree."""
    multipliers, history = result.multipliers, result.history
    return result.replace(
        x=layout.assemble(result.x),
        multipliers=multipliers.replace(
            lower=layout.assemble(multipliers.lower), upper=layout.assemble(multipliers.upper)
        ),
        history=history and history.replace(x=layout.assemble(history.x)),
    )
