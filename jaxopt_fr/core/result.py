"""What a solve returns."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..aliases import PyTree
from ..tracing.record import Record, is_concrete, static
from .status import Status, batch_message, explain_branching, explain_integration
from .versioned import versioned

_INTEGRATION_ADVICE = (
    " The model calls solve_ode, which returns NaN once the integration fails: with"
    " full_output=True, it gives the time and the cause."
)


@versioned
class Iterate(Record):
    """One iterate, as a callback receives it, or all of them stacked, as `Result.history`.

    In a history, row k is the point after k iterations. Rows past `Result.nit` hold NaN, and −1
    in `nit`. `step_size` is the trust radius or the step length.
    """

    x: PyTree
    fun: Array
    optimality: Array
    violation: Array
    step_size: Array
    nit: Array


@versioned
class Multipliers(Record):
    """Lagrange multipliers, for L = f + λᵀeq + μᵀineq + lowerᵀ(l − x) + upperᵀ(x − u).

    `eq` and `ineq` are shaped like the constraints, and are None without them. `lower` and `upper`
    are shaped like x. All but `eq` are nonnegative.
    """

    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


@versioned
class Certificate(NamedTuple):
    """The proof of a convex program's failure. A part that does not apply is zero.

    Attributes:
        multipliers: If it is `INFEASIBLE`: weights of the constraints, signed as duals are, under
            which the left-hand sides cancel and the right-hand sides sum to −1.
        ray: If it is `UNBOUNDED`: a direction that stays feasible, and lowers the objective by one.
    """

    multipliers: Multipliers
    ray: Array


@versioned
class Result(Record):
    """The outcome of a solve, as a pytree. Under `vmap` every field gains the batch axis.

    Attributes:
        x: The solution, or the best point found, shaped like the start.
        fun: The objective there; ½‖r‖² for least squares and roots.
        status: A `Status` value. `success` and `message` follow from it.
        nit: Iterations, rejected trust-region steps included.
        nfev, njev: Points at which the function, and its derivative, were evaluated.
        optimality: The largest entry of the Lagrangian's gradient, in the user's units.
        violation: The largest constraint violation; for a root, the largest residual.
        multipliers: The `Multipliers`.
        aux: The function's second output at x, with `has_aux`.
        history: The stacked `Iterate`s, with `history`.
        hessian: The last model of the Hessian, from solvers that hold one.
        gap: The duality gap of a convex program. With integers, no point is below `fun - gap`.
        certificate: The `Certificate` of a convex program.
        integration: The status and the time at which an ODE's solve ended, as two numbers, where
            the `message` needs them. Otherwise it is NaN or None.
        discrete: Whether some variables are integers.

    `x`, `fun`, `multipliers` and `aux` are differentiable; the other fields count as constants.
    """

    x: PyTree
    fun: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    optimality: Array
    violation: Array
    multipliers: Multipliers
    aux: PyTree = None
    history: Iterate | None = None
    hessian: Array | None = None
    gap: Array | None = None
    certificate: Any = None
    integrates: bool = static(default=False)
    integration: Array | None = None
    discrete: bool = static(default=False)

    @property
    def success(self) -> Array:
        """Whether the returned point passed the optimality and feasibility tests."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """Why the solve ended and what to do about it. For a batch, a count of each status."""
        if (tally := batch_message(self.status)) is not None:
            return tally
        return self._explain(Status(int(self.status)))

    def _explain(self, status: Status) -> str:
        optimality, violation = f"{float(self.optimality):.3g}", f"{float(self.violation):.3g}"
        measured = f"optimality {optimality}, violation {violation}"
        if self.integration is not None and not np.isnan(self.integration[0]):
            return self._explain_integration(Status(int(self.integration[0])), self.integration[1])
        if self.discrete and self.gap is not None:
            return explain_branching(status, int(self.nit), float(self.gap))
        if status == Status.NON_FINITE:
            advice = _INTEGRATION_ADVICE if self.integrates else ""
            if int(self.nit) == 0:
                return (
                    "The function or its derivative is NaN or infinite at the start (non-finite)."
                    f" Start elsewhere, or add bounds that keep it defined.{advice}"
                )
            return (
                f"Every step from this point gives NaN or infinity ({measured})."
                f" Add bounds that keep the function defined.{advice}"
            )
        if status == Status.MAX_ITER and np.isnan(self.optimality):
            # A search that is cut short has taken no gradient, and may have had either limit.
            return (
                f"Reached max_iter = {int(self.nit)} or, if the solver has it, max_evaluations ="
                f" {int(self.nfev)}. Raise the limit, or start again from this point."
            )
        return {
            Status.CONVERGED: f"Converged ({measured}).",
            Status.MAX_ITER: f"Reached max_iter = {int(self.nit)} ({measured}). Raise max_iter,"
            " or start again from this point.",
            Status.STALLED: f"No step made progress, yet the point is not a solution ({measured})."
            " Check that the function is smooth and that its derivative is right"
            " (jo.analysis.check_derivative), or try another start.",
            Status.INFEASIBLE: f"The constraints or bounds cannot all be met: the least violation"
            f" found is {violation}. If they are not convex, try another start.",
            Status.UNBOUNDED: "The objective decreases without limit. Check its sign, or add"
            " bounds. From Uzawa, it is the Lagrangian that has no minimum: use"
            " AugmentedLagrangian.",
            Status.STOPPED: f"Stopped by the callback ({measured}).",
            Status.DIVERGED: "The iterates diverged; the best one is returned. Use a shorter step,"
            " or a solver with a line search or a trust region.",
            Status.NOT_CONVEX: "The program is not convex: `P` is not positive semidefinite. For a"
            " local minimum of a nonconvex program, call jo.minimize.",
        }[status]

    def _explain_integration(self, status: Status, time: Array) -> str:
        text = explain_integration(status, float(time))
        if self.integrates:
            return f"The model is NaN at this point (non-finite). {text}"
        state = f"t = {float(time):.3g}, with a slope of {float(self.violation):.3g}"
        return {
            Status.CONVERGED: f"Reached a steady state by {state}.",
            Status.MAX_ITER: f"No steady state: the trajectory still moves at {state}. It may"
            " oscillate for ever; if it only settles slowly, raise max_steps.",
            Status.UNBOUNDED: f"No steady state: the trajectory still drifts at {state}.",
        }.get(status, f"No steady state. {text}")

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.integer) or not is_concrete(self):
            return f"Result(x={self.x}, fun={self.fun}, status={self.status})"
        batched = np.ndim(self.status) > 0
        title = f"batch of {np.size(self.status)}" if batched else Status(int(self.status)).name
        rows = {"message": self.message, "x": _show(self.x), "fun": _show(self.fun)}
        rows |= {name: _show(getattr(self, name)) for name in ("success", "nit", "nfev")}
        indent = "\n" + " " * 11
        lines = [f"  {name:>7}: " + text.replace("\n", indent) for name, text in rows.items()]
        return "\n".join([f"Result: {title}", *lines])


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def _show(tree: PyTree) -> str:
    def text(leaf: Any) -> Any:
        if not isinstance(leaf, Array | np.ndarray | np.generic):
            return leaf
        return _Text(np.array2string(np.asarray(leaf), precision=7, threshold=12))

    return str(jax.tree.map(text, tree))
