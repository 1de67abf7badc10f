"""Turn the containers that users keep numbers in into arrays that mean the same."""

import datetime
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import ArrayLike, PyTree
from ..tracing.record import is_concrete

_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def is_numeric(value: Any) -> bool:
    return isinstance(value, Number) or hasattr(value, "__array__") or isinstance(value, Array)


def is_number_list(value: Any) -> bool:
    """Whether it is a list of scalars, or of such lists, and so stands for one array.

    A scalar array counts as a number, because `jit` turns the one into the other.
    """
    if not isinstance(value, list | range) or len(value) == 0:
        return False
    if all(isinstance(item, Number | np.bool_) for item in value):
        return True
    if _list_shape(value) is not None:
        return True
    # Ragged rows of plain numbers are a mistake to report, and ragged arrays are a pytree.
    return all(isinstance(leaf, Number) for leaf in jax.tree.leaves(value)) and all(
        isinstance(item, Number) or is_number_list(item) for item in value
    )


def _list_shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, list | range):
        shapes = set(map(_list_shape, value))
        shape = shapes.pop() if len(shapes) == 1 else None
        return None if shape is None else (len(value), *shape)
    if isinstance(value, Array | np.ndarray | np.generic):
        return () if value.ndim == 0 and isinstance(value.dtype, np.dtype) else None
    return () if isinstance(value, (Number, *_TIMES)) or _is_pandas_gap(value) else None


def _is_pandas_gap(value: Any) -> bool:
    return type(value).__name__ == "NAType"


def as_array(value: ArrayLike, name: str, *, gap: float | None = None) -> Any:
    """A JAX or NumPy array. NumPy values stay on the host, where they can be checked.

    A masked or missing entry becomes `gap`. Where a gap has no meaning, leave that out: a missing
    entry is then the NaN that it is to NumPy, and a masked one is refused.
    """
    if isinstance(value, Array):
        return value
    if isinstance(value, list | tuple) and not all(type(item) in (float, int) for item in value):
        if not is_concrete(value):
            return jnp.asarray(value)
        leaves = jax.tree.leaves(value)
        if any(isinstance(leaf, Array) for leaf in leaves) and not any(map(is_foreign, leaves)):
            # Python's numbers take the precision of the arrays, as they would under `jit`.
            return _on_host(value, name)[0].astype(jnp.result_type(*leaves))
        value = [as_array(item, name, gap=gap) for item in value]
    array, missing = _on_host(value, name)
    if not np.any(missing):
        return array
    if gap is None and np.ma.isMaskedArray(value):
        place = list(map(int, np.argwhere(missing)[0]))
        raise ValueError(
            f"`{name}` has a masked value{f' at {place}' if place else ''}, but a gap has no"
            " meaning there. Drop the entry, or give it a value with `.filled(value)`."
        )
    return np.where(missing, np.nan if gap is None else gap, array)


def _on_host(value: Any, name: str) -> tuple[np.ndarray, Any]:
    """The numbers, and which of them their container marks as missing."""
    if _is_pandas_gap(value):
        return np.zeros(()), True
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise _not_numbers(name, error) from None
    if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_time, array.flat))):
        raise TypeError(
            f"`{name}` holds dates or durations, which are not numbers until they have a unit."
            ' Divide by the unit, as in (t - t[0]) / np.timedelta64(1, "D") for days.'
        )
    missing = np.asarray(value.isna()) if hasattr(value, "isna") else np.ma.getmask(value)
    if array.dtype.kind in "biufc":
        return array, missing
    try:
        return np.where(missing, 0, array.astype(object)).astype(float), missing
    except (TypeError, ValueError) as error:
        raise _not_numbers(name, error) from None


def _is_time(value: Any) -> bool:
    return isinstance(value, _TIMES) or type(value).__name__ == "Period"


def _not_numbers(name: str, error: Exception) -> TypeError:
    return TypeError(f"`{name}` must hold numbers, in rows of equal length: {error}")


def is_foreign(leaf: Any) -> bool:
    """Whether it holds numbers in a form that JAX would refuse or misread."""
    if isinstance(leaf, np.ndarray):
        return isinstance(leaf, np.ma.MaskedArray) or leaf.dtype.kind in "mM"
    return is_number_list(leaf) or hasattr(leaf, "to_numpy") or _is_time(leaf)


def as_arrays(tree: PyTree, name: str, *, gap: float | None = None) -> PyTree:
    """The pytree with lists of numbers, masked arrays and pandas objects made plain arrays."""

    def convert(leaf: Any) -> Any:
        return as_array(leaf, name, gap=gap) if is_foreign(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def real_parts(tree: PyTree) -> PyTree:
    """The pytree with a last axis on each complex array, for its real and imaginary parts.

    An entry with NaN in either part has it in both, so that a gap stays a whole gap.
    """

    def split(leaf: Any) -> Any:
        if not (is_numeric(leaf) and np.iscomplexobj(leaf)):
            return leaf
        library = jnp if isinstance(leaf, Array) else np
        parts = library.stack([library.real(leaf), library.imag(leaf)], axis=-1)
        return library.where(library.isnan(leaf)[..., None], np.nan, parts)

    return jax.tree.map(split, tree)
