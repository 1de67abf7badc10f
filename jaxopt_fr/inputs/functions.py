"""Trace a user's functions, check what they return, and explain what JAX cannot trace."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import PyTree
from ..tracing.program import Traced, trace
from .arrays import as_array, as_arrays, is_number_list, is_numeric, real_parts
from .labels import require_one_order
from .trees import Layout, ravel, working_dtype

_PACKAGE = str(Path(__file__).parents[1])
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# Turns a function's output at x into the scalar or the flat residuals that the solver sees.
Reduce = Callable[[PyTree, Array, Layout], Array]


def trace_user(
    function: Callable[..., Any], args: Any, name: str, *inputs: PyTree, roll: bool = False
) -> Traced:
    """Trace `function(*inputs, *args)`, and explain the failure if JAX cannot."""
    args = tuple(args) if type(args) is tuple else (args,)
    require_one_order(jax.tree.leaves(args, is_leaf=is_number_list), "args")

    def attempt(values: tuple[Any, ...]) -> Traced:
        return trace(lambda *given: function(*given, *values), *inputs, roll=roll)

    try:
        try:
            return attempt(jax.tree.map(_as_data, args, is_leaf=is_number_list))
        except _NOT_TRACEABLE:
            # The function may branch on an argument, or pass it to NumPy, which is fine.
            if not args:
                raise
            return attempt(as_arrays(args, "args", gap=np.nan))
    except _NOT_TRACEABLE as error:
        raise _untraceable(name, error) from None
    except TypeError as error:
        # Only the call itself fails with no frame of the user's below ours.
        last = traceback.extract_tb(error.__traceback__)[-1].filename
        if "positional argument" not in str(error) or not last.startswith(_PACKAGE):
            raise
        raise TypeError(
            f"`{name}` cannot be called with its variables and {len(args)} more"
            f" from `args`: {error}."
            " Put all the variables in one array or pytree, and pass the rest as args=(...)."
        ) from None
    except ValueError as error:
        if "masked arrays" in str(error):
            raise _untraceable(name, error) from None
        if isinstance(error.__cause__, _NOT_TRACEABLE):
            raise _untraceable(name, error.__cause__) from None
        raise


def _untraceable(name: str, error: BaseException) -> TypeError:
    frames = traceback.extract_tb(error.__traceback__)
    libraries = ("site-packages", "dist-packages", _PACKAGE)
    own = [f for f in frames if not any(part in f.filename for part in libraries)]
    place = f" See {own[-1].filename}, line {own[-1].lineno}: {own[-1].line}" if own else ""
    folders = {part for f in frames if f not in own for part in Path(f.filename).parts}
    if "pandas" in folders:
        remedy = "pandas cannot compute with the variables: call `.to_numpy()` on the column first."
    elif "ma" in folders or "masked arrays" in str(error):
        remedy = "JAX has no masked arrays: pass it to jo.calibrate as `data`, or drop its gaps."
    else:
        remedy = (
            "Use `jax.numpy` in place of NumPy or `math`, and `jnp.where` in place of an `if` on"
            " the variables."
        )
    return TypeError(f"JAX cannot trace `{name}` ({type(error).__name__}). {remedy}{place}")


def _as_data(leaf: Any) -> Any:
    """Floats and arrays become data, so that new values reuse the compiled solve."""
    if is_number_list(leaf) or isinstance(leaf, np.ma.MaskedArray):
        leaf = as_array(leaf, "args")
    elif hasattr(leaf, "to_numpy") and np.ndim(leaf) == 1:
        leaf = as_array(leaf, "args", gap=np.nan)
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    if numeric or isinstance(leaf, float):
        with jax.ensure_compile_time_eval():
            return jnp.asarray(leaf)
    return leaf


def require_callable(function: Any, name: str) -> None:
    if not callable(function):
        hint = " Return several constraints from one function." if "eq" in name else ""
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.{hint}")


def numeric_output(value: PyTree, name: str, *, allow_complex: bool = False) -> PyTree:
    """What a user's function returned, checked to be arrays. Lists of scalars are stacked."""

    def check(leaf: Any) -> Array:
        if not is_numeric(leaf):
            raise TypeError(f"`{name}` must return numbers, but returned {leaf!r}.")
        array = jnp.asarray(leaf)
        if array.dtype.kind in ("b" if allow_complex else "bc"):
            kind = "booleans" if array.dtype.kind == "b" else "complex numbers"
            hint = " Write a <= b as a - b." if "eq" in name and kind == "booleans" else ""
            raise TypeError(f"`{name}` must return real numbers, but returned {kind}.{hint}")
        return array

    if value is None:
        raise TypeError(f"`{name}` returned None. Is its `return` missing?")
    return jax.tree.map(check, as_arrays(value, name))


