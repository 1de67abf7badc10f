"""A mixed-integer linear program, its scaling, and the tolerances of the scaled form."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import divide, dot, epsilon, matmul, take

_Carry = TypeVar("_Carry")

# Alternating means converge fast, and the result is rounded to a power of two anyway.
_SCALING_SWEEPS = 6


class Program(NamedTuple):
    """Minimise costᵀx, with z = (x, matrix·x) between `lower` and `upper`.

    An entry of z must be a multiple of its `grid`, which is zero if it is continuous. For x it is
    otherwise one.
    """

    cost: Array
    matrix: Array
    lower: Array
    upper: Array
    grid: Array

    @property
    def integer(self) -> Array:
        return self.grid[: self.cost.size] > 0

    def combination(self, multipliers: Array) -> tuple[Array, Array]:
        """Coefficients a with aᵀz = 0 for every x, and the size of the terms that each sums."""

        def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            terms = take(multipliers, i) * take(self.matrix, i)
            return sums[0] - terms, sums[1] + jnp.abs(terms)

        zero = jnp.zeros_like(self.cost)
        total, sizes = for_each(multipliers != 0, add, (zero, zero))
        return jnp.concatenate([total, multipliers]), jnp.concatenate([sizes, jnp.abs(multipliers)])

    def admits(self, x: Array) -> Array:
        """Whether x meets each row: as the simplex does, or to rounding if it holds integers."""
        n, tol = x.size, Tolerances.of(x)
        rows, magnitudes = matmul(self.matrix, x), jnp.abs(self.matrix)
        continuous = matmul(magnitudes, jnp.where(self.integer, 0, 1 + jnp.abs(x)))
        allowed = tol.feasibility * continuous + tol.rounding * matmul(magnitudes, jnp.abs(x))
        allowed = jnp.where(self.grid[n:] > 0, jnp.minimum(allowed, self.grid[n:] / 2), allowed)
        return jnp.all((rows >= self.lower[n:] - allowed) & (rows <= self.upper[n:] + allowed))


class Tolerances(NamedTuple):
    """For a scaled program. Each is the float64 figure, or a few roundings in float32.

    Attributes:
        feasibility: How far a basic variable, or a reduced cost, may be on the wrong side.
        pivot: The least entry of the tableau that is taken for more than rounding.
        harris: What the ratio test may overstep, to find a larger pivot.
        rounding: The share of its terms below which a sum has cancelled.
        integrality: The least fraction that is worth branching on.
    """

    feasibility: float
    pivot: float
    harris: float
    rounding: float
    integrality: float

    @classmethod
    def of(cls, like: Array) -> "Tolerances":
        eps = epsilon(like)
        pairs = (1e-9, 64), (1e-10, 64), (1e-12, 4), (1e-13, 8), (1e-6, 1024)
        return cls(*(max(double, roundings * eps) for double, roundings in pairs))


class Units(NamedTuple):
    """What each entry of z, and the objective, were divided by."""

    z: Array
    value: Array


def scaled(program: Program) -> tuple[Program, Units]:
    """Bring the geometric mean of each row, each continuous column and the costs near one.

    The factors are powers of two, so nothing is rounded. A side that keeps a row from zero counts
    as a column of its own, since it tells how large the variables must be.
    """
    cost, matrix, lower, upper, grid = program
    n = cost.size
    forced = jnp.maximum(jnp.maximum(lower[n:], -upper[n:]), 0)
    wide = jnp.concatenate([matrix, forced[:, None]], axis=1)
    present, logs = (wide != 0).astype(cost.dtype), _log_size(wide)
    scalable, ones = jnp.append(~program.integer, False), jnp.ones(n + 1, cost.dtype)
    every_row = jnp.ones_like(forced)

    def row_means(columns: Array, counted: Array) -> Array:
        total = matmul(logs, counted) + matmul(present, counted * columns)
        return divide(total, matmul(present, counted))

    def sweep(_: Array, columns: Array) -> Array:
        total = matmul(row_means(columns, ones), present) - matmul(every_row, logs)
        return jnp.where(scalable, divide(total, matmul(every_row, present)), 0)

    columns = jnp.round(lax.fori_loop(0, _SCALING_SWEEPS, sweep, 0 * ones))
    rows = row_means(columns, (jnp.arange(n + 1) < n).astype(cost.dtype))
    z = _power_of_two(jnp.concatenate([columns[:n], rows]))
    cost = cost * z[:n]
    priced = (cost != 0).astype(cost.dtype)
    value = _power_of_two(divide(dot(priced, _log_size(cost)), jnp.sum(priced)))
    matrix = matrix * z[None, :n] / z[n:, None]
    return Program(cost / value, matrix, lower / z, upper / z, grid / z), Units(z, value)


def _log_size(values: Array) -> Array:
    return jnp.log2(jnp.where(values == 0, 1, jnp.abs(values)))


def _power_of_two(exponent: Array) -> Array:
    """The nearest one. `exp2` goes through a logarithm, and is not exact."""
    return jnp.power(jnp.asarray(2, exponent.dtype), jnp.round(exponent))


def for_each(wanted: Array, body: Callable[[Array, _Carry], _Carry], carry: _Carry) -> _Carry:
    """`body(i, carry)` for each wanted i. Tableaus are mostly zeros, which then cost nothing."""
    stops = jnp.append(wanted, True)

    def following(i: Array) -> Array:
        return lax.while_loop(lambda i: ~take(stops, i), lambda i: i + 1, i)

    return lax.while_loop(
        lambda at: at[0] < wanted.size,
        lambda at: (following(at[0] + 1), body(*at)),
        (following(jnp.int32(0)), carry),
    )[1]


def when(condition: Array, change: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    """`change(carry)` if the condition holds. Unlike `lax.cond`, a loop updates arrays in place."""
    return lax.fori_loop(jnp.int32(0), condition.astype(jnp.int32), lambda _, c: change(c), carry)


def copied(read: Callable[[Array], _Carry], index: Array) -> _Carry:
    """`read(index)`, finished before anything that depends on it.

    XLA would fuse a slice into its later uses, and then copy the whole array to update it.
    """
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(read, index)
    )
    once = (index >= 0).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), once, lambda k, _: read(index + k), blank)


def pick(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def first_largest(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)
