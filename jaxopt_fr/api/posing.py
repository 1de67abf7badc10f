"""From the arguments of a public call to its result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import kernel
from ..core.program import Traced
from ..core.record import PyTree
from ..core.result import Result
from ..core.solver import Solver
from ..core.trees import Layout, as_arrays, is_numeric, working_dtype
from .choice import choose
from .inputs import (
    read_bounds,
    read_limits,
    read_positive,
    read_start,
    require_callable,
    trace_user,
)
from .task import DIRECT_LIMIT, Task, solve

# Turns a function's output at x into the scalar or the flat residuals that the solver sees.
Reduce = Callable[[PyTree, Array, Layout], Array]


def numeric_output(value: PyTree, name: str) -> PyTree:
    """What a user's function returned, checked to be real arrays. Lists of scalars are stacked."""

    def is_scalars(node: Any) -> bool:
        return (
            isinstance(node, list)
            and bool(node)
            and all(is_numeric(v) and np.ndim(v) == 0 for v in node)
        )

    def check(leaf: Any) -> Array:
        if not (is_numeric(leaf) or is_scalars(leaf)):
            raise TypeError(f"`{name}` must return numbers, but returned {leaf!r}.")
        array = jnp.asarray(leaf)
        if array.dtype.kind in "bc":
            kind = "booleans" if array.dtype.kind == "b" else "complex numbers"
            hint = " Write a <= b as a - b." if "eq" in name and kind == "booleans" else ""
            raise TypeError(f"`{name}` must return real numbers, but returned {kind}.{hint}")
        return array

    if value is None:
        raise TypeError(f"`{name}` returned None. Is its `return` missing?")
    return jax.tree.map(check, as_arrays(value, name), is_leaf=is_scalars)


def trace_objective(
    function: Callable[..., Any],
    name: str,
    reduce: Reduce,
    layout: Layout,
    args: Any,
    has_aux: bool,
) -> tuple[Traced, Layout]:
    """The traced objective, and the layout in the precision that the function really has."""
    require_callable(function, name)

    def objective(x: Array, *extra: Any) -> tuple[Array, PyTree]:
        value, aux = function(layout.unflatten(x), *extra), None
        if has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError(f"With has_aux=True, `{name}` must return a pair (value, aux).")
            value, aux = value
        return reduce(numeric_output(value, name), x, layout), aux

    traced = trace_user(objective, args, name, layout.vector)
    if working_dtype(traced.program.output[0]).itemsize < layout.dtype.itemsize:
        # A function that computes in float32 cannot meet the tolerances of float64.
        layout = layout._replace(dtype=np.dtype("float32"))
        traced = trace_user(objective, args, name, layout.vector)
    return traced, layout


def trace_constraint(function: Any, name: str, layout: Layout, args: Any) -> Traced | None:
    if function is None:
        return None
    require_callable(function, name)

    def constraint(x: Array, *extra: Any) -> PyTree:
        values = numeric_output(function(layout.unflatten(x), *extra), name)
        return jax.tree.map(lambda value: value.astype(x.dtype), values)

    return trace_user(constraint, args, name, layout.vector)


def trace_prox(term: Any, layout: Layout) -> Traced | None:
    if term is None:
        return None
    if not (hasattr(term, "prox") and hasattr(term, "value")) or isinstance(term, type):
        raise TypeError(
            f"`prox` must be a term such as jo.prox.L1(0.1) or jo.sets.Ball(), not {term!r}."
        )

    def prox(x: Array, step: Array) -> tuple[Array, Array]:
        point = term.prox(layout.unflatten(x), step)
        return layout.flatten(point), jnp.asarray(term.value(point), x.dtype)

    return trace_user(prox, (), "prox", layout.vector, jax.ShapeDtypeStruct((), layout.dtype))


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
) -> Result:
    layout, start = read_start(x0)
    objective, layout = trace_objective(function, name, reduce, layout, args, has_aux)
    start = start.astype(layout.dtype)
    if prox is not None and any(other is not None for other in (bounds, eq, ineq, scale)):
        raise ValueError(
            "`prox` cannot be combined with `bounds`, `eq`, `ineq` or `scale`. Fold the constraint"
            " into the term, or write the term as a smooth problem."
        )
    task = Task(
        objective,
        kind,
        layout.size <= DIRECT_LIMIT,
        trace_constraint(eq, "eq", layout, args),
        trace_constraint(ineq, "ineq", layout, args),
        trace_prox(prox, layout),
        *read_bounds(bounds, layout),
    )
    solver = choose(task, layout.size, solver).for_layout(layout)
    task = task.replace(
        direct=task.direct or (solver.needs_residuals and solver.max_variables is not None)
    )
    limits = read_limits(tol, max_iter, history, callback, layout, solver.budget)
    scale = read_positive(scale, layout, "scale")
    return dressed(
        solve(task, solver, start, scale, limits, layout.bare, kernel.is_enabled()), layout
    )


def dressed(result: Result, layout: Layout) -> Result:
    """A result in `layout.bare`, with its variables in the user's own pytree."""
    pulls, history = result.multipliers, result.history
    return result.replace(
        x=layout.dress(result.x),
        multipliers=pulls.replace(lower=layout.dress(pulls.lower), upper=layout.dress(pulls.upper)),
        history=history and history.replace(x=layout.dress(history.x)),
    )
