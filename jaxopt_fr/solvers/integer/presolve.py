"""Tighten a program's bounds and coefficients, keeping its integer points.

References:
    Savelsbergh, "Preprocessing and probing techniques for mixed integer programming problems",
    ORSA Journal on Computing 6 (1994).
"""

import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import divide, matmul
from .program import Program, Tolerances

# Each round carries a bound across one more row. Few chains that matter are longer.
_ROUNDS = 8


def presolved(program: Program) -> Program:
    """An equivalent program with a tighter relaxation. Bounds that cross prove it infeasible."""
    program = lax.fori_loop(0, _ROUNDS, lambda _, p: _with_implied_bounds(p), on_grid(program))
    program = _with_small_coefficients(program)
    n, matrix = program.cost.size, program.matrix
    whole = (matrix == 0) | (program.integer[None, :] & (matrix == jnp.round(matrix)))
    grid = jnp.concatenate([program.grid[:n], jnp.all(whole, axis=1).astype(matrix.dtype)])
    return on_grid(program._replace(grid=grid))


def on_grid(program: Program) -> Program:
    """With the bounds of integers rounded inwards, unless they are integers but for rounding."""
    tol = Tolerances.of(program.cost)

    def floor(bound: Array) -> Array:
        near = jnp.round(bound)
        close = jnp.abs(bound - near) <= tol.feasibility + tol.rounding * jnp.abs(bound)
        return jnp.where(program.grid > 0, jnp.where(close, near, jnp.floor(bound)), bound)

    return program._replace(lower=-floor(-program.lower), upper=floor(program.upper))


def _least_terms(matrix: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(matrix == 0, 0, matrix * jnp.where(matrix > 0, lower[None, :], upper[None, :]))


def _with_implied_bounds(program: Program) -> Program:
    """A term is at most its row's side, less the least that the other terms can sum to."""
    _, matrix, lower, upper, _ = program
    n, ones = program.cost.size, jnp.ones_like(program.cost)
    matrix, sides = jnp.concatenate([matrix, -matrix]), jnp.concatenate([upper[n:], -lower[n:]])
    terms = _least_terms(matrix, lower[:n], upper[:n])
    endless, terms = jnp.isinf(terms).astype(ones.dtype), jnp.where(jnp.isinf(terms), 0, terms)
    noise = Tolerances.of(ones).rounding * (matmul(jnp.abs(terms), ones) + jnp.abs(sides))
    limit = divide((sides + noise - matmul(terms, ones))[:, None] + terms, matrix)
    known = matmul(endless, ones)[:, None] == endless
    least = jnp.max(jnp.where(known & (matrix < 0), limit, -jnp.inf), axis=0)
    most = jnp.min(jnp.where(known & (matrix > 0), limit, jnp.inf), axis=0)
    lower = jnp.concatenate([jnp.maximum(lower[:n], least), lower[n:]])
    upper = jnp.concatenate([jnp.minimum(upper[:n], most), upper[n:]])
    return on_grid(program._replace(lower=lower, upper=upper))


def _with_small_coefficients(program: Program) -> Program:
    """No integer needs a coefficient beyond the most by which its inequality can be violated.

    This is what shrinks a "big M" to the size of the variable that it switches off.
    """
    _, matrix, lower, upper, _ = program
    n, ones = program.cost.size, jnp.ones_like(program.cost)
    terms = -_least_terms(-matrix, lower[:n], upper[:n])
    excess = matmul(terms, ones) - upper[n:]
    # An excess that is a small difference of large terms is too inexact to become a coefficient.
    sound = excess > Tolerances.of(ones).integrality * matmul(jnp.abs(terms), ones)
    sound = sound & jnp.isinf(lower[n:])
    large = sound[:, None] & program.integer[None, :] & (jnp.abs(matrix) > excess[:, None])
    smaller = jnp.where(large, jnp.sign(matrix) * excess[:, None], matrix)
    sides = upper[n:] - matmul(jnp.where(large, terms - divide(terms, matrix) * smaller, 0), ones)
    return program._replace(matrix=smaller, upper=jnp.concatenate([upper[:n], sides]))
