"""The optimality conditions of a problem, in the form that the implicit rule differentiates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...aliases import PyTree
from ...linalg.basics import dot
from ...linalg.matrices import scaled
from ...linalg.sparse import ldl
from ..problem import Problem
from ..sparsity import sparse_hessian, sparse_jacobian
from .kinks import Pieces, completed
from .rule import Conditions


class Solution(NamedTuple):
    """What is differentiable. `bound` is positive at a lower bound, and negative at an upper."""

    x: Array
    fun: Array
    eq: Array
    ineq: Array
    bound: Array
    aux: PyTree = None


def optimality_conditions(
    problem: Problem, solution: Solution, aux: Callable[[Array], PyTree], step: Array
) -> Conditions:
    """The KKT conditions on the active set, or the equation of a root or a proximal fixed point."""
    lower, upper = problem.box(solution.x)
    at_upper = solution.bound < 0
    held = (solution.bound != 0) | (lower >= upper)
    active = solution.ineq > 0
    n, equalities = solution.x.size, solution.eq.size

    def split(z: Array) -> tuple[Array, Array, Array]:
        x = z[:n]
        if problem.bounded:
            x = jnp.where(held, jnp.where(at_upper, upper, lower), x)
        return x, z[n : n + equalities], jnp.where(active, z[n + equalities :], 0)

    def stationarity(x: Array, eq: Array, ineq: Array) -> Array:
        def lagrangian(v: Array) -> Array:
            equal, unequal = problem.constraints(v)
            return problem.value(v) + dot(eq, equal) + dot(ineq, jnp.where(active, unequal, 0))

        return problem.differentiate(lagrangian, x)[1]

    def proximal_point(x: Array) -> tuple[Array, Array]:
        assert problem.prox is not None
        length = lax.stop_gradient(step)
        return problem.prox(x - length * problem.differentiate(problem.value, x)[1], length)

    def residual(z: Array) -> Array:
        x, eq, ineq = split(z)
        if problem.seeks_root:
            return problem.residual_vector(x)
        if problem.prox is not None:
            return x - proximal_point(x)[0]
        equal, unequal = problem.constraints(x)
        free = jnp.where(held, 0, stationarity(x, eq, ineq))
        return jnp.concatenate([free, equal, jnp.where(active, unequal, 0)])

    def outputs(z: Array) -> Solution:
        x, eq, ineq = split(z)
        fun, bound = problem.value(x), jnp.zeros_like(x)
        if problem.prox is not None:
            fun = fun + proximal_point(x)[1]
        elif problem.bounded:
            bound = jnp.where(held, stationarity(x, eq, ineq), 0)
        return Solution(x, fun, eq, ineq, bound, aux(x))

    unknowns = jnp.concatenate([solution.x, solution.eq, solution.ineq])
    minimum = not (problem.seeks_root or problem.constrained or problem.prox)
    sparse = problem.sparsity is not None and problem.sparsity.hessian is not None
    solver = partial(_sparse_solver, problem, solution, held) if sparse else None
    return Conditions(unknowns, residual, outputs, minimum, problem.constrained, solver)


def _sparse_solver(
    problem: Problem, solution: Solution, held: Array
) -> Callable[[Array, bool], Array]:
    """Solves with the Jacobian of the KKT conditions, which is symmetric.

    Least squares takes its residuals as further unknowns, so that JᵀJ is never formed.
    """
    x, n = lax.stop_gradient(solution.x), solution.x.size
    if problem.sparsity.of_residuals:
        weights, rows = sparse_jacobian(problem, problem.residual_vector, x)
        hessian = sparse_hessian(problem, lambda v: dot(weights, problem.residual_vector(v)), x)
        kept, bottom = jnp.ones_like(weights), -jnp.ones_like(weights)
    else:
        weights = lax.stop_gradient(jnp.concatenate([solution.eq, solution.ineq]))
        rows = sparse_jacobian(problem, problem.stacked, x)[1]
        hessian = sparse_hessian(problem, problem.lagrangian(weights), x)
        kept = (problem.is_equality(x) | (weights > 0)).astype(x.dtype)
        bottom = kept - 1
    free, rows = (
        (~held).astype(x.dtype),
        rows.holding(jnp.nan_to_num(rows.values, posinf=0, neginf=0)),
    )
    matrix = ldl.saddle(scaled(hessian, free, free), scaled(rows, kept, free), 1 - free, bottom)
    system = ldl.Equilibrated.of(matrix, ldl.saddle_signs(n, kept.size, x.dtype))
    used = jnp.concatenate([free, kept])
    return lambda b, _: system.solve(jnp.pad(b, (0, used.size - b.size)) * used)[: b.size]


class Smoothness(NamedTuple):
    """Whether f is smooth at the solution, from a method that also ends at kinks and edges."""

    smooth: Array


def smooth_conditions(
    problem: Problem, solution: Solution, aux: Callable[[Array], PyTree], seen: Smoothness
) -> Conditions:
    """The KKT conditions where they hold. Elsewhere a derivative is refused, as NaN."""
    conditions = optimality_conditions(problem, solution, aux, solution.fun)

    def refused(leaf: Array) -> Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf * jnp.where(seen.smooth, 1, jnp.nan).astype(leaf.dtype) if floating else leaf

    return conditions._replace(outputs=lambda z: jax.tree.map(refused, conditions.outputs(z)))


def kink_conditions(
    problem: Problem, solution: Solution, aux: Callable[[Array], PyTree], pieces: Pieces
) -> Conditions:
    """The KKT conditions of minimising a level t subject to each piece being at most t."""
    n, (lower, upper) = solution.x.size, problem.box(solution.x)
    pieces = completed(problem, solution.x, (solution.bound == 0) & (lower < upper), pieces)

    def excesses(v: Array) -> Array:
        def piece(offset: Array) -> Array:
            value, grad = problem.differentiate(problem.value, v[:n] + offset)
            return value - dot(grad, offset)

        return jax.vmap(piece)(pieces.offsets) - v[n]

    def lift(vector: Array, last: Array | float) -> Array:
        return jnp.append(vector, jnp.asarray(last, vector.dtype))

    box = {"lower": lift(lower, -jnp.inf), "upper": lift(upper, jnp.inf)} if problem.bounded else {}
    epigraph = Problem(lambda v: v[n], ineq=excesses, modes=problem.modes).replace(**box)
    lifted = solution._replace(
        x=lift(solution.x, solution.fun), ineq=pieces.weights, bound=lift(solution.bound, 0)
    )
    conditions = optimality_conditions(epigraph, lifted, lambda v: aux(v[:n]), solution.fun)

    def outputs(z: Array) -> Solution:
        found = conditions.outputs(z)
        return found._replace(x=found.x[:n], ineq=solution.ineq, bound=found.bound[:n])

    return conditions._replace(outputs=outputs)


class Face(NamedTuple):
    """The norm's subgradient, which residuals are at a kink, and whether all of them vanish."""

    subgradient: Array
    kinked: Array
    exact: Array


