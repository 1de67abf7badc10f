"""A constrained problem to second order at one point, and the moves along its constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence import kkt
from ...core.problem import Problem
from ...core.solver import State
from ...core.sparsity import sparse_hessian
from ...linalg.basics import divide, epsilon, matmul, outer
from ...linalg.dense import cholesky, solve_rows
from ...linalg.eigen import stiffnesses
from ...linalg.krylov import Operator, conjugate_gradient
from ...linalg.matrices import Matrix, is_sparse, scaled
from ...linalg.sparse import ldl

# Without matrices, the steps allowed to a Krylov solve. It finds the ends of a spectrum first.
KRYLOV_STEPS = 40
# Beside an identity, the rows need no more than a ridge just above rounding.
_SPARSE_RIDGE = 1e-13


class Expansion(NamedTuple):
    """The constraints' `values`, and products with their Jacobian J and the Lagrangian's Hessian.

    `row_scale(sizes)` is |J|·sizes. For each variable, `slope_scale` is the size of the terms of
    ∇L, and `stiffness` the square root of its curvature. `jacobian` is None for a large problem.
    """

    values: Array
    forward: Operator
    backward: Operator
    bend: Operator
    row_scale: Callable[[Array], Array]
    slope_scale: Array
    stiffness: Array
    jacobian: Matrix | None

    @property
    def is_dense(self) -> bool:
        return not (self.jacobian is None or is_sparse(self.jacobian))

    @classmethod
    def of_matrices(
        cls, state: State, grad: Array, values: Array, jacobian: Matrix, hessian: Matrix
    ) -> "Expansion":
        return cls(
            values,
            lambda v: matmul(jacobian, v),
            lambda y: matmul(y, jacobian),
            lambda v: matmul(hessian, v),
            lambda sizes: matmul(abs(jacobian), sizes),
            jnp.abs(grad) + matmul(jnp.abs(kkt.multipliers_of(state)), abs(jacobian)),
            stiffnesses(hessian),
            jacobian,
        )

    @classmethod
    def of_products(cls, problem: Problem, state: State) -> "Expansion":
        x, lengths = state.x, kkt.variable_lengths(state, state.x)
        bend = kkt.lagrangian_bend(problem, state, kkt.multipliers_of(state))
        of_constraints = problem.constraint_gradient(x, kkt.multipliers_of(state))
        return cls(
            problem.stacked(x),
            problem.jacobian_product(problem.stacked, x),
            lambda y: problem.constraint_gradient(x, y),
            bend,
            lambda sizes: kkt.constraint_scales(problem, x, sizes),
            jnp.abs(state.grad - of_constraints) + jnp.abs(of_constraints),
            jnp.sqrt(kkt.absolute_product(bend, lengths) / lengths),
            None,
        )


def lagrangian_hessian(problem: Problem, state: State) -> Matrix:
    """The Hessian at the state's multipliers, by differences if there is no second derivative."""
    if problem.sparsity is not None:
        return sparse_hessian(problem, problem.lagrangian(kkt.multipliers_of(state)), state.x)
    if problem.modes.second:
        return problem.hessian(state.x, problem.lagrangian(kkt.multipliers_of(state)))
    bend = kkt.lagrangian_bend(problem, state, kkt.multipliers_of(state))
    matrix = lax.map(bend, jnp.eye(state.x.size, dtype=state.x.dtype))
    return (matrix + matrix.T) / 2


class Tangents(NamedTuple):
    """The moves that keep some constraints and variables as they are, in units of `columns`.

    A = diag(rows)·J·diag(columns) has rows of about unit length, and zeros for the constraints that
    are ignored and the variables that are held. `inverse` is (AᵀA + ρI)⁻¹, if J is dense.
    """

    rows: Array
    columns: Array
    inverse: Array | None

    @classmethod
    def blank(cls, local: Expansion) -> "Tangents":
        zeros = jnp.zeros_like(local.stiffness)
        inverse = outer(zeros, zeros) if local.is_dense else None
        return cls(jnp.zeros_like(local.values), zeros, inverse)

    @classmethod
    def along(cls, local: Expansion, kept: Array, columns: Array) -> "Tangents":
        rows = jnp.where(kept, divide(1.0, local.row_scale(columns)), 0)
        if not local.is_dense:
            return cls(rows, columns, None)
        normals = scaled(local.jacobian, rows, columns)
        identity = jnp.eye(columns.size, dtype=columns.dtype)
        root = solve_rows(cholesky(matmul(normals.T, normals) + _ridge(rows) * identity), identity)
        return cls(rows, columns, matmul(root, root.T))

    def project(self, local: Expansion, v: Array) -> Array:
        v = jnp.where(self.columns > 0, v, 0)
        if self.inverse is None:
            return v - self.shortest(local, local.forward(self.columns * v))
        return _ridge(v) * matmul(self.inverse, v)

    def shortest(self, local: Expansion, change: Array) -> Array:
        """The shortest move that changes the kept constraints by this much, to first order."""

        def transposed(y: Array) -> Array:
            return self.columns * local.backward(self.rows * y)

        if self.inverse is not None:
            return matmul(self.inverse, transposed(self.rows * change))
        if local.jacobian is not None:
            n, normals = self.columns.size, scaled(local.jacobian, self.rows, self.columns)
            ignored = jnp.where(self.rows > 0, 0, -jnp.ones_like(self.rows))
            matrix = ldl.saddle(None, normals, jnp.ones_like(self.columns), ignored)
            ridge = _SPARSE_RIDGE * ldl.saddle_signs(n, ignored.size, ignored.dtype)
            system = ldl.Factored(matrix, ridge, quasidefinite=True)
            return system.solve(jnp.pad(self.rows * change, (n, 0)))[0][:n]
        found = conjugate_gradient(
            lambda y: self.rows * local.forward(self.columns * transposed(y)),
            self.rows * change,
            epsilon(change) ** 0.5,
            KRYLOV_STEPS,
        )
        return transposed(found.x)


def _ridge(x: Array) -> float:
    """ρ lets the rows be dependent. It leaks ρ across them, and adds eps/ρ of rounding along."""
    return epsilon(x) ** 0.625
