"""Rounds of cuts at the root: which rows to combine, and which cuts to keep."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.status import Status
from ...linalg.basics import divide, dot, matmul, put, take
from .dual_simplex import Relaxation
from .program import Program, Tolerances, first_largest, for_each, pick, when
from .rounding import Cut, rounded

# Every cut is a row of each later pivot, and at most one for each variable can be active.
_MOST_CUTS = 200
# The rounds end early after `_PATIENCE` in a row that each add under `_SLOW` of the gain so far.
_ROUNDS, _PATIENCE, _SLOW = 30, 3, 0.01
# Marchand and Wolsey combine up to six rows.
_COMBINED_ROWS = 6
# A shallower cut does not pay for its row, and two whose normals agree so closely act as one.
_LEAST_DEPTH, _PARALLEL = 1e-4, 0.95
# A cut may hold this many variables and this share of the others. Denser ones fill the tableau.
_SUPPORT, _SUPPORT_SHARE = 50, 0.1


def with_room_for_cuts(program: Program) -> Program:
    """With empty rows at the end. Float32 gets none, since it cannot round an equation safely."""
    count = min(2 * program.cost.size, _MOST_CUTS) if program.cost.dtype == jnp.float64 else 0
    return Program(
        program.cost,
        jnp.pad(program.matrix, ((0, count), (0, 0))),
        jnp.pad(program.lower, (0, count), constant_values=-jnp.inf),
        jnp.pad(program.upper, (0, count), constant_values=jnp.inf),
        jnp.pad(program.grid, (0, count)),
    )


class Rounds(NamedTuple):
    """The root's first bound and its last, the rounds so far, and how many in a row were slow."""

    first: Array
    last: Array
    number: Array
    idle: Array
    over: Array


def next_round(
    program: Program, relaxation: Relaxation, rounds: Rounds, rows: int
) -> tuple[Program, Rounds]:
    """Renew the cuts, which follow the first `rows` rows. At the end, drop those that are slack."""
    bound, solved = relaxation.bound, relaxation.status == Status.CONVERGED
    first = jnp.where(rounds.number == 0, bound, rounds.first)
    least = _SLOW * (bound - first) + Tolerances.of(bound).integrality
    idle = jnp.where(bound - rounds.last > least, 0, rounds.idle + 1)
    over = (
        ~solved | (idle >= _PATIENCE) | (rounds.number >= _ROUNDS) | (rows == len(program.matrix))
    )
    # Cuts that never moved the bound only make the pivots dearer.
    useless = ~solved | (idle >= rounds.number)
    is_cut = jnp.arange(program.lower.size) >= program.cost.size + rows
    program = _without(program, over & is_cut & (relaxation.tableau.is_basic | useless))
    if rows < len(program.matrix):
        program = when(~over, lambda p: _with_new_cuts(p, relaxation, rows), program)
    return program, Rounds(first, bound, rounds.number + 1, idle, over)


def _without(program: Program, dropped: Array) -> Program:
    matrix = jnp.where(dropped[program.cost.size :, None], 0, program.matrix)
    return program._replace(matrix=matrix, lower=jnp.where(dropped, -jnp.inf, program.lower))


