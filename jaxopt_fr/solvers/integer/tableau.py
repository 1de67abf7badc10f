"""The simplex tableau, and the exchange of a basic variable for a nonbasic one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import dot, matmul, put, take
from .program import Program, Tolerances, copied, first_largest, for_each, pick, when


class Tableau(NamedTuple):
    """z[basic] = entries·z[nonbasic], and the objective is costsᵀz[nonbasic].

    Attributes:
        norms: The squared length of each row, for the choice of the steepest edge.
        place: Where each entry of z is, among the nonbasic variables and then the basic ones.
        age: The exchanges since it was built, each of which added rounding.
    """

    entries: Array
    costs: Array
    norms: Array
    basic: Array
    nonbasic: Array
    place: Array
    age: Array

    @classmethod
    def of_rows(cls, program: Program) -> "Tableau":
        """The tableau in which x is nonbasic."""
        n, index = program.cost.size, jnp.arange(program.lower.size, dtype=jnp.int32)
        norms = matmul(program.matrix**2, jnp.ones_like(program.cost))
        return cls(program.matrix, program.cost, norms, index[n:], index[:n], index, jnp.int32(0))

    @property
    def is_basic(self) -> Array:
        return self.place >= self.costs.size

    def spread(self, of_nonbasic: Array, of_basic: Array) -> Array:
        """The two vectors as one, in the order of z."""
        return pick(jnp.concatenate([of_nonbasic, of_basic]), self.place)

    def multipliers_of(self, row: Array) -> Array:
        """The combination of the program's rows that gives this row of the tableau."""
        own = (jnp.arange(self.basic.size) == row).astype(self.costs.dtype)
        return self.spread(-take(self.entries, row), own)[self.costs.size :]

    def cross(self, row: Array, column: Array) -> tuple[Array, Array]:
        """The entries of a row and of a column."""
        return copied(
            lambda i: (take(self.entries, i), take(self.entries, column + i - row, axis=1)), row
        )

    def exchanged(self, row: Array, column: Array, cross: tuple[Array, Array]) -> "Tableau":
        n, rounding = self.costs.size, Tolerances.of(self.costs).rounding
        here, old = jnp.arange(n) == column, cross[0]
        solved = jnp.where(here, 1, -old) / take(old, column)
        is_row = jnp.arange(self.basic.size) == row
        shares = jnp.where(is_row, 1, cross[1])

        def substituted(line: Array, share: Array, dropped: Array) -> Array:
            kept = jnp.where(dropped, 0, line)
            total = kept + share * solved
            return jnp.where(jnp.abs(total) <= rounding * jnp.abs(kept), 0, total)

        def update(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            line = substituted(take(carry[0], i), take(shares, i), here | (i == row))
            entries = put(carry[0], i, line)
            return entries, put(carry[1], i, dot(take(entries, i), take(entries, i)))

        entries, norms = for_each(shares != 0, update, (self.entries, self.norms))
        leaving, entering = take(self.basic, row), take(self.nonbasic, column)
        return Tableau(
            entries,
            substituted(self.costs, take(self.costs, column), here),
            norms,
            put(self.basic, row, entering),
            put(self.nonbasic, column, leaving),
            put(put(self.place, leaving, column), entering, n + row),
            self.age + 1,
        )

    def rebuilt(self, program: Program) -> "Tableau":
        """The same basis from the program's data. A column that has become dependent stays out."""
        n, wanted = self.costs.size, self.is_basic

        def bring_in(column: Array, tableau: Tableau) -> Tableau:
            sizes = jnp.abs(take(tableau.entries, column, axis=1))
            sizes = jnp.where(pick(wanted, tableau.basic), 0, sizes)
            row = first_largest(sizes)
            regular = take(sizes, row) > Tolerances.of(sizes).pivot
            return when(regular, lambda t: t.exchanged(row, column, t.cross(row, column)), tableau)

        return for_each(wanted[:n], bring_in, Tableau.of_rows(program))._replace(age=jnp.int32(0))
