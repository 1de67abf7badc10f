"""Pick a solver from the form of a problem, and check that a given one can honour it."""

from .. import curvature, solvers
from ..core.solver import Solver
from ..inputs.black_box import black_box_accuracy
from ..inputs.options import require_instance
from ..solvers.convex.cone_program import ConvexSolver
from ..solvers.scalar import ScalarSolver
from ..solvers.unconstrained.default import default_minimiser
from ..solvers.unconstrained.sparse_marquardt import SparseLevenbergMarquardt
from .task import Task

# A factorization of 1,000 columns takes about a second, and 2e8 entries take 1.6 GB in float64.
_DENSE_JACOBIAN_VARIABLES = 1000
_DENSE_JACOBIAN_ENTRIES = 200_000_000

_ABLE = {
    "bounds": "Trust(), LBFGS() or LevenbergMarquardt()",
    "eq": "SQP() or InteriorPoint()",
    "ineq": "SQP() or InteriorPoint()",
    "multipliers": "SQP() or AugmentedLagrangian()",
    "prox": "FISTA()",
    "root": "NewtonRoot()",
}


def choose(task: Task, n: int, solver: Solver | None, obstacle: str = "") -> Solver:
    """The solver to run: the given one, or a default, once it is known to suit the task.

    `obstacle` says why the task is not treated as sparse.
    """
    if solver is None:
        solver = _default(task, n)
    require_instance("solver", solver, Solver, "jo.solvers.Trust()")
    name = type(solver).__name__
    if isinstance(solver, ConvexSolver):
        raise ValueError(
            f"`solver` is {name}, which needs matrices: call jo.solve_lp or jo.solve_qp."
        )
    if task.norm is not None:
        _check_norm(task, solver)
    for feature in _features(task):
        if feature not in solver.handles:
            what = "find a root" if feature == "root" else f"honour `{feature}`"
            raise ValueError(
                f"`solver` is {name}, which cannot {what}. Use jo.solvers.{_ABLE[feature]}, or"
                " leave `solver` out."
            )
    if solver.only_roots and task.kind != "root":
        raise ValueError(
            f"`solver` is {name}, which solves equations: call jo.root or jo.fixed_point."
        )
    if isinstance(solver, ScalarSolver) and task.kind != "interval":
        raise ValueError(
            f"`solver` is {name}, which searches an interval: call jo.minimize_scalar."
        )
    if solver.needs_residuals and task.is_scalar:
        raise ValueError(
            f"`solver` is {name}, which needs residuals here: call jo.least_squares, or use"
            " jo.solvers.Trust() with jo.minimize."
        )
    _check_derivatives(task, solver)
    if task.sparsity is None:
        _check_size(task, n, solver, obstacle)
    elif task.sparsity.of_residuals:
        return SparseLevenbergMarquardt(**vars(solver))
    return solver


def _check_norm(task: Task, solver: Solver) -> None:
    if others := [name for name in _features(task) if name != "bounds"]:
        raise ValueError(
            f"An ℓ1 or minimax `loss` takes `bounds`, but not `{others[0]}`. Use the smooth"
            " jo.losses.PNorm, with p=1 or a large p."
        )
    if "norm" not in solver.handles:
        raise ValueError(
            f"`solver` is {type(solver).__name__}, which cannot follow the kinks of this `loss`."
            " Use jo.solvers.CompositeTrust(), or leave `solver` out."
        )


def _features(task: Task) -> list[str]:
    given = {"bounds": task.lower, "eq": task.eq, "ineq": task.ineq, "prox": task.prox}
    given["multipliers"] = task.multipliers
    features = [name for name, value in given.items() if value is not None]
    return ["root", *features] if task.kind == "root" else features


def _residual_count(task: Task) -> int:
    """A symbolic count, as in an export, is taken to be small."""
    count = task.objective.program.output[0].size
    return count if isinstance(count, int) else 1


def _default(task: Task, n: int) -> Solver:
    small_jacobian = (
        n <= _DENSE_JACOBIAN_VARIABLES and n * _residual_count(task) <= _DENSE_JACOBIAN_ENTRIES
    )
    if task.sparsity is not None:
        return (
            solvers.LevenbergMarquardt() if task.sparsity.of_residuals else solvers.InteriorPoint()
        )
    modes = task.modes
    if black_box_accuracy(*task.functions) is not None:
        # A Hessian by differences takes 4n² calls.
        modes = modes._replace(second=False)
    if task.norm is not None:
        return solvers.CompositeTrust()
    if task.kind == "root":
        return solvers.NewtonRoot() if small_jacobian else solvers.NewtonKrylov()
    if task.prox is not None:
        return solvers.FISTA()
    if task.eq is not None or task.ineq is not None:
        return solvers.SQP(curvature=curvature.Exact() if modes.second else curvature.BFGS())
    if task.kind == "residuals":
        if small_jacobian:
            return solvers.LevenbergMarquardt()
        return solvers.Steihaug() if task.modes.forward and task.modes.reverse else solvers.LBFGS()
    if task.kind == "interval":
        return (
            solvers.CubicInterpolation() if task.modes.first else solvers.QuadraticInterpolation()
        )
    return default_minimiser(n, modes)


def _check_derivatives(task: Task, solver: Solver) -> None:
    name = type(solver).__name__
    if solver.order >= 1 and not task.modes.first:
        raise TypeError(
            f"JAX cannot differentiate the function, and {name} needs its derivative. Give it a"
            " `jax.custom_jvp`, or use solver=jo.solvers.NelderMead() or NEWUOA()."
        )
    if solver.order == 2 and not task.modes.second:
        raise TypeError(
            f"JAX cannot differentiate the function twice, as this {name} needs. Leave `solver`"
            " out, and the default will use a quasi-Newton model."
        )


def _check_size(task: Task, n: int, solver: Solver, obstacle: str) -> None:
    limit, name = solver.max_variables, type(solver).__name__
    if limit is None:
        return
    if task.norm is not None:
        remedy = "Steihaug() and the smooth loss jo.losses.PNorm"
    elif task.eq is not None or task.ineq is not None:
        remedy = "AugmentedLagrangian(inner=jo.solvers.LBFGS())"
    else:
        remedy = {"residuals": "Steihaug()", "root": "NewtonKrylov()"}.get(task.kind, "LBFGS()")
    if n > limit:
        sparse = f" It cannot be solved as a sparse problem, since {obstacle}." if obstacle else ""
        if not obstacle and task.kind != "root" and remedy != "LBFGS()":
            sparse = " The default solver of minimize and least_squares can use its sparsity."
        raise ValueError(
            f"{name} stores dense matrices, and its limit is {limit} variables; this problem has"
            f" {n}.{sparse} Use solver=jo.solvers.{remedy}, whose memory is linear."
        )
    if solver.needs_residuals and n * _residual_count(task) > 5 * _DENSE_JACOBIAN_ENTRIES:
        raise ValueError(
            f"{name} stores the Jacobian, and its limit is {5 * _DENSE_JACOBIAN_ENTRIES} entries;"
            f" this one has {n * _residual_count(task)}. Use solver=jo.solvers.{remedy}."
        )
