"""Optimality under constraints: the KKT conditions at a point, and duality."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import PyTree
from ..api.minimize import minimize
from ..core.convergence.lengths import lone_length
from ..core.result import Multipliers, Result
from ..core.solver import Solver
from ..core.status import Status
from ..driver.task import like_output
from ..inputs.trees import as_arrays, ravel
from ..linalg.basics import epsilon
from ..solvers.subproblems.quadratic_program import Optimum, Rows, nearest_point
from .flat_problem import pose, require_dense, slope_scale

# The size of a variable at zero.
_LEAST_SIZE = 0.01


class KKTReport(NamedTuple):
    satisfied: bool
    violation: float
    stationarity: float
    active: Multipliers
    multipliers: Multipliers
    qualification: str | None
    second_order: str
    eigenvalues: np.ndarray


def kkt_report(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    eq: Any = None,
    ineq: Any = None,
    bounds: Any = None,
    tol: float | None = None,
) -> KKTReport:
    """Examine any point of the problem that `minimize` would be given, whichever method found it.

    Args:
        tol: The relative size below which a constraint is active and a residual is zero; by
            default about 1e-5. A large |x| may be an offset, so it counts for at most ten.

    Returns:
        A named tuple. `satisfied` says whether the KKT conditions hold, and `violation` and
        `stationarity` by how much they fail. `active` holds booleans laid out like `multipliers`,
        the best ones of the right sign. `qualification` is "LICQ", "MFCQ" or None. `second_order`
        is "minimum", "not a minimum" or "undecided", from the `eigenvalues` of the Lagrangian's
        Hessian along the binding constraints.

    References:
        Nocedal and Wright, "Numerical Optimization", second edition (2006), chapter 12.

    Examples:
        >>> x, budget = np.array([3.0, 3.0]), lambda x: x.sum() - 6
        >>> report = jo.analysis.kkt_report(lambda x: x[0] * x[1], x, eq=budget)
        >>> print(report.satisfied, report.second_order)
        True not a minimum
    """
    task, layout, x = pose(fun, x, args, eq, ineq, bounds)
    require_dense(layout)
    problem, tol, point = task.problem(), tol or epsilon(x) ** (1 / 3), np.asarray(x)
    (lower, upper), identity = map(np.asarray, problem.box(x)), np.eye(x.size, dtype=x.dtype)
    values, columns = map(np.asarray, problem.columns(problem.stacked, x))
    count, (value, grad) = values.size, jax.device_get(problem.value_and_grad(x))
    sizes = np.asarray(lone_length(jnp.abs(x) + _LEAST_SIZE, x, tol))
    values, normals = (
        np.r_[values, lower - point, point - upper],
        np.r_[columns.T, -identity, identity],
    )
    equality, near = (
        np.r_[problem.is_equality(x), np.zeros(2 * x.size, bool)],
        tol * (np.abs(normals) @ sizes),
    )
    active, misses = (
        equality | (values >= -near),
        np.where(equality, np.abs(values), np.maximum(values, 0)),
    )

    weights = np.asarray(_project(-grad, normals, 0 * near, equality, active).multipliers)
    hessian = np.asarray(problem.hessian(x, problem.lagrangian(jnp.asarray(weights[:count]))))
    residual, gradient_scale = (
        grad + weights @ normals,
        np.abs(grad)
        + np.abs(weights) @ np.abs(normals)
        + slope_scale(value, hessian, x, _LEAST_SIZE, tol),
    )
    satisfied = bool(
        np.all(misses <= near)
        and np.all(np.abs(residual) <= tol * (gradient_scale + tol * gradient_scale.max()))
    )

    binding = equality | (weights * np.abs(normals).max(axis=1) > tol * gradient_scale.max())
    along_all, eigenvalues = (
        _reduced_eigenvalues(hessian, normals[rows], tol) for rows in (active, binding)
    )
    flat = tol * np.abs(hessian).max()
    if not satisfied:
        second_order = "undecided"
    else:
        second_order = (
            "minimum"
            if np.all(eigenvalues > flat)
            else "not a minimum"
            if np.any(along_all < -flat)
            else "undecided"
        )

    def arranged(entries: np.ndarray) -> Multipliers:
        equal, unequal, low, high = np.split(entries, [equality.sum(), count, count + x.size])
        of_bounds = (layout.unflatten(side, cast=False) for side in (low, high))
        return Multipliers(like_output(task.eq, equal), like_output(task.ineq, unequal), *of_bounds)

    qualification = _qualification(normals, equality, active, tol)
    return KKTReport(
        satisfied,
        float(np.max(misses)),
        float(np.abs(residual).max()),
        arranged(active),
        arranged(weights),
        qualification,
        second_order,
        eigenvalues,
    )


def _project(
    point: np.ndarray,
    normals: np.ndarray,
    rhs: np.ndarray,
    equality: np.ndarray,
    active: np.ndarray,
) -> Optimum:
    limits = np.where(equality, -np.inf, 0), np.where(active, np.inf, 0)
    return nearest_point(
        jnp.asarray(point),
        Rows(*(jnp.asarray(part, point.dtype) for part in (normals, rhs, *limits, 0 * rhs))),
    )


def _null_space(normals: np.ndarray, tol: float) -> np.ndarray:
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    _, singular, rows = np.linalg.svd(
        np.r_[normals / np.where(lengths > 0, lengths, 1), np.zeros((1, normals.shape[1]))]
    )
    return rows[np.sum(singular > tol) :].T


def _reduced_eigenvalues(hessian: np.ndarray, normals: np.ndarray, tol: float) -> np.ndarray:
    basis = _null_space(normals, tol)
    return np.linalg.eigvalsh(basis.T @ hessian @ basis)


def _qualification(
    normals: np.ndarray, equality: np.ndarray, active: np.ndarray, tol: float
) -> str | None:
    def independent(rows: np.ndarray) -> bool:
        return _null_space(normals[rows], tol).shape[1] == normals.shape[1] - rows.sum()

    if independent(active):
        return "LICQ"
    # Mangasarian and Fromovitz ask for a direction that enters all active inequalities at once.
    lengths = np.linalg.norm(normals, axis=1)
    inward = _project(
        0 * normals[0],
        normals,
        np.where(equality, 0, -np.where(lengths > 0, lengths, 1)),
        equality,
        active,
    )
    return (
        "MFCQ"
        if independent(equality) and inward.solved and np.abs(inward.x).max() < 1 / tol
        else None
    )


def dual_function(
    fun: Callable[..., Any],
    x0: PyTree,
    multipliers: Multipliers,
    args: Any = (),
    *,
    eq: Any = None,
    ineq: Any = None,
    bounds: Any = None,
    solver: Solver | None = None,
) -> Array:
    """The least value of the Lagrangian within the bounds, at `multipliers.eq` and `.ineq`.

    It is a lower bound on the optimum, provided that the minimum found from `x0` is global, as it
    is for a convex problem. It is −∞ if there is none, and NaN if `solver` fails. It is
    differentiable in the multipliers, and works under `jit`.

    Args:
        fun, x0, args, eq, ineq, bounds: The problem, as `minimize` takes it.
        multipliers: A `Multipliers`, such as a result's. Those of the bounds are not used.
        solver: The solver for the Lagrangian, which has only bounds.

    Returns:
        The value, as a scalar array.

    Examples:
        >>> at = jo.Multipliers(eq=None, ineq=1.0, lower=None, upper=None)
        >>> value = jo.analysis.dual_function(lambda x: x**2, 0.0, at, ineq=lambda x: 1 - x)
        >>> print(round(float(value), 6))
        0.75
    """
    pairs = [
        (function, as_arrays(given, "multipliers"))
        for function, given in ((eq, multipliers.eq), (ineq, multipliers.ineq))
        if function
    ]

    def lagrangian(x: PyTree, *extra: Any) -> Array:
        value = fun(x, *extra)
        for function, given in pairs:
            weights, values = (
                ravel(part, jnp.result_type(value)) for part in (given, function(x, *extra))
            )
            if weights.size != values.size:
                raise ValueError(
                    f"`multipliers` has {weights.size} entries for {values.size} constraints."
                )
            value = value + jnp.sum(weights * values)
        return value

    found = minimize(lagrangian, x0, args, bounds=bounds, solver=solver)
    return jnp.where(
        found.success, found.fun, jnp.where(found.status == Status.UNBOUNDED, -jnp.inf, jnp.nan)
    )


def duality_gap(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    eq: Any = None,
    ineq: Any = None,
    bounds: Any = None,
) -> Array:
    """A result's objective less the `dual_function` at its multipliers.

    For a convex problem it bounds the distance to the optimal value, and vanishes at a solution.

    Args:
        fun, args, eq, ineq, bounds: The problem, as `minimize` was given it.
        result: What that call returned.

    Returns:
        The gap, as a scalar array.
    """
    return result.fun - dual_function(
        fun,
        jax.lax.stop_gradient(result.x),
        result.multipliers,
        args,
        eq=eq,
        ineq=ineq,
        bounds=bounds,
    )
