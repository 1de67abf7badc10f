"""Read a matrix that is given by its products: a function, or a library's linear operator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.linear_map import Products
from ..tracing.program import trace
from .functions import numeric_output, trace_user


def is_operator(value: Any) -> bool:
    return callable(value) or hasattr(value, "mv")


def read_operator(
    value: Any, name: str, shape: tuple[int, int], dtype: Any, rows: np.ndarray | None = None
) -> Products:
    """The products with a matrix of this shape, or with these of its `rows`."""
    if hasattr(value, "rmatvec"):
        _require_shape(name, tuple(value.shape), shape)
        function = _through_host(value)
    else:
        function = getattr(value, "mv", value)

    def product(x: Array) -> Array:
        image = numeric_output(function(x), name)
        _require_shape(name, (*np.shape(image), x.size), shape)
        return (image if rows is None else image[rows]).astype(dtype)

    forward = trace_user(product, (), name, jax.ShapeDtypeStruct(shape[1:], dtype))
    image = forward.program.output
    backward = trace(lambda y: jax.vjp(forward, jnp.zeros(shape[1], dtype))[1](y)[0], image)
    return Products(forward, backward, (image.size, shape[1]))


def _require_shape(name: str, found: tuple[int, ...], shape: tuple[int, int]) -> None:
    if found != shape:
        raise ValueError(
            f"`{name}` must take a vector of {shape[1]} variables to one of {shape[0]} rows, but"
            f" acts as a matrix of shape {found}."
        )


def _through_host(operator: Any) -> Callable[[Array], Array]:
    """SciPy's `LinearOperator` as a function that JAX can differentiate and transpose."""
    m, n = operator.shape

    def padded(method: str, before: int, after: int) -> Callable[[Any, Array], Array]:
        def product(_: Any, v: Array) -> Array:
            image = jax.ShapeDtypeStruct((after,), v.dtype)
            call = _HostProduct(operator, method)
            found = jax.pure_callback(call, image, v[:before], vmap_method="sequential")
            return jnp.pad(found, (0, max(m, n) - after))

        return product

    # A solve is JAX's one public way to pair a linear function with its transpose. It is square.
    pair = padded("matvec", n, m), padded("rmatvec", m, n)
    return lambda x: lax.custom_linear_solve(lambda v: v, jnp.pad(x, (0, max(m - n, 0))), *pair)[:m]


@dataclasses.dataclass(frozen=True)
class _HostProduct:
    """Equal for the same operator, so that a second solve is not compiled again."""

    operator: Any
    method: str

    def __call__(self, v: Any) -> np.ndarray:
        return np.asarray(getattr(self.operator, self.method)(np.asarray(v)), v.dtype)
