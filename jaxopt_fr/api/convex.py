"""`solve_lp`, `solve_qp` and `solve_conic`."""

from collections.abc import Sequence

from ..aliases import ArrayLike, Bounds, Scalar
from ..cones import Cone
from ..core.result import Result
from ..core.solver import Solver
from ..driver.convex import solve_in_cones, solve_polyhedral
from ..driver.integer import has_integers, solve_with_integers


def solve_lp(
    c: ArrayLike,
    *,
    A: ArrayLike = None,
    b: ArrayLike = None,
    G: ArrayLike = None,
    h: ArrayLike = None,
    bounds: Bounds = None,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_iter: int | None = None,
    integrality: ArrayLike = None,
) -> Result:
    """Minimise cᵀx subject to Ax = b, Gx ≤ h and the bounds. Variables are free by default.

    The default is a primal–dual interior-point method, whose answer an active-set solve makes
    exact. Use it for dense programs of up to 2,000 variables, and for larger ones with SciPy's or
    JAX's sparse matrices. It works under `jit` and `vmap`, and is differentiable in all its data.

    Args:
        c: The cost of each variable.
        A, b: The equalities, a row for each.
        G, h: The inequalities, a row for each. An entry of `h` may be huge or infinite.
        bounds: `(lower, upper)`, each a number or a vector. None or ±inf is no bound.
        solver: `Simplex()` for a vertex, or `InteriorPoint()` with its `initial_barrier`.
        tol: The relative size allowed to the residuals and the gap; near 1e-10 by default.
        max_iter: The most iterations to take.
        integrality: A boolean for each variable, true if it is an integer. The method is then
            branch and bound, with cuts, on a dual simplex. `max_iter` counts nodes, and `tol` is
            the relative gap to accept. Derivatives and duals hold the integers fixed. It is dense,
            and meant for a few hundred rows: give larger programs to HiGHS.

    Returns:
        A `Result` with the duals in `multipliers`, the duality `gap`, and a `certificate` if the
        program is `INFEASIBLE` or `UNBOUNDED`.

    References:
        Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
        Optimization 2 (1992).

    Examples:
        >>> found = jo.solve_lp([-4, -5], G=[[2, 1], [1, 2]], h=[800, 700], bounds=(0, None))
        >>> print(found.x.round(6), found.multipliers.ineq.round(6))
        [300. 200.] [1. 2.]
    """
    if has_integers(integrality, c):
        return solve_with_integers(c, (A, b), (G, h), bounds, integrality, solver, tol, max_iter)
    return solve_polyhedral(None, c, "c", (A, b), (G, h), bounds, solver, tol, max_iter)


def solve_qp(
    P: ArrayLike,
    q: ArrayLike,
    *,
    A: ArrayLike = None,
    b: ArrayLike = None,
    G: ArrayLike = None,
    h: ArrayLike = None,
    bounds: Bounds = None,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_iter: int | None = None,
) -> Result:
    """Minimise ½xᵀPx + qᵀx subject to Ax = b, Gx ≤ h and the bounds, for a semidefinite P.

    A dual active-set method is tried on small programs, and the interior-point method of
    `solve_lp` takes over if that is not accurate. Use it for dense programs of up to 2,000
    variables, and for larger ones with SciPy's or JAX's sparse matrices. It works under `jit` and
    `vmap`, and is differentiable in all its data.

    Args:
        P: The whole symmetric matrix. If it is not positive semidefinite, the call raises or the
            status is `NOT_CONVEX`.
        q: The linear cost of each variable.
        A, b: The equalities, a row for each.
        G, h: The inequalities, a row for each. An entry of `h` may be huge or infinite.
        bounds: `(lower, upper)`, each a number or a vector. None or ±inf is no bound.
        solver: `ActiveSet()`, or `InteriorPoint()` with its `initial_barrier`.
        tol: The relative size allowed to the residuals and the gap; near 1e-10 by default.
        max_iter: The most iterations to take.

    Returns:
        A `Result` with the duals in `multipliers`, the duality `gap`, and a `certificate` if the
        program is `INFEASIBLE` or `UNBOUNDED`.

    References:
        Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
        quadratic programs", Mathematical Programming 27 (1983).

    Examples:
        >>> print(jo.solve_qp(2 * np.eye(2), [0, 0], G=[[2, 1]], h=[-4]).x.round(6))
        [-1.6 -0.8]
    """
    return solve_polyhedral(P, q, "q", (A, b), (G, h), bounds, solver, tol, max_iter)


def solve_conic(
    c: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    cones: Cone | Sequence[Cone],
    *,
    P: ArrayLike = None,
    tol: Scalar | None = None,
    max_iter: int | None = None,
) -> Result:
    """Minimise ½xᵀPx + cᵀx subject to b − Ax lying in a product of cones.

    The method is a primal–dual interior-point one on the homogeneous embedding, with Nesterov and
    Todd's scaling. Use it for second-order cone and semidefinite programs, dense or sparse. If `A`
    or `P` is an operator, the method is ADMM, which needs only products and ends near 1e-7. It
    works under `jit` and `vmap`, and is differentiable in all its data.

    Args:
        c: The linear cost of each variable.
        A, b: The rows of all the cones, stacked. `A` is a dense or sparse matrix, a linear JAX
            function of x, or a linear operator of SciPy or Lineax.
        cones: One of `jo.cones`, or a list of them in the order of the rows.
        P: A positive semidefinite matrix, in any form that `A` may have; zero by default.
        tol: The relative size allowed to the residuals and the gap; near 1e-10 by default.
        max_iter: The most iterations to take.

    Returns:
        A `Result` as from `solve_qp`. `multipliers.ineq` holds the dual z, an entry for each row
        of A: it lies in the dual cones, and Px + c + Aᵀz = 0.

    References:
        Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic
        objectives", arXiv:2405.12762 (2024).

    Examples:
        The lowest point of the unit disc in the direction (3, 4):

        >>> A, b = [[0, 0], [-1, 0], [0, -1]], [1, 0, 0]
        >>> print(jo.solve_conic([3, 4], A, b, jo.cones.SecondOrder(3)).x.round(4))
        [-0.6 -0.8]
    """
    return solve_in_cones(P, c, (A, b), cones, tol, max_iter)
