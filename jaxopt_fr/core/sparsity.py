"""A problem's derivatives as sparse matrices."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.basics import epsilon, largest, matmul
from ..linalg.sparse.colouring import Colouring
from ..linalg.sparse.matrix import Sparse
from ..tracing.record import Record, static

Function = Callable[[Array], Array]


class Sparsity(Record):
    """The colourings of a Jacobian and of a Hessian.

    They belong to the constraints and the Lagrangian or, if they are `of_residuals`, to the
    residuals and any weighted sum of them. Only that Hessian may be None.
    """

    jacobian: Colouring
    hessian: Any
    of_residuals: bool = static(default=False)

    @property
    def products(self) -> int:
        """How many products give both matrices."""
        return sum(c.count + c.dense_rows.size for c in (self.jacobian, self.hessian) if c)


def sparse_jacobian(problem: Any, function: Function, x: Array) -> tuple[Array, Sparse]:
    """The value and the Jacobian of the constraints, the residuals, or a function like them.

    A value is NaN if one more product shows that the pattern has missed entries of its row.
    """
    values, forward = function(x), problem.jacobian_product(function, x)

    def backward(y: Array) -> Array:
        return problem.differentiate(lambda v: jnp.sum(y * function(v)), x)[1]

    matrix = problem.sparsity.jacobian.matrix(forward, backward, x.dtype)
    probe = 2 + jnp.sin(jnp.arange(x.size, dtype=x.dtype))
    terms = matmul(abs(matrix), probe)
    allowed = epsilon(x) ** 0.25 * terms + epsilon(x) ** 0.5 * largest(terms)
    missed = (jnp.abs(forward(probe) - matmul(matrix, probe)) > allowed) & (terms > 0)
    return jnp.where(missed, jnp.nan, values), matrix


def sparse_hessian(problem: Any, function: Function, x: Array) -> Sparse:
    """The Hessian of a Lagrangian, with zero for entries that overflow."""
    product = problem.hessian_product(x, function)
    matrix = problem.sparsity.hessian.matrix(product, product, x.dtype)
    return matrix.holding(jnp.where(jnp.isfinite(matrix.values), matrix.values, 0))