def _with_new_cuts(program: Program, relaxation: Relaxation, rows: int) -> Program:
    """Round each fractional row of the tableau, and sums that start from each tight row."""
    (n, m), tol = program.matrix.shape[::-1], Tolerances.of(program.cost)
    tableau, z, matrix = relaxation.tableau, relaxation.z, program.matrix
    room = jnp.maximum(jnp.minimum(z - program.lower, program.upper - z), 0)
    own, index = jnp.arange(m) < rows, jnp.arange(m)
    linked, links = _variable_bounds(program, room, own)
    bounded = matmul(jnp.abs(links), jnp.abs(matrix)) > 0
    loose = jnp.where(program.integer | bounded | (room[:n] <= tol.integrality), 0, room[:n])
    tight = own & (room[n:] <= tol.integrality)

    def grow(carry: tuple[Cut, Array, Array]) -> tuple[Cut, Array, Array]:
        cuts, multipliers, left = carry
        equation, terms = (part[:n] for part in program.combination(multipliers))
        equation = jnp.where(jnp.abs(equation) <= tol.feasibility * terms, 0, equation)
        cut = rounded(program, z, multipliers + links * pick(equation, linked))
        cuts = _offered(cuts, cut)
        # A continuous variable far from its bounds weakens the cut, so another row cancels it.
        gaps = jnp.where(equation != 0, loose, 0)
        variable = first_largest(gaps)
        column = jnp.where(tight & (multipliers == 0), take(matrix, variable, axis=1), 0)
        row = first_largest(jnp.abs(column))
        share = divide(take(equation, variable), take(column, row))
        going = (take(gaps, variable) > 0) & (share != 0)
        return cuts, jnp.where(index == row, share, multipliers), jnp.where(going, left - 1, 0)

    def start_from(k: Array, cuts: Cut) -> Cut:
        plain = (index == k - m).astype(z.dtype)
        multipliers = jnp.where(k < m, tableau.multipliers_of(jnp.minimum(k, m - 1)), plain)
        start = cuts, multipliers, jnp.where(k < m, jnp.int32(1), _COMBINED_ROWS)
        return lax.while_loop(lambda carry: carry[2] > 0, grow, start)[0]

    fractional = jnp.abs(z[:n] - jnp.round(z[:n])) * program.grid[:n] > tol.integrality
    starts = jnp.concatenate(
        [pick(jnp.pad(fractional, (0, m)), tableau.basic), tight & (links == 0)]
    )
    # The cuts that hold the vertex stay, and the others give up their rows.
    spare = tableau.is_basic[n + rows :]
    cuts = Cut(
        jnp.where(spare[:, None], 0, matrix[rows:]),
        jnp.where(spare, -jnp.inf, program.lower[n + rows :]),
        jnp.where(spare, 0, jnp.inf).astype(z.dtype),
    )
    cuts = for_each(starts & jnp.any(fractional), start_from, cuts)
    return program._replace(
        matrix=jnp.concatenate([matrix[:rows], cuts.normal]),
        lower=jnp.concatenate([program.lower[: n + rows], cuts.side]),
    )


def _variable_bounds(program: Program, room: Array, own: Array) -> tuple[Array, Array]:
    """For rows such as x ≤ u·y that are nearer than x's own bounds: which x, and 1 over its entry.

    Measuring x from such a row brings the integer y into the cut.
    """
    n, matrix = program.cost.size, program.matrix
    present = (matrix != 0).astype(matrix.dtype)
    pair = (matmul(present, program.grid[:n]) == 1) & (matmul(present, 1 - program.grid[:n]) == 1)
    entries = jnp.where((own & pair)[:, None] & ~program.integer[None, :], matrix, 0)
    gaps = divide(room[n:, None], jnp.abs(entries), jnp.inf)
    linked = lax.argmax(jnp.abs(entries), 1, jnp.int32)
    nearer = jnp.min(gaps, axis=0) < room[:n] - Tolerances.of(room).feasibility
    chosen = jnp.where(nearer, lax.argmin(gaps, 0, jnp.int32), -1)
    links = divide(1.0, matmul(entries, jnp.ones_like(program.cost)))
    return linked, jnp.where(pick(chosen, linked) == jnp.arange(linked.size), links, 0)


def _offered(cuts: Cut, cut: Cut) -> Cut:
    """The cut replaces a new one that is parallel, or else the shallowest, if it is deeper."""

    def placed(cuts: Cut) -> Cut:
        cosines = jnp.where(jnp.isinf(cuts.depth), 0, matmul(cuts.normal, cut.normal))
        twin = first_largest(cosines)
        slot = jnp.where(take(cosines, twin) > _PARALLEL, twin, first_largest(-cuts.depth))
        deeper = cut.depth > take(cuts.depth, slot)
        return when(deeper, lambda c: Cut(*map(put, c, [slot] * 3, cut)), cuts)

    support = dot(jnp.sign(cut.normal), jnp.sign(cut.normal))
    sparse = support <= _SUPPORT + _SUPPORT_SHARE * cut.normal.size
    return when(sparse & (cut.depth > _LEAST_DEPTH), placed, cuts)
