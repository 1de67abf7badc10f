"""The flat problem behind the arguments of an analysis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import PyTree
from ..core.convergence.lengths import lone_length
from ..core.solver import DENSE_VARIABLES
from ..driver.task import Task
from ..inputs.arguments import read_bounds, read_start
from ..inputs.functions import as_scalar, trace_constraint, trace_objective
from ..inputs.trees import Layout


def pose(
    fun: Any, x: PyTree, args: Any, eq: Any = None, ineq: Any = None, bounds: Any = None
) -> tuple[Task, Layout, Array]:
    layout, vector = read_start(x, "x")
    objective, layout = trace_objective(fun, "fun", as_scalar, layout, args, False)
    constraints = (
        trace_constraint(eq, "eq", layout, args),
        trace_constraint(ineq, "ineq", layout, args),
    )
    task = Task(objective, "scalar", True, *constraints, None, *read_bounds(bounds, layout))
    return task, layout, jnp.asarray(vector, layout.dtype)


def slope_scale(value: Array, hessian: np.ndarray, x: Array, least: float, tol: float) -> Any:
    """How much each slope changes over the variables' lengths, wherever their origin lies."""
    bends, sizes = np.abs(hessian), np.abs(x) + least
    over_width = np.sqrt(2 * np.abs(value) * np.diag(bends))
    return np.minimum(bends @ sizes, over_width) + bends @ np.asarray(
        lone_length(jnp.asarray(sizes), x, tol)
    )


def require_dense(layout: Layout) -> None:
    if layout.size > DENSE_VARIABLES:
        raise ValueError(
            f"This analysis stores dense matrices, and its limit is {DENSE_VARIABLES} variables;"
            f" `x` has {layout.size}. Analyse a function of a few of them."
        )
