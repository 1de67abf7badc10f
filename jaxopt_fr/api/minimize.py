"""`minimize`, `least_squares` and `minimize_scalar`."""

from collections.abc import Callable

from jax import Array

from ..aliases import Args, Bounds, LossLike, Prefix, PyTree, Scalar, Term, Tolerance
from ..core.result import Iterate, Multipliers, Result
from ..core.solver import Solver
from ..driver.posing import pose_and_solve, read_interval, residuals_under
from ..inputs.functions import as_scalar
from ..losses import norm_of


def minimize(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: Args = (),
    *,
    solver: Solver | None = None,
    bounds: Bounds = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    scale: Prefix = None,
    tol: Tolerance = None,
    max_iter: int | Array | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], bool | None] | None = None,
    prox: Term | None = None,
    multipliers: Multipliers | None = None,
) -> Result:
    """Find a local minimum of the scalar function `fun(x, *args)`.

    Use it for any smooth objective, with or without constraints; for a sum of squares,
    `least_squares` is faster. It works under `jit`, `vmap` and `shard_map`. The solution is
    differentiable in `args`, in the bounds and in any value that the functions close over.
    Numerical trouble never raises: check `success`.

    Args:
        fun: The objective, written with JAX or wrapped in `black_box`.
        x0: The start, as an array or a pytree. It sets the precision.
        args: Further arguments of `fun`, `eq` and `ineq`.
        solver: One of `jo.solvers`. The default is a trust region on the exact Hessian up to 200
            variables and `LBFGS` beyond, `SQP` with constraints, and `FISTA` with `prox`. A large
            constrained problem gets `InteriorPoint` if its derivatives are found to be sparse.
        bounds: `(lower, upper)`, each a number or a pytree prefix of x0. None or ±inf is no bound,
            and equal bounds fix a variable. The function is never evaluated outside them.
        eq: A function whose outputs must be zero.
        ineq: A function whose outputs must be at most zero.
        scale: The typical variation of each variable, as a pytree prefix of x0.
        tol: The relative accuracy wanted in x, or a criterion from `jo.stopping`. Most solvers
            default to 1e-8 in float64 and 1e-5 in float32.
        max_iter: The most iterations to take. Each solver has its own default.
        has_aux: Whether `fun` returns `(value, aux)`. `Result.aux` is then aux at the solution.
        history: Whether to keep every iterate in `Result.history`.
        callback: A Python function that receives each `Iterate`, in NumPy arrays. Returning True
            stops the solve. It turns off the CPU fast path.
        prox: A nonsmooth term from `jo.prox` to add to `fun`, or a set from `jo.sets` to stay in.
        multipliers: Those of an earlier result, as a warm start along with its `x`. Only `eq` and
            `ineq` are read, and each may be a pytree prefix of its constraint's output.

    Returns:
        A `Result`, whose `x` is shaped like `x0`.

    References:
        Conn, Gould and Toint (2000), Trust-Region Methods. Nocedal and Wright (2006), Numerical
        Optimization.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> found = jo.minimize(rosenbrock, [-1.2, 1.0], bounds=(None, [0.5, 2]))
        >>> print(found.success, np.round(np.asarray(found.x), 4))
        True [0.5  0.25]
    """
    return pose_and_solve(
        fun, x0, args, name="fun", kind="scalar", reduce=as_scalar, solver=solver, bounds=bounds,
        eq=eq, ineq=ineq, scale=scale, tol=tol, max_iter=max_iter, has_aux=has_aux,
        history=history, callback=callback, prox=prox, multipliers=multipliers,
    )  # fmt: skip


def least_squares(
    residuals: Callable[..., PyTree],
    x0: PyTree,
    args: Args = (),
    *,
    loss: LossLike = None,
    solver: Solver | None = None,
    bounds: Bounds = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    scale: Prefix = None,
    tol: Tolerance = None,
    max_iter: int | Array | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], bool | None] | None = None,
    prox: Term | None = None,
    multipliers: Multipliers | None = None,
) -> Result:
    """Minimise ½‖r‖² for `r = residuals(x, *args)`, an array or a pytree.

    The default solver is `LevenbergMarquardt`, and the matrix-free `Steihaug` beyond 1,000
    variables unless the Jacobian is found to be sparse. Use it to fit a model, and `calibrate` if
    you also want error bars.

    Args:
        residuals: The function. A complex residual counts as its real and imaginary parts.
        x0: The start, as an array or a pytree. It sets the precision.
        args: Further arguments of `residuals`, `eq` and `ineq`.
        loss: What each residual costs in place of ½r²: one of `jo.losses`, its SciPy name such as
            "huber", or a nonnegative elementwise function of r. "l1" and "minimax" minimise Σ|r|
            and max|r| exactly, by `CompositeTrust`.
        solver, bounds, eq, ineq, scale, prox, multipliers: As in `minimize`.
        tol, max_iter, has_aux, history, callback: As in `minimize`.

    Returns:
        A `Result`, whose `fun` is ½‖r‖², or the total loss.

    References:
        Moré (1978), The Levenberg–Marquardt algorithm: implementation and theory, Lecture Notes in
        Mathematics 630.

    Examples:
        >>> t, y = np.array([0.0, 1, 2]), np.array([8.0, 4, 2])
        >>> found = jo.least_squares(lambda p: p["a"] * p["r"] ** t - y, {"a": 1.0, "r": 1.0})
        >>> print(f"{found.x['a']:.3f} {found.x['r']:.3f}")
        8.000 0.500
    """
    return pose_and_solve(
        residuals, x0, args, name="residuals", kind="residuals", reduce=residuals_under(loss),
        solver=solver, bounds=bounds, eq=eq, ineq=ineq, scale=scale, tol=tol, max_iter=max_iter,
        has_aux=has_aux, history=history, callback=callback, prox=prox, norm=norm_of(loss),
        multipliers=multipliers,
    )  # fmt: skip


def minimize_scalar(
    fun: Callable[..., PyTree],
    interval: tuple[Scalar, Scalar],
    args: Args = (),
    *,
    solver: Solver | None = None,
    tol: Tolerance = None,
    max_iter: int | Array | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], bool | None] | None = None,
) -> Result:
    """Find a local minimum of `fun(x, *args)` for a number x in `interval`, ends included.

    The default solver is `CubicInterpolation`, or `QuadraticInterpolation` if JAX cannot
    differentiate the function. `ScalarNewton`, `Chord`, `Secant`, `RegulaFalsi` and `Bisection`
    are the others. All keep a minimum bracketed. Use it when you know an interval and no start.

    Args:
        fun: The objective, a function of one number.
        interval: Its two finite ends, the lower first. The solution is differentiable in them.
        args: Further arguments of `fun`.
        solver: One of the solvers above.
        tol, max_iter, has_aux, history, callback: As in `minimize`.

    Returns:
        A `Result`, whose `x` is a number.

    References:
        Brent (1973), Algorithms for Minimization Without Derivatives.

    Examples:
        >>> print(f"{jo.minimize_scalar(jnp.cos, (2, 5)).x:.5f}")
        3.14159
    """
    start, ends = read_interval(interval)
    return pose_and_solve(
        fun, start, args, name="fun", kind="interval", reduce=as_scalar, solver=solver, bounds=ends,
        scale=None, tol=tol, max_iter=max_iter, has_aux=has_aux, history=history, callback=callback,
    )  # fmt: skip
