"""Frozen dataclasses that are pytrees, and checks of their options."""

import dataclasses
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program, and so cannot be traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_concrete(*trees: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """Every subclass is a frozen dataclass and a pytree."""

    def __init_subclass__(cls) -> None:
        inherits_repr = cls.__repr__ is not object.__repr__
        generated = inherits_repr and hasattr(cls.__repr__, "__wrapped__")
        dataclasses.dataclass(frozen=True, repr=generated or not inherits_repr)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            values = record.__dict__
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children, rest = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), rest

        def unflatten(rest: tuple[Any, ...], children: Iterable[Any]) -> Record:
            # JAX rebuilds pytrees around placeholders, so option checks must not run here.
            record = object.__new__(cls)
            record.__dict__.update(zip(traced + fixed, (*children, *rest), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def require(record: Record, wanted: str, holds: Callable[[Any], Any], *names: str) -> None:
    """Raise unless each named option satisfies `holds`. Traced and absent options pass."""
    for name in names:
        value = getattr(record, name)
        if value is None or not is_concrete(value):
            continue
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(value)]
        if not all(leaf.dtype.kind in "iuf" and np.all(holds(leaf)) for leaf in leaves):
            raise ValueError(f"{type(record).__name__}: `{name}` must be {wanted}, not {value!r}.")


def require_positive(record: Record, *names: str) -> None:
    require(record, "positive", lambda value: value > 0, *names)


def require_fraction(record: Record, *names: str) -> None:
    require(record, "strictly between 0 and 1", lambda value: (value > 0) & (value < 1), *names)


def require_count(record: Record, *names: str) -> None:
    for name in names:
        value = getattr(record, name)
        if not (value is None or (isinstance(value, Integral) and int(value) > 0)):
            raise ValueError(
                f"{type(record).__name__}: `{name}` must be a positive Python"
                f" integer, not {value!r}."
            )


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if isinstance(value, kind):
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"`{name}` is the class {value.__name__}: call it, as {value.__name__}().")
    raise TypeError(f"`{name}` must be an object such as {example}, not {value!r}.")


def read_key(key: Any) -> jax.Array:
    """A typed PRNG key, from one, a raw one, or a seed."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if isinstance(key, Integral | jax.Array | np.ndarray) and jnp.result_type(key).kind in "iu":
        return jax.random.wrap_key_data(key) if np.ndim(key) else jax.random.key(key)  # type: ignore[arg-type]
    raise TypeError(f"`key` must be a key such as jax.random.key(0), or a seed, not {key!r}.")
