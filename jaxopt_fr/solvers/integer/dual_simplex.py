"""The dual simplex method, which restarts from any basis after the bounds have changed.

The tableau only suggests multipliers. Every bound, and every claim of infeasibility, is then
computed from the program's own data, so rounding in the tableau can cost time but not truth.

References:
    Koberstein, "The dual simplex method, techniques for a fast and stable implementation", thesis,
    Paderborn (2005), for the first phase and Harris's ratio test.
    Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear programming",
    Mathematical Programming 99 (2004).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.status import Status, first_that_holds
from ...linalg.basics import dot, epsilon, matmul, put, take
from .program import Program, Tolerances, first_largest, pick, when
from .tableau import Tableau

# A solve from scratch takes two or three pivots a row, so this many for each entry of z is a cycle.
_PIVOTS_PER_VARIABLE = 20
# Rebuilding takes a pivot for each basic column. After this many for each, it adds a twentieth.
_LIFETIME = 20
# Either phase, and each once more on a rebuilt tableau, with one to spare.
_ATTEMPTS = 5
# A scaled bound beyond this is as good as absent: rounding in a reduced cost would be magnified
# past the tolerance of the gap.
_FAR = 1e4


class Relaxation(NamedTuple):
    """A solved linear relaxation.

    Attributes:
        z: The last vertex.
        reduced: The reduced cost of each entry of z.
        bound: A proved lower bound on the objective, whatever the status.
        status: `CONVERGED`, `INFEASIBLE`, `STOPPED` at the cutoff, `UNBOUNDED` if the dual is
            infeasible, or `STALLED`.
        pivots: The count so far, over all solves.
    """

    tableau: Tableau
    z: Array
    reduced: Array
    bound: Array
    status: Array
    pivots: Array

    @classmethod
    def blank(cls, program: Program) -> "Relaxation":
        zero, bound = jnp.zeros_like(program.lower), jnp.asarray(-jnp.inf, program.cost.dtype)
        status = jnp.int32(Status.RUNNING)
        return cls(Tableau.of_rows(program), zero, zero, bound, status, jnp.int32(0))


class _Vertex(NamedTuple):
    """`row` is the most violated one, and its variable must move by `miss`."""

    tableau: Tableau
    nonbasic: Array
    basic: Array
    row: Array
    miss: Array
    status: Array
    pivots: Array


def leeway(program: Program) -> Array:
    """How far each entry of z may pass a bound of order one: less, if a large entry weighs it."""
    tol = Tolerances.of(program.cost)
    weights = jnp.pad(jnp.max(jnp.abs(program.matrix), axis=0), (0, len(program.matrix)))
    return jnp.maximum(tol.feasibility / jnp.maximum(weights, 1), tol.rounding)


def relax(
    program: Program, allowed: Array, last: Relaxation, cutoff: Array | float = jnp.inf
) -> Relaxation:
    """Solve from the last basis, or stop once the bound passes `cutoff`. `allowed` is `leeway`."""
    tol, n = Tolerances.of(program.cost), program.cost.size
    lower, upper = program.lower, program.upper

    def attempt(carry: tuple[Relaxation, Array, Array]) -> tuple[Relaxation, Array, Array]:
        last, doubted, count = carry
        worn = doubted | (last.tableau.age > _LIFETIME * min(program.matrix.shape))
        tableau = when(worn, lambda t: t.rebuilt(program), last.tableau)
        # The first phase solves for a ray: its optimal basis is dual feasible if any is.
        first = ~_is_dual_feasible(program, tableau)
        box = (
            jnp.where(first, -jnp.isinf(lower).astype(lower.dtype), lower),
            jnp.where(first, jnp.isinf(upper).astype(lower.dtype), upper),
        )
        found = _descend(tableau, box, allowed, last.z, jnp.where(first | doubted, jnp.inf, cutoff))
        tableau, conflict = found.tableau, found.status == Status.INFEASIBLE
        z = tableau.spread(found.nonbasic, found.basic)
        duals = tableau.spread(tableau.costs, 0 * found.basic)[n:]
        multipliers = jnp.where(
            conflict, jnp.sign(found.miss) * tableau.multipliers_of(found.row), duals
        )
        bound, reduced = _dual_bound(program, jnp.where(conflict, 0, program.cost), multipliers, z)

        terms = 1 + dot(jnp.abs(program.cost), jnp.abs(z[:n]))
        tight = jnp.abs(dot(program.cost, z[:n]) - bound) <= tol.feasibility * terms
        optimal, ray = found.status == Status.CONVERGED, ~_is_dual_feasible(program, tableau)
        status = first_that_holds(
            (first & optimal & ray & doubted, Status.UNBOUNDED),
            (~first & conflict & (bound > 0), Status.INFEASIBLE),
            (~first & optimal & tight, Status.CONVERGED),
            (~first & ~conflict & (bound >= cutoff), Status.STOPPED),
            ((~first & doubted) | (count + 1 >= _ATTEMPTS), Status.STALLED),
        )
        bound = jnp.where(first | conflict | jnp.isnan(bound), -jnp.inf, bound)
        bound = jnp.where(status == Status.INFEASIBLE, jnp.inf, bound)
        relaxation = Relaxation(tableau, z, reduced, bound, status, last.pivots + found.pivots)
        return relaxation, ~first | ray, count + 1

    crossed = jnp.any(lower > upper)
    start = last._replace(
        status=first_that_holds((crossed, Status.INFEASIBLE)),
        bound=jnp.full_like(last.bound, jnp.inf),
    )
    carry = start, last.status == Status.STALLED, jnp.int32(0)
    return lax.while_loop(lambda carry: carry[0].status == Status.RUNNING, attempt, carry)[0]


def _is_dual_feasible(program: Program, tableau: Tableau) -> Array:
    lower, upper = pick(program.lower, tableau.nonbasic), pick(program.upper, tableau.nonbasic)
    endless = jnp.isinf(jnp.where(tableau.costs > 0, lower, upper))
    return ~jnp.any(endless & (jnp.abs(tableau.costs) > Tolerances.of(lower).feasibility))


def _dual_bound(program: Program, cost: Array, multipliers: Array, z: Array) -> tuple[Array, Array]:
    """The least that costᵀx can be within the bounds, by these multipliers; the reduced costs."""
    reduced, terms = program.combination(multipliers)
    cost = jnp.pad(cost, (0, multipliers.size))
    reduced, terms = reduced + cost, terms + jnp.abs(cost)
    side = jnp.where(reduced > 0, program.lower, program.upper)
    slight = jnp.abs(reduced) <= Tolerances.of(z).feasibility * (1 + terms)
    forgiven = slight & (jnp.abs(side - z) > _FAR)
    side = jnp.where(forgiven | (reduced == 0), z, side)
    noise = epsilon(z) * dot(terms, jnp.abs(side))
    return dot(reduced, side) - noise, jnp.where(forgiven, 0, reduced)


def _descend(
    tableau: Tableau, box: tuple[Array, Array], allowed: Array, near: Array, cutoff: Array
) -> _Vertex:
    """Pivot until the basic variables are in the box. `near` places those that cost nothing."""
    tol, (lower, upper) = Tolerances.of(near), box
    floor, ceiling = lower - allowed * (1 + jnp.abs(lower)), upper + allowed * (1 + jnp.abs(upper))
    budget, columns = _PIVOTS_PER_VARIABLE * near.size, jnp.arange(tableau.costs.size)

    def priced(tableau: Tableau, nonbasic: Array, basic: Array, pivots: Array) -> _Vertex:
        below, above = basic < pick(floor, tableau.basic), basic > pick(ceiling, tableau.basic)
        misses = jnp.where(below, pick(lower, tableau.basic), pick(upper, tableau.basic)) - basic
        misses = jnp.where(below | above, misses, 0)
        row = first_largest(jnp.where(below | above, misses**2 / (1 + tableau.norms), -1))
        status = first_that_holds(
            (take(misses, row) == 0, Status.CONVERGED),
            (dot(tableau.costs, nonbasic) > cutoff, Status.STOPPED),
            (pivots >= budget, Status.STALLED),
        )
        return _Vertex(tableau, nonbasic, basic, row, take(misses, row), status, pivots)

    def advance(vertex: _Vertex) -> _Vertex:
        tableau, nonbasic, basic, row, miss, _, pivots = vertex
        rates = jnp.sign(miss) * take(tableau.entries, row)
        sizes, prices = helpful(tableau, box, nonbasic, rates)
        reach = jnp.min(jnp.where(sizes > 0, (prices + tol.harris) / sizes, jnp.inf))
        # Ties are broken by a weight that changes with each pivot, so that no cycle repeats.
        shuffle = 1 + ((columns + 1) * (2 * pivots + 12345) % 64).astype(sizes.dtype) / 64
        column = first_largest(jnp.where(prices <= reach * sizes, sizes * shuffle, 0))

        def pivot(vertex: _Vertex) -> _Vertex:
            tableau = vertex.tableau
            leaving = take(tableau.basic, row)
            cross = tableau.cross(row, column)
            step = miss / take(cross[0], column)
            moved = basic + step * cross[1]
            # A cost that is wrong within the tolerance is zero, or the dual would step backwards.
            cost = jnp.where(take(tableau.costs, column) * step > 0, take(tableau.costs, column), 0)
            tableau = tableau._replace(costs=put(tableau.costs, column, cost))
            landing = jnp.where(miss > 0, take(lower, leaving), take(upper, leaving))
            return priced(
                tableau.exchanged(row, column, cross),
                put(nonbasic, column, landing),
                put(moved, row, take(nonbasic, column) + step),
                pivots + 1,
            )

        return when(
            take(sizes, column) > 0, pivot, vertex._replace(status=jnp.int32(Status.INFEASIBLE))
        )

    low, high, last = (pick(vector, tableau.nonbasic) for vector in (lower, upper, near))
    nearest = jnp.where(jnp.abs(last - low) <= jnp.abs(last - high), low, high)
    cheapest = jnp.where(tableau.costs > 0, low, high)
    slight = jnp.where(jnp.abs(cheapest - nearest) <= _FAR, tol.harris, tol.feasibility)
    nonbasic = jnp.where(jnp.abs(tableau.costs) > slight, cheapest, nearest)
    nonbasic = jnp.where(jnp.isfinite(nonbasic), nonbasic, 0)
    start = priced(tableau, nonbasic, matmul(tableau.entries, nonbasic), jnp.int32(0))
    return lax.while_loop(lambda vertex: vertex.status == Status.RUNNING, advance, start)


def helpful(
    tableau: Tableau, box: tuple[Array, Array], nonbasic: Array, rates: Array
) -> tuple[Array, Array]:
    """How fast each nonbasic variable can raise a row with these rates, or zero, and its price."""
    lower, upper = (pick(side, tableau.nonbasic) for side in box)
    movable = jnp.where(rates > 0, nonbasic < upper, nonbasic > lower)
    sizes = jnp.where(movable & (jnp.abs(rates) > Tolerances.of(rates).pivot), jnp.abs(rates), 0)
    return sizes, jnp.maximum(jnp.where(rates > 0, tableau.costs, -tableau.costs), 0)
