"""Which variable to branch on.

References:
    Achterberg, Koch and Martin, "Branching rules revisited", Operations Research Letters 33 (2005).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.basics import divide, put, take
from .dual_simplex import Relaxation, helpful
from .program import Program, Tolerances, first_largest, for_each, pick

# A child's estimated rise counts as at least this, so that a zero does not hide its sibling's. An
# infeasible child counts as its inverse.
_LEAST_RISE = 1e-6


class Pseudocosts(NamedTuple):
    """How much the bound rose for each unit that a variable was moved down, and then up."""

    sums: Array
    counts: Array

    def learnt(self, branch: Array, rise: Array, known: Array) -> "Pseudocosts":
        """`branch` is the variable's index, plus the number of variables if it was moved up."""
        return Pseudocosts(
            put(self.sums, branch, take(self.sums, branch) + jnp.where(known, rise, 0)),
            put(self.counts, branch, take(self.counts, branch) + known),
        )

    @property
    def means(self) -> Array:
        """Down, then up. A variable that was never moved is taken to be like the others."""
        own = divide(self.sums, self.counts)
        usual = divide(jnp.sum(own), jnp.sum(jnp.sign(self.counts)))
        return jnp.where(self.counts > 0, own, usual).reshape(2, -1)


class Split(NamedTuple):
    """The children are x[variable] ≤ `below` and x[variable] ≥ `below` + 1."""

    variable: Array
    below: Array
    up_first: Array
    possible: Array


def choose_split(
    program: Program, relaxation: Relaxation, pseudocosts: Pseudocosts, needed: Array
) -> Split:
    """The variable with the largest product of its children's estimated rises.

    If none is fractional and the node is still open, rounding has spoilt its point or its proof.
    If a split is `needed`, any integer that is not yet fixed will then do.
    """
    n, tableau = program.cost.size, relaxation.tableau
    lower, upper = program.lower[:n], program.upper[:n]
    x = jnp.clip(jnp.nan_to_num(relaxation.z[:n]), lower, upper)
    unfixed, off = program.integer & (lower < upper), jnp.abs(x - jnp.round(x))
    fractional = unfixed & (off > Tolerances.of(x).integrality)
    nonbasic = pick(relaxation.z, tableau.nonbasic)

    def first_pivot(j: Array, prices: Array) -> Array:
        """The next dual pivot costs this for each unit, down and up: Driebeek's penalties."""
        rates, least = take(tableau.entries, jnp.maximum(take(tableau.place, j) - n, 0)), []
        for sign in (-1, 1):
            sizes, costs = helpful(tableau, (program.lower, program.upper), nonbasic, sign * rates)
            least.append(jnp.min(divide(costs, sizes, jnp.inf)))
        return put(prices, j, jnp.stack(least))

    prices = for_each(fractional, first_pivot, jnp.zeros((n, 2), x.dtype)).T
    moves = jnp.stack([x - jnp.floor(x), jnp.ceil(x) - x])
    rises = jnp.clip(jnp.maximum(prices, pseudocosts.means) * moves, _LEAST_RISE, 1 / _LEAST_RISE)
    scores = jnp.where(jnp.any(fractional), jnp.where(fractional, rises[0] * rises[1], -1), off)
    variable = first_largest(jnp.where(unfixed, scores, -1))
    below = jnp.minimum(jnp.floor(take(x, variable)), take(upper, variable) - 1)
    # Beyond the precision's last integer there is no next one to branch to.
    possible = take(unfixed, variable) & (below + 1 > below) & (below < take(upper, variable))
    possible = possible & (needed | jnp.any(fractional))
    return Split(variable, below, take(rises[1] <= rises[0], variable), possible)
