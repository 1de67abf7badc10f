"""Checks of the arguments that the public calls share."""

import traceback
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.criterion import Criterion
from ..core.loop import Limits
from ..core.program import Traced, trace
from ..core.record import PyTree, is_concrete
from ..core.result import Iterate
from ..core.trees import Layout, Slot, as_array, as_arrays, is_number_list

_PACKAGE = str(Path(__file__).parents[1])
_MAX_HISTORY_ENTRIES = 250_000_000
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def read_start(x0: PyTree, name: str = "x0") -> tuple[Layout, Any]:
    """The layout of the variables, and the start as a vector."""
    x0 = as_arrays(x0, name)
    layout = Layout.of(x0, name)
    if layout.size == 0:
        raise ValueError(
            f"`{name}` holds no numbers ({x0!r}): give an array or a pytree of them. A dataclass"
            " becomes a pytree with `jax.tree_util.register_dataclass`."
        )
    return layout, layout.flatten(x0)


def read_stack(starts: PyTree, name: str) -> tuple[Layout, Any]:
    """The layout of one start, and a matrix with a start in each row."""
    starts = as_arrays(starts, name)
    if isinstance(starts, list) and len({jax.tree.structure(start) for start in starts}) == 1:
        starts = jax.tree.map(lambda *leaves: as_array(leaves, name), *starts)
    whole = Layout.of(starts, name)
    counts = {slot.shape[:1] for slot in whole.arrays}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"`{name}` must stack at least one start along the first axis of every array, but its"
            f" shapes are {[slot.shape for slot in whole.arrays]}."
        )
    slots = (s._replace(shape=s.shape[1:]) if isinstance(s, Slot) else s for s in whole.slots)
    pairs = zip(jax.tree.leaves(starts), whole.slots, strict=True)
    arrays = [leaf for leaf, slot in pairs if isinstance(slot, Slot)]
    library = np if is_concrete(arrays) else jnp
    rows = [library.asarray(array, whole.dtype).reshape(len(array), -1) for array in arrays]
    stacked = rows[0] if len(rows) == 1 else library.concatenate(rows, axis=1)
    return whole._replace(slots=tuple(slots)), stacked


def trace_user(function: Callable[..., Any], args: Any, name: str, *inputs: PyTree) -> Traced:
    """Trace `function(*inputs, *args)`, and explain the failure if JAX cannot."""
    args = tuple(args) if type(args) is tuple else (args,)

    def attempt(values: tuple[Any, ...]) -> Traced:
        return trace(lambda *given: function(*given, *values), *inputs)

    try:
        try:
            return attempt(jax.tree.map(_as_data, args, is_leaf=is_number_list))
        except _NOT_TRACEABLE:
            # The function may branch on an argument, or pass it to NumPy, which is fine.
            if not args:
                raise
            return attempt(as_arrays(args, "args"))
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
        if isinstance(error.__cause__, _NOT_TRACEABLE):
            raise _untraceable(name, error.__cause__) from None
        raise


def _untraceable(name: str, error: BaseException) -> TypeError:
    frames = traceback.extract_tb(error.__traceback__)
    libraries = ("site-packages", "dist-packages", _PACKAGE)
    own = [f for f in frames if not any(part in f.filename for part in libraries)]
    place = f" See {own[-1].filename}, line {own[-1].lineno}: {own[-1].line}" if own else ""
    remedy = (
        "pandas cannot compute with the variables: call `.to_numpy()` on the column first."
        if any("pandas" in Path(f.filename).parts for f in frames if f not in own)
        else "Use `jax.numpy` in place of NumPy or `math`, and `jnp.where` in place of an `if` on"
        " the variables."
    )
    return TypeError(f"JAX cannot trace `{name}` ({type(error).__name__}). {remedy}{place}")


def _as_data(leaf: Any) -> Any:
    """Floats and arrays become data, so that new values reuse the compiled solve."""
    if is_number_list(leaf) or (hasattr(leaf, "to_numpy") and np.ndim(leaf) == 1):
        leaf = as_arrays(leaf, "args")
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biufc"
    if numeric or isinstance(leaf, float):
        with jax.ensure_compile_time_eval():
            return jnp.asarray(leaf)
    return leaf


