"""`root` and `fixed_point`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.record import PyTree
from ..core.result import Iterate, Result
from ..core.solver import Solver
from ..core.trees import Layout, ravel, working_dtype
from ..solvers.roots.fixed_point import Anderson
from .posing import pose_and_solve


def root(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    *,
    solver: Solver | None = None,
    bounds: Any = None,
    scale: PyTree = None,
    tol: Any = None,
    max_iter: int | Array | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
) -> Result:
    """Solve `fun(x, *args) = 0`, with as many equations as unknowns.

    The default solver is `NewtonRoot`, and `NewtonKrylov` beyond 1,000 unknowns; `Broyden` saves
    Jacobians. Success means that each residual is within what a relative change of `tol` in x
    would cause. `Result.fun` is ½‖r‖² and `Result.violation` the largest residual. The options,
    and the derivatives of the solution, are as in `minimize`.
    """
    return pose_and_solve(
        fun,
        x0,
        args,
        name="fun",
        kind="root",
        reduce=_square,
        solver=solver,
        bounds=bounds,
        scale=scale,
        tol=tol,
        max_iter=max_iter,
        has_aux=has_aux,
        history=history,
        callback=callback,
    )


def fixed_point(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    *,
    solver: Solver | None = None,
    bounds: Any = None,
    scale: PyTree = None,
    tol: Any = None,
    max_iter: int | Array | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
) -> Result:
    """Solve `x = fun(x, *args)`, as the root of their difference.

    The default solver is `Anderson`, and `FixedPoint` is the plain iteration. Any solver of `root`
    works too. The result and the options are as in `root`.
    """
    return pose_and_solve(
        fun, x0, args, name="fun", kind="root", reduce=_displacement, solver=solver or Anderson(),
        bounds=bounds, scale=scale, tol=tol, max_iter=max_iter, has_aux=has_aux, history=history,
        callback=callback,
    )  # fmt: skip


def _square(value: PyTree, x: Array, layout: Layout) -> Array:
    flat = ravel(value, working_dtype(value))
    if flat.size != x.size:
        raise ValueError(
            f"`fun` returned {flat.size} equations for {x.size} unknowns. They must be as many:"
            " otherwise call jo.least_squares."
        )
    return flat


def _displacement(value: PyTree, x: Array, layout: Layout) -> Array:
    found = [np.shape(leaf) for leaf in jax.tree.leaves(value)]
    if found != (wanted := [slot.shape for slot in layout.arrays]):
        raise ValueError(f"`fun` must return the shapes of `x0`, {wanted}, but returned {found}.")
    flat = ravel(value, working_dtype(value))
    return flat - x.astype(flat.dtype)
