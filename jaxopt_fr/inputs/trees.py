"""Turn a pytree of arrays into one vector, and back."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import PyTree
from ..tracing.record import is_concrete
from .arrays import as_array, as_arrays, is_number_list, is_numeric
from .labels import Labels, aligned, labels_of

__all__ = ["Layout", "Slot", "as_array", "as_arrays", "is_numeric", "ravel", "working_dtype"]


def working_dtype(*trees: PyTree) -> np.dtype:
    """The lowest precision among the floating arrays, and JAX's default if there are none."""
    default = jnp.result_type(float)
    for leaf in jax.tree.leaves(trees):
        typed = hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
        if typed and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 8:
            return np.dtype("float32")
    return default


def ravel(tree: PyTree, dtype: Any) -> Array:
    """All leaves as one vector."""
    parts = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return parts[0] if len(parts) == 1 else jnp.concatenate([jnp.zeros(0, dtype), *parts])


class Slot(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Mask:
    """A boolean array that is carried along. A layout is a compile key, so it must compare."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array) if is_concrete(array) else array

    def _key(self) -> Any:
        array = self.array
        return (array.shape, array.tobytes()) if isinstance(array, np.ndarray) else id(array)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mask) and self._key() == other._key()


def is_boolean(leaf: Any) -> bool:
    return is_numeric(leaf) and getattr(leaf, "dtype", None) == np.bool_


class Layout(NamedTuple):
    """How a pytree maps to a vector. Leaves that are not numbers are carried along unchanged.

    `labels` is empty, or holds for each leaf the labels that it had as a pandas object.
    """

    structure: Any
    slots: tuple[Any, ...]
    dtype: np.dtype
    labels: tuple[Labels | None, ...] = ()

    @classmethod
    def of(cls, tree: PyTree, name: str) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        dtype = working_dtype(leaves)

        def slot(leaf: Any) -> Any:
            if isinstance(leaf, bool) or not (is_numeric(leaf) or hasattr(leaf, "dtype")):
                return leaf
            if jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating):
                raise TypeError(f"`{name}` is complex: pass its real and imaginary parts instead.")
            wide = getattr(leaf, "dtype", None) == np.float64 and not getattr(leaf, "weak_type", 0)
            return Slot(np.shape(leaf), jnp.result_type(float) if wide else dtype)

        return cls(structure, tuple(map(slot, leaves)), dtype)

    @classmethod
    def of_variables(cls, tree: PyTree, name: str) -> "Layout":
        """The same, but that boolean arrays beside other arrays are masks, and no variables."""
        layout, leaves = cls.of(tree, name), jax.tree.leaves(tree)
        if sum(map(is_boolean, leaves)) == len(layout.arrays):
            return layout
        pairs = zip(leaves, layout.slots, strict=True)
        return layout._replace(slots=tuple(Mask(v) if is_boolean(v) else s for v, s in pairs))

    def labelled_as(self, source: PyTree) -> "Layout":
        """The layout with the labels of the pytree that its arrays were made from."""
        labels = tuple(map(labels_of, jax.tree.leaves(source, is_leaf=is_number_list)))
        return self._replace(labels=labels if any(labels) else ())

    @property
    def arrays(self) -> list[Slot]:
        return [slot for slot in self.slots if isinstance(slot, Slot)]

    @property
    def size(self) -> int:
        return sum(math.prod(slot.shape) for slot in self.arrays)

    @property
    def vector(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def flatten(self, tree: PyTree) -> Any:
        """The vector, as a NumPy array if every leaf is on the host."""
        pairs = zip(self.structure.flatten_up_to(tree), self.slots, strict=True)
        return self.join([leaf for leaf, slot in pairs if isinstance(slot, Slot)])

    def join(self, parts: Sequence[Any]) -> Any:
        if any(isinstance(part, Array) for part in parts):
            return ravel(parts, self.dtype)
        return np.concatenate([np.zeros(0), *map(np.ravel, parts)]).astype(self.dtype)

    def split(self, vector: Any, cast: bool = True) -> list[Any]:
        """The arrays in a vector, whose leading axes are kept."""
        parts, start = [], 0
        for shape, dtype in self.arrays:
            part = vector[..., start : (start := start + math.prod(shape))]
            part = part.reshape(vector.shape[:-1] + shape)
            parts.append(part.astype(dtype) if cast else part)
        return parts

    def unflatten(self, vector: Any, cast: bool = True) -> PyTree:
        return self.assemble(self.split(vector, cast))

    @property
    def bare(self) -> "Layout":
        """The layout of the list of arrays alone, which can be returned from `jit`."""
        return Layout(jax.tree.structure([0] * len(self.arrays)), tuple(self.arrays), self.dtype)

    def assemble(self, arrays: Sequence[Any]) -> PyTree:
        """The pytree that holds these arrays."""
        parts = iter(arrays)
        return self.structure.unflatten(
            next(parts) if isinstance(s, Slot) else s.array if isinstance(s, Mask) else s
            for s in self.slots
        )

    def names(self, root: str = "x") -> list[str]:
        """A readable name for each entry of the vector."""
        placeholders = self.structure.unflatten(range(len(self.slots)))
        names = []
        for path, position in jax.tree.leaves_with_path(placeholders):
            if isinstance(self.slots[position], Slot):
                keys = (
                    f"[{key.idx}]"
                    if hasattr(key, "idx")
                    else "." + jax.tree_util.keystr((key,), simple=True)
                    for key in path
                )
                stem = "".join(keys)
                stem = stem[1:] if stem.startswith(".") else root + stem
                for index in np.ndindex(self.slots[position].shape):
                    names.append(stem + (str(list(index)) if index else ""))
        return names

    def broadcast(self, prefix: PyTree, default: Any, name: str) -> Any:
        """A vector from a number or a pytree prefix. None, a gap or no key means the default."""
        template = self.structure.unflatten(range(len(self.slots)))
        parts = []
        for position, value in _align(prefix, template, name):
            slot = self.slots[position]
            if isinstance(slot, Slot):
                labels = self.labels[position] if self.labels else None
                parts.append(_broadcast(value, default, slot.shape, labels, name))
        return self.join(parts)


def _align(prefix: Any, template: Any, name: str) -> list[tuple[int, Any]]:
    """Pair each leaf position of the template with the part of the prefix that covers it."""
    if type(template) is int:
        return [(template, prefix)]
    if prefix is None or (is_numeric(prefix) and np.ndim(prefix) == 0):
        return [(position, prefix) for position in jax.tree.leaves(template)]
    children = jax.tree.leaves_with_path(template, is_leaf=lambda node: node is not template)
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    if isinstance(prefix, Mapping) or hasattr(prefix, "to_dict"):
        given = {str(key): value for key, value in prefix.items()}
        if len(given) < len(prefix.keys()):
            raise ValueError(f"`{name}` has repeated labels, so they cannot pick its entries.")
        if getattr(prefix, "ndim", 0) == 1:
            given = {
                k: v for (k, v), gap in zip(given.items(), prefix.isna(), strict=True) if not gap
            }
        if unknown := sorted(set(given) - set(keys)):
            raise ValueError(f"`{name}` has the keys {unknown}, but the known ones are {keys}.")
        parts = [given.get(key) for key in keys]
    elif isinstance(template, tuple | list) and hasattr(prefix, "__len__"):
        parts = list(prefix)
    elif type(prefix) is type(template):
        parts = jax.tree.leaves(prefix, is_leaf=lambda node: node is not prefix)
    else:
        parts = []
    if len(parts) != len(children):
        raise ValueError(
            f"`{name}` does not match the structure that it applies to, a {type(template).__name__}"
            f" with the entries {keys}: give one number, or the same structure. Found {prefix!r}."
        )
    pairs = zip(parts, children, strict=True)
    return [pair for part, (_, child) in pairs for pair in _align(part, child, name)]


def _broadcast(
    value: Any, default: Any, shape: tuple[int, ...], labels: Labels | None, name: str
) -> Any:
    filled = jax.tree.map(lambda v: default if v is None else v, value, is_leaf=lambda v: v is None)
    array = aligned(filled, labels, shape, name, default)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, but is complex.")
    try:
        return (jnp if not is_concrete(array) else np).broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but it applies to an array of shape {shape}:"
            " give one number, or one for each entry."
        ) from None
