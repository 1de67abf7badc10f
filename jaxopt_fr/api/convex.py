"""`solve_lp`, `solve_qp` and `solve_conic`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import cones as kinds
from ..core import kernel
from ..core.record import is_concrete, require_instance
from ..core.result import Multipliers, Result
from ..core.solver import Solver
from ..core.trees import Layout
from ..solvers.constrained.interior_point import InteriorPoint
from ..solvers.convex.program import ConvexSolver, Program
from ..solvers.convex.simplex import Simplex
from .conic import solve_program
from .inputs import read_bounds
from .matrices import (
    read_dtype,
    read_hessians,
    read_rows,
    read_tolerance,
    read_vector,
    require_small,
)

_ACTIVE_SET_VARIABLES = 100


def solve_lp(
    c: Any,
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    bounds: Any = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_iter: int | None = None,
) -> Result:
    """Minimise cᵀx subject to Ax = b, Gx ≤ h and the bounds. Variables are free by default.

    The default solver is an interior-point method, and `Simplex()` returns a vertex. The result and
    the other options are as in `solve_qp`.
    """
    return _solve_polyhedral(None, c, "c", (A, b), (G, h), bounds, solver, tol, max_iter)


def solve_qp(
    P: Any,
    q: Any,
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    bounds: Any = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_iter: int | None = None,
) -> Result:
    """Minimise ½xᵀPx + qᵀx subject to Ax = b, Gx ≤ h and the bounds, for a semidefinite P.

    It is dense, for up to 2,000 variables, works under `jit` and `vmap`, and is differentiable in
    all its data. The result holds the duals in `multipliers`, the duality `gap`, and a
    `certificate` if the program is `INFEASIBLE` or `UNBOUNDED`.

    Args:
        bounds: `(lower, upper)`, each a number or a vector. None or ±inf is no bound.
        solver: `ActiveSet()` or `InteriorPoint()`. By default the first is tried on small programs,
            and the second takes over if that is not accurate.
        tol: The relative size allowed to the residuals and the gap; near 1e-10 by default.
        max_iter: The most iterations to take.
    """
    return _solve_polyhedral(P, q, "q", (A, b), (G, h), bounds, solver, tol, max_iter)


def solve_conic(
    c: Any,
    A: Any,
    b: Any,
    cones: Any,
    *,
    P: Any = None,
    tol: Any = None,
    max_iter: int | None = None,
) -> Result:
    """Minimise ½xᵀPx + cᵀx subject to b − Ax lying in a product of cones.

    Use it for second-order cone and semidefinite programs. The method is a primal–dual
    interior-point one with equilibration. `multipliers.ineq` holds the dual z, a row for each of
    A's: it lies in the dual cones, and Px + c + Aᵀz = 0. The rest is as in `solve_qp`.

    Args:
        cones: One of `jo.cones`, or a list of them in the order of the rows.
    """
    dtype = read_dtype(c, A, b, P)
    q = read_vector(c, "c", dtype)
    A, b = read_rows((A, b), "Ab", q)
    listed = list(cones) if isinstance(cones, Sequence) and not isinstance(cones, str) else [cones]
    for cone in listed:
        require_instance("cones", cone, kinds.Cone, "jo.cones.Nonnegative(3)")
    if (total := sum(cone.size for cone in listed)) != b.size:
        raise ValueError(
            f"`cones` take {total} rows, but `A` and `b` have {b.size}. PSD(n) takes n(n+1)/2."
        )
    require_small(
        q.size, b.size, max((cone.size for cone in listed if not cone.polyhedral), default=0)
    )

    blocks = Counter(cone for cone in listed if not cone.polyhedral)
    groups = [kinds.Zero, kinds.Nonnegative, *blocks, kinds.Free]
    ranks = np.repeat(
        [groups.index(type(k) if k.polyhedral else k) for k in listed], [k.size for k in listed]
    )
    order = np.argsort(ranks, kind="stable")
    used = order[: np.sum(ranks < len(groups) - 1)]
    counts = int(np.sum(ranks == 0)), int(np.sum(ranks == 1))
    program = Program(_read_hessian(P, q), q, A[used], b[used], *counts, tuple(blocks.items()))
    found = solve_program(program, None, read_tolerance(tol, max_iter), False, kernel.is_enabled())

    def restored(duals: Multipliers) -> Multipliers:
        z = jnp.pad(duals.ineq, (0, order.size - used.size))[np.argsort(order)]
        return Multipliers(None, z, jnp.zeros_like(q), jnp.zeros_like(q))

    return _with_duals(found, restored)


def _read_hessian(P: Any, q: Array) -> Any:
    if P is None:
        return np.zeros((q.size, q.size), q.dtype)
    return read_hessians(P, (q.size, q.size), q.dtype)


def _with_duals(found: Result, arrange: Any) -> Result:
    proof = found.certificate._replace(multipliers=arrange(found.certificate.multipliers))
    return found.replace(multipliers=arrange(found.multipliers), certificate=proof)


def _solve_polyhedral(
    P: Any,
    cost: Any,
    name: str,
    equal: Any,
    unequal: Any,
    bounds: Any,
    solver: Any,
    tol: Any,
    max_iter: Any,
) -> Result:
    dtype = read_dtype(P, cost, *equal, *unequal)
    q = read_vector(cost, name, dtype)
    (A, b), (G, h) = read_rows(equal, "Ab", q), read_rows(unequal, "Gh", q)
    require_small(q.size, b.size + h.size)
    lower, upper = read_bounds(bounds, Layout.of(q, name))
    matrices, sides, walls = [A, G], [b, h], []
    for sign, side in ((-1, lower), (1, upper)):
        walls.append(side is not None and not (is_concrete(side) and np.isinf(side).all()))
        if walls[-1]:
            matrices.append(sign * np.eye(q.size, dtype=dtype))
            sides.append(sign * side)
    rows = sum(side.size for side in sides)
    program = Program(
        _read_hessian(P, q),
        q,
        jnp.concatenate(matrices),
        jnp.concatenate(sides),
        b.size,
        rows - b.size,
    )
    active_first = solver is None and P is not None and q.size <= _ACTIVE_SET_VARIABLES
    method = _read_solver(solver, P is None, rows)
    found = solve_program(
        program, method, read_tolerance(tol, max_iter), active_first, kernel.is_enabled()
    )

    def arranged(duals: Multipliers) -> Multipliers:
        eq, ineq, *rest = jnp.split(duals.ineq, np.cumsum([side.size for side in sides])[:-1])
        pulls = [rest.pop(0) if present else jnp.zeros_like(q) for present in walls]
        return Multipliers(
            None if equal[0] is None else eq, None if unequal[0] is None else ineq, *pulls
        )

    if bounds is not None:
        held = jax.lax.stop_gradient(found.x)
        found = found.replace(
            x=jax.lax.stop_gradient(jnp.clip(held, lower, upper)) + (found.x - held)
        )
    return _with_duals(found, arranged)


def _read_solver(solver: Any, linear: bool, rows: int) -> ConvexSolver | None:
    if solver is None or isinstance(solver, InteriorPoint):
        return None
    require_instance("solver", solver, Solver, "jo.solvers.InteriorPoint()")
    if not isinstance(solver, ConvexSolver) or (isinstance(solver, Simplex) and not linear):
        able = "Simplex()" if linear else "ActiveSet()"
        raise ValueError(
            f"`solver` is {type(solver).__name__}, which cannot solve this program. Use"
            f" jo.solvers.InteriorPoint() or {able}, or leave `solver` out."
        )
    return solver if rows else None
