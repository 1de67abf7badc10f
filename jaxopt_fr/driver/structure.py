"""Find whether a large problem is sparse, once for each traced computation."""

import collections
import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.convergence.accuracy import DENSE_LIMIT
from ..core.solver import Solver
from ..core.sparsity import Sparsity
from ..curvature import Exact
from ..inputs.black_box import black_box_accuracy
from ..inputs.trees import ravel
from ..linalg.sparse import extra
from ..linalg.sparse.colouring import Colouring
from ..linalg.sparse.detection import MOST_ENTRIES, detect
from ..linalg.sparse.fill import DENSE_SPEED, MOST_WORK, work_of
from ..solvers.constrained.interior_point import InteriorPoint
from ..solvers.unconstrained.levenberg_marquardt import LevenbergMarquardt
from ..tracing.program import Traced
from ..tracing.record import is_concrete
from .task import Task

# Up to this many variables a dense least-squares step takes milliseconds, and has a second look.
_DENSE_RESIDUAL_VARIABLES = 500
# A captured matrix shows its pattern if it has this many entries, and few of them are nonzero.
_LEAST_MATRIX, _MOST_DENSITY = 10_000, 0.1
_MOST_REMEMBERED = 8

_DENSE = f"its derivatives are not sparse, or have more than the limit of {MOST_ENTRIES} entries"


class Structure(NamedTuple):
    """The sparsity to use, or else why there is none, if it was looked for."""

    sparsity: Sparsity | None = None
    obstacle: str = ""


_known: collections.OrderedDict[Any, Structure] = collections.OrderedDict()
_lock = threading.Lock()


def structure_of(task: Task, x: Array, solver: Solver | None) -> Structure:
    """The structure of a problem, if it is large and this solver or the default could use it."""
    constrained = task.eq is not None or task.ineq is not None
    interior = type(solver) is InteriorPoint and type(solver.curvature) is Exact
    if interior or (solver is None and constrained):
        of_residuals, least = False, DENSE_LIMIT
    elif task.kind == "residuals" and (solver is None or type(solver) is LevenbergMarquardt):
        of_residuals, least = True, _DENSE_RESIDUAL_VARIABLES
    else:
        return Structure()
    if x.size <= least or task.prox is not None or task.norm or (of_residuals and constrained):
        return Structure()
    if not extra.is_installed():
        return Structure(None, f"the `sparse` extra is missing: {extra.INSTALL}")
    modes = task.modes
    if black_box_accuracy(*task.functions) or not (modes.forward and modes.second):
        return Structure(None, "JAX cannot take its second derivatives in forward mode")
    functions = task.objective, task.eq, task.ineq
    known = list(map(_as_known, jax.tree.leaves(functions)))
    key = jax.tree.structure(functions), task.kind, of_residuals, tuple(map(_digest, known))
    with _lock:
        found = _known.pop(key, None)
    found = found or _examined(task, x, known, of_residuals)
    with _lock:
        _known[key] = found
        while len(_known) > _MOST_REMEMBERED:
            _known.popitem(last=False)
    return found


def _as_known(constant: Any) -> np.ndarray | None:
    """An array of indices or a sparse matrix. Other data may change without a new detection."""
    if not is_concrete(constant) or getattr(constant.dtype, "kind", "") not in tuple("iuf"):
        return None
    if constant.dtype.kind != "f":
        return np.asarray(constant)
    if constant.ndim == 2 and min(constant.shape) ** 2 >= _LEAST_MATRIX:
        matrix = np.asarray(constant)
        return matrix if np.count_nonzero(matrix) <= _MOST_DENSITY * matrix.size else None
    return None


def _digest(array: np.ndarray | None) -> bytes | None:
    return None if array is None else hashlib.sha1(np.ascontiguousarray(array).data).digest()


def _examined(task: Task, x: Array, known: list[Any], of_residuals: bool) -> Structure:
    functions = task.objective, task.eq, task.ineq

    def objective(given: Any, v: Array) -> Array:
        return given[0].as_written(v)[0].astype(v.dtype)

    def rows(given: tuple[Traced | None, ...], v: Array) -> Array:
        if of_residuals:
            return objective(given, v)
        return ravel([f.as_written(v) for f in given[1:] if f is not None] + [v[:0]], v.dtype)

    def lagrangian(given: Any, weights: Array, v: Array) -> Array:
        value = 0.0 if of_residuals else objective(given, v)
        return jnp.sum(value if task.is_scalar else value**2) + jnp.sum(weights * rows(given, v))

    def slope(given: Any, weights: Array, v: Array) -> Array:
        return jax.grad(lagrangian, 2)(given, weights, v)

    def colouring(function: Callable[..., Array], symmetric: bool) -> Colouring | str:
        def product(given: Any, weights: Array, at: Array, direction: Array) -> Array:
            return jax.linearize(lambda v: function(given, weights, v), at)[1](direction)

        shapes = jax.eval_shape(lambda f, v: (f, rows(f, v), v, v), functions, x)
        try:
            return (
                detect(jax.make_jaxpr(product)(*shapes), [*known, None, None], symmetric) or _DENSE
            )
        except Exception as error:  # What cannot be examined may still be solved as dense.
            return f"its sparsity could not be followed ({str(error).split('. ')[0][:100]})"

    jacobian = colouring(lambda given, _, v: rows(given, v), False)
    if isinstance(jacobian, str):
        return Structure(None, jacobian)
    hessian = colouring(slope, True)
    if isinstance(hessian, str) and not of_residuals:
        return Structure(None, hessian)
    sparsity = Sparsity(jacobian, None if isinstance(hessian, str) else hessian, of_residuals)
    if not _factorises_cheaply(sparsity):
        limit = f"{MOST_WORK:.0e} multiplications"
        return Structure(None, f"its factorization would take more than the limit of {limit}")
    return Structure(sparsity)


def _factorises_cheaply(sparsity: Sparsity) -> bool:
    jacobian, hessian = sparsity.jacobian, sparsity.hessian or sparsity.jacobian
    (m, n), own = jacobian.shape, slice(None if sparsity.hessian else 0)
    rows, columns = (
        np.r_[hessian.rows[own], jacobian.rows + n],
        np.r_[hessian.columns[own], jacobian.columns],
    )
    limit = min(MOST_WORK, n**2 * (n + m) / DENSE_SPEED)
    return work_of(rows, columns, n + m, limit) <= limit
