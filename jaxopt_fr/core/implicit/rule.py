"""Derivatives of a solution, by the implicit function theorem. One rule serves all solvers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...aliases import PyTree
from ...linalg.dense import pseudo_solver
from ...linalg.krylov import matrix_free_solver
from ...tracing.any_mode import Moving, zero_tangent
from ...tracing.modes import jacobian_columns
from ..status import Status, is_one_of

_DENSE_UNKNOWNS, _MOST_DENSE_UNKNOWNS = 1000, 15_000


class Conditions(NamedTuple):
    """The equations that define a solution, for given data.

    `residual(z)` is zero at the unknowns z, and `outputs(z)` is the solution that they stand for.
    `definite` says that the Jacobian of the residual is symmetric positive semidefinite, and
    `dense` that it should be factorised at any size. Where it is sparse, `solver()` factorises it,
    and returns `solve(b, transpose)`.
    """

    unknowns: Array
    residual: Callable[[Array], Array]
    outputs: Callable[[Array], PyTree]
    definite: bool = False
    dense: bool = False
    solver: Callable[[], Callable[[Array, bool], Array]] | None = None


def has_derivative(status: Array) -> Array:
    failures = Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED
    return ~is_one_of(status, *failures, Status.NOT_CONVEX)


def attach(
    conditions: Callable[[PyTree, PyTree], Conditions], data: PyTree, solution: PyTree, valid: Array
) -> PyTree:
    """Return `solution` as a differentiable function of `data`, with derivative zero if not valid.

    `conditions(data, solution)` must close over no tracer.
    """
    leaves, structure = jax.tree.flatten(data)
    solved = jax.custom_jvp(lambda leaves, solution, valid: solution)

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[PyTree, PyTree]:
        leaves, _, valid = primals
        # Calling the rule's own function is what makes higher derivatives right.
        solution = solved(*primals)
        moving = Moving(tangents[0])
        if not any(moving.flags):
            return solution, jax.tree.map(zero_tangent, solution)

        def posed(moved: list[Array]) -> Conditions:
            return conditions(jax.tree.unflatten(structure, moving.merge(leaves, moved)), solution)

        # Masking on the way in and out keeps NaN from leaking in either mode.
        moved = frozen_unless(valid, moving.pick(leaves))
        directions = _zero_unless(valid, moving.pick(tangents[0]))
        here = posed(moved)
        z = here.unknowns
        _, residual_change = jax.jvp(lambda m: posed(m).residual(z), (moved,), (directions,))
        shift = _inverse(here)(-residual_change)
        _, change = jax.jvp(lambda v, m: posed(m).outputs(v), (z, moved), (shift, directions))
        return solution, _zero_unless(valid, change)

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(leaves, lax.stop_gradient(solution), valid)


def frozen_unless(valid: Array, tree: PyTree) -> PyTree:
    """The same values, cut off from differentiation where not valid."""

    def freeze(leaf: Array) -> Array:
        floating = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)
        return jnp.where(valid, leaf, lax.stop_gradient(leaf)) if floating else leaf

    return jax.tree.map(freeze, tree)


def _zero_unless(valid: Array, tangents: PyTree) -> PyTree:
    return jax.tree.map(
        lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(valid, t, 0), tangents
    )


def _inverse(conditions: Conditions) -> Callable[[Array], Array]:
    z, residual = conditions.unknowns, conditions.residual
    if conditions.solver is not None:
        solve = conditions.solver()
        return lambda b: lax.custom_linear_solve(
            lambda v: jax.jvp(residual, (z,), (v,))[1],
            b,
            lambda _, r: solve(r, False),
            lambda _, r: solve(r, True),
        )
    if conditions.dense and z.size > _MOST_DENSE_UNKNOWNS:
        raise ValueError(
            f"The derivative of a constrained solution is dense, and its limit is"
            f" {_MOST_DENSE_UNKNOWNS} variables and constraints; this has {z.size}. State the"
            " constraints as `bounds` or `prox`, or apply jax.lax.stop_gradient to the data."
        )
    if conditions.dense or z.size <= _DENSE_UNKNOWNS:
        matrix = jacobian_columns(residual, z)[1].T
        return pseudo_solver(jnp.where(jnp.isfinite(matrix), matrix, 0))
    return matrix_free_solver(
        lambda v: jax.jvp(residual, (z,), (v,))[1], symmetric=conditions.definite
    )