def norm_conditions(
    problem: Problem, solution: Solution, aux: Callable[[Array], PyTree], face: Face
) -> Conditions:
    """The KKT conditions of minimising the norm along its kinks, where it is smooth.

    At a kink a residual stays zero in ℓ1, and level with the leading one in ℓ∞. A fit that is
    exact moves as it would under least squares.
    """
    y, kinked = face.subgradient, face.kinked & ~face.exact
    signs, lead = jnp.where(y < 0, -1, 1), jnp.arange(y.size) == jnp.argmax(jnp.abs(y))
    if problem.norm == 1:
        weights, tied = jnp.where(kinked, 0, y), kinked
    else:
        weights, tied = jnp.where(lead, signs, 0 * y), kinked & ~lead
    slots = jnp.argsort(~tied)[: solution.x.size]

    def value(x: Array) -> Array:
        r = problem.residual_vector(x)
        return jnp.where(face.exact, dot(r, r) / 2, dot(weights, r))

    def ties(x: Array) -> Array:
        r = problem.residual_vector(x)
        return jnp.where(tied, signs * r - (0 if problem.norm == 1 else dot(weights, r)), 0)[slots]

    smooth = Problem(value, eq=ties, lower=problem.lower, upper=problem.upper, modes=problem.modes)
    lifted = solution._replace(eq=jnp.where(tied, jnp.abs(y), 0)[slots])
    conditions = optimality_conditions(smooth, lifted, aux, solution.fun)
    return conditions._replace(outputs=lambda z: conditions.outputs(z)._replace(eq=solution.eq))


def conditions_for(sensitivity_data: object) -> Callable[..., Conditions]:
    """The conditions that go with what a solver left for the derivative."""
    if isinstance(sensitivity_data, Face):
        return norm_conditions
    if isinstance(sensitivity_data, Smoothness):
        return smooth_conditions
    return kink_conditions if isinstance(sensitivity_data, Pieces) else optimality_conditions
