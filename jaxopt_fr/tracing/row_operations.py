"""A list of row operations, run as one native loop whose length costs nothing to compile.

`vmap` would put each direction's rows far apart. Here it widens the rows instead, so an operation
is one short vector instruction for all the directions.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir

from .batching import execute
from .lowering import INLINED
from .primitives import define


def subtract_rows(rows: Array, targets: np.ndarray, sources: np.ndarray, shares: Array) -> Array:
    """Take from each target row, in turn, a share of a source row. It has no derivative."""
    if not targets.size:
        return rows
    return _subtract_p.bind(*lax.stop_gradient((rows, targets, sources, shares)))


def _loop(rows: Array, *table: Array) -> Array:
    def turn(rows: Array, operation: tuple[Array, ...]) -> tuple[Array, None]:
        target, source = (
            lax.dynamic_index_in_dim(rows, index, allow_negative_indices=False)
            for index in operation[:2]
        )
        changed, at = target - operation[2] * source, operation[0]
        return lax.dynamic_update_index_in_dim(
            rows, changed, at, 0, allow_negative_indices=False
        ), None

    return lax.scan(turn, rows, table)[0]


def _batch(args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    if axes[0] is not None and all(axis is None for axis in axes[1:]):
        rows = jnp.moveaxis(args[0], axes[0], -1)
        return _subtract_p.bind(rows, *args[1:]), rows.ndim - 1

    def one(members: list[Any]) -> Array:
        return _subtract_p.bind(
            *(a if m is None else m for a, m in zip(args, members, strict=True))
        )

    pairs = zip(args, axes, strict=True)
    return lax.map(one, [None if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs]), 0


def _as_kernel(*args: Array) -> Array:
    return execute(_loop, *args, fast=True, any_size=True)


_subtract_p = define("jaxopt_fr_subtract_rows", _loop, _batch, multiple_results=False)
_subtract_p.def_abstract_eval(lambda rows, *_: rows)
INLINED[_subtract_p.name] = _loop
mlir.register_lowering(_subtract_p, mlir.lower_fun(_as_kernel, False), platform="cpu")