def require_callable(function: Any, name: str) -> None:
    if not callable(function):
        hint = " Return several constraints from one function." if "eq" in name else ""
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.{hint}")


def read_bounds(bounds: Any, layout: Layout, root: str = "x") -> tuple[Any, Any]:
    """The lower and upper bounds as vectors, or None twice."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or _is_pairs(bounds, layout):
        raise ValueError(
            "`bounds` must be the tuple (lower, upper), and not a (min, max) pair for each"
            f" variable. {_respell(bounds)}Each side is a number or is shaped like the variables."
            f" Found {bounds!r}."
        )
    lower = layout.spread(bounds[0], -np.inf, "bounds[0]")
    upper = layout.spread(bounds[1], np.inf, "bounds[1]")
    if is_concrete(lower, upper):
        wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
        if wrong.any():
            i = int(np.argmax(wrong))
            raise ValueError(
                f"`bounds` leave no value for {layout.names(root)[i]}: its lower"
                f" bound is {lower[i]}"
                f" and its upper bound is {upper[i]}. The order is (lower, upper)."
            )
    return lower, upper


def _is_pairs(bounds: Any, layout: Layout) -> bool:
    """Whether two bounds on two variables are spelt as SciPy's pairs, or could be read so."""
    if not all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds):
        return False
    if isinstance(bounds, list):
        return True
    is_array = layout.structure.num_nodes == 1
    return is_array and all(isinstance(side, tuple) for side in bounds)


def _respell(bounds: Any) -> str:
    try:
        lower, upper = zip(*bounds, strict=True)
    except (TypeError, ValueError):
        return ""
    return f"Write bounds=({list(lower)}, {list(upper)}). "


def read_positive(prefix: PyTree, layout: Layout, name: str) -> Any:
    """A vector of positive numbers from a pytree prefix, or None."""
    if prefix is None:
        return None
    vector = layout.spread(prefix, 1.0, name)
    if is_concrete(vector) and not (valid := (vector > 0) & np.isfinite(vector)).all():
        i = int(np.argmin(valid))
        raise ValueError(
            f"`{name}` must be positive and finite, but is {vector[i]} for {layout.names()[i]}."
        )
    return vector


class _Callback(NamedTuple):
    """Hands a callback its iterate in the user's terms, and reads its answer."""

    function: Callable[[Iterate], Any]
    layout: Layout

    def __call__(self, iterate: Iterate) -> np.bool_:
        iterate = jax.tree.map(lambda leaf: np.asarray(leaf)[()], iterate)
        try:
            return np.bool_(
                bool(self.function(iterate.replace(x=self.layout.unflatten(iterate.x))))
            )
        except StopIteration:
            return np.bool_(True)


def read_limits(
    tol: Any, max_iter: Any, history: bool, callback: Any, layout: Layout, budget: int
) -> Limits:
    if not (tol is None or isinstance(tol, Criterion)):
        if not (isinstance(tol, Real | jax.Array | np.ndarray) and not getattr(tol, "ndim", 0)):
            raise TypeError(
                f"`tol` must be a number or one of jo.stopping's criteria, not {tol!r}."
            )
        if is_concrete(tol) and not np.asarray(tol) >= 0:
            raise ValueError(f"`tol` must not be negative, but is {tol}.")
    if max_iter is None:
        max_iter = budget
    elif is_concrete(max_iter):
        if not isinstance(np.asarray(max_iter).item(), Real) or max_iter < 0 or max_iter % 1:
            raise ValueError(f"`max_iter` must be a whole number, at least 0, not {max_iter!r}.")
        max_iter = min(int(max_iter), 2**31 - 1)
    elif history:
        raise TypeError("`history` has one row an iteration, so `max_iter` cannot be traced.")
    rows = max_iter + 1 if history else 0
    if rows * layout.size > _MAX_HISTORY_ENTRIES:
        raise ValueError(
            f"`history` would hold {rows} rows of {layout.size} variables, beyond the limit of"
            f" {_MAX_HISTORY_ENTRIES} entries. Lower `max_iter`, or use a `callback`."
        )
    if callback is not None:
        require_callable(callback, "callback")
        callback = _Callback(callback, layout)
    return Limits(tol, max_iter, rows, callback)
