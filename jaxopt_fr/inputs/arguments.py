"""Checks of the arguments that the public calls share."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..aliases import PyTree
from ..tracing.record import is_concrete
from .arrays import as_array, as_arrays, is_number_list
from .labels import aligned, labels_of, require_one_order
from .trees import Layout, Mask, Slot, is_boolean


def read_start(x0: PyTree, name: str = "x0", *, masks: bool = True) -> tuple[Layout, Any]:
    """The layout of the variables, and the start as a vector.

    With `masks`, a boolean array beside the others is held as it is. Otherwise it is numbers.
    """
    arrays = as_arrays(x0, name)
    layout = (Layout.of_variables if masks else Layout.of)(arrays, name).labelled_as(x0)
    if layout.size == 0:
        raise ValueError(
            f"`{name}` holds no numbers ({x0!r}): give an array or a pytree of them. A dataclass"
            " becomes a pytree with `jax.tree_util.register_dataclass`."
        )
    return layout, layout.flatten(arrays)


def read_stack(starts: PyTree, name: str, like: Layout | None = None) -> tuple[Layout, Any]:
    """The layout of one start, and a matrix with a start in each row.

    With `like`, the labelled columns of a table are put in the order of that layout's.
    """
    starts = as_arrays(_in_order(starts, like, name), name)
    if isinstance(starts, list) and len({jax.tree.structure(start) for start in starts}) == 1:
        starts = jax.tree.map(lambda *leaves: as_array(leaves, name), *starts)
    masks = like is not None and any(isinstance(slot, Mask) for slot in like.slots)
    whole = (Layout.of_variables if masks else Layout.of)(starts, name)
    counts = {slot.shape[:1] for slot in whole.arrays}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            f"`{name}` must stack at least one start along the first axis of every array, but its"
            f" shapes are {[slot.shape for slot in whole.arrays]}."
        )
    pairs = list(zip(jax.tree.leaves(starts), whole.slots, strict=True))
    slots = (
        Slot(s.shape[1:], np.dtype(bool) if is_boolean(leaf) else s.dtype)
        if isinstance(s, Slot)
        else s
        for leaf, s in pairs
    )
    arrays = [leaf for leaf, slot in pairs if isinstance(slot, Slot)]
    library = np if is_concrete(arrays) else jnp
    rows = [library.asarray(array, whole.dtype).reshape(len(array), -1) for array in arrays]
    stacked = rows[0] if len(rows) == 1 else library.concatenate(rows, axis=1)
    return whole._replace(slots=tuple(slots)), stacked


def _in_order(starts: PyTree, like: Layout | None, name: str) -> PyTree:
    """The starts with their labelled entries in one order: that of `like`, or of the first."""
    if like is not None and hasattr(starts, "columns"):
        if isinstance(like.assemble(like.arrays), Mapping):
            return {label: starts[label] for label in starts.columns}
        if like.labels and len(like.labels[0] or ()) == 1:
            labels = (labels_of(starts) or (None,))[0], *like.labels[0]  # type: ignore[misc]
            return aligned(starts, labels, (len(starts), like.size), name, None)
    if not isinstance(starts, list) or is_number_list(starts) or not starts:
        return starts
    first = jax.tree.leaves(starts[0], is_leaf=is_number_list)
    wanted = like.labels if like is not None and like.labels else tuple(map(labels_of, first))
    if not any(wanted):
        return starts

    def in_order(start: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(start, is_leaf=is_number_list)
        if not len(leaves) == len(wanted) == len(first):
            return start
        return jax.tree.unflatten(
            structure,
            [
                leaf if labels is None else aligned(leaf, labels, np.shape(model), name, None)
                for leaf, labels, model in zip(leaves, wanted, first, strict=True)
            ],
        )

    return list(map(in_order, starts))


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
    if not layout.labels and layout.structure.num_nodes == 1:
        require_one_order(bounds, "bounds")
    lower = layout.broadcast(bounds[0], -np.inf, "bounds[0]")
    upper = layout.broadcast(bounds[1], np.inf, "bounds[1]")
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
    vector = layout.broadcast(prefix, 1.0, name)
    if is_concrete(vector) and not (valid := (vector > 0) & np.isfinite(vector)).all():
        i = int(np.argmin(valid))
        raise ValueError(
            f"`{name}` must be positive and finite, but is {vector[i]} for {layout.names()[i]}."
        )
    return vector
