"""Call a pure NumPy function from compiled code, as cheaply as the platform allows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax


def on_host(
    function: Callable[..., Sequence[Any]], results: Sequence[jax.ShapeDtypeStruct], *args: Array
) -> list[Array]:
    """`function(*args)`, which must copy any argument that it keeps. It has no derivative.

    On a CPU the function reads XLA's own buffers, which costs a twentieth of a `pure_callback`.
    """
    args = lax.stop_gradient(args)

    def returning(*given: Any) -> list[np.ndarray]:
        found = function(*map(np.asarray, given))
        return [np.asarray(part, like.dtype) for part, like in zip(found, results, strict=True)]

    def writing(_: Any, outputs: Sequence[Any], *given: Any) -> None:
        for output, part in zip(outputs, function(*map(np.asarray, given)), strict=True):
            np.asarray(output)[...] = part

    def by_copies(*given: Array) -> list[Array]:
        return jax.pure_callback(returning, list(results), *given, vmap_method="sequential")

    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:  # It is experimental, so a JAX may lack it.
        return by_copies(*args)
    in_place = buffer_callback(writing, list(results), vmap_method="sequential")
    return lax.platform_dependent(*args, cpu=in_place, default=by_copies)