def trace_objective(
    function: Callable[..., Any],
    name: str,
    reduce: Reduce,
    layout: Layout,
    args: Any,
    has_aux: bool,
    *,
    allow_complex: bool = False,
) -> tuple[Traced, Layout]:
    """The traced objective, and the layout in the precision that the function really has."""
    require_callable(function, name)

    def objective(x: Array, *extra: Any) -> tuple[Array, PyTree]:
        value, aux = function(layout.unflatten(x), *extra), None
        if has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError(f"With has_aux=True, `{name}` must return a pair (value, aux).")
            value, aux = value
        return reduce(numeric_output(value, name, allow_complex=allow_complex), x, layout), aux

    traced = trace_user(objective, args, name, layout.vector, roll=True)
    if working_dtype(traced.program.output[0]).itemsize < layout.dtype.itemsize:
        # A function that computes in float32 cannot meet the tolerances of float64.
        layout = layout._replace(dtype=np.dtype("float32"))
        traced = trace_user(objective, args, name, layout.vector, roll=True)
    return traced, layout


def trace_constraint(function: Any, name: str, layout: Layout, args: Any) -> Traced | None:
    if function is None:
        return None
    require_callable(function, name)

    def constraint(x: Array, *extra: Any) -> PyTree:
        values = numeric_output(function(layout.unflatten(x), *extra), name)
        return jax.tree.map(lambda value: value.astype(x.dtype), values)

    return trace_user(constraint, args, name, layout.vector, roll=True)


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


def as_scalar(value: PyTree, x: Array, layout: Layout) -> Array:
    if not isinstance(value, Array) or value.size != 1:
        shapes = jax.tree.map(lambda leaf: f"shape {leaf.shape}", value)
        raise ValueError(
            f"`fun` must return a scalar, but returned {shapes}. Sum it, call jo.least_squares for"
            " residuals, or pass has_aux=True for a pair (value, aux)."
        )
    return jnp.reshape(value, ()).astype(working_dtype(value))


def as_residuals(value: PyTree, x: Array, layout: Layout) -> Array:
    value = real_parts(value)
    flat = ravel(value, working_dtype(value))
    if flat.size == 0:
        raise ValueError("`residuals` returned no numbers, so there is nothing to fit.")
    return flat


def as_equations(value: PyTree, x: Array, layout: Layout) -> Array:
    value = real_parts(value)
    flat = ravel(value, working_dtype(value))
    if flat.size != x.size:
        raise ValueError(
            f"`fun` returned {flat.size} equations for {x.size} unknowns. They must be as many:"
            " otherwise call jo.least_squares."
        )
    return flat


def as_displacement(value: PyTree, x: Array, layout: Layout) -> Array:
    value = _by_name(numeric_output(value, "fun"), layout.unflatten(x))
    found = [np.shape(leaf) for leaf in jax.tree.leaves(value)]
    if found != (wanted := [slot.shape for slot in layout.arrays]):
        raise ValueError(f"`fun` must return the shapes of `x0`, {wanted}, but returned {found}.")
    flat = ravel(value, working_dtype(value))
    return flat - x.astype(flat.dtype)


def _by_name(value: PyTree, x: PyTree) -> PyTree:
    """The arrays of `value` in the order of those of x, where both name them."""

    def named(tree: PyTree) -> dict[str, Any]:
        pairs = [(p, leaf) for p, leaf in jax.tree.leaves_with_path(tree) if is_numeric(leaf)]
        has_names = any(not hasattr(key, "idx") for path, _ in pairs for key in path)
        spelt = {jax.tree_util.keystr(p, simple=True, separator="."): leaf for p, leaf in pairs}
        return spelt if has_names else {}

    found, wanted = named(value), named(x)
    if not (found and wanted):
        return value
    if set(found) != set(wanted):
        raise ValueError(
            f"`fun` must return the keys of `x0`, {list(wanted)}, but returned {list(found)}."
        )
    return [found[key] for key in wanted]
