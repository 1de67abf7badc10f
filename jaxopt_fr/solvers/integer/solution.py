"""The solve of an integer program: search, solve again with the integers fixed, differentiate."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.implicit.rule import Conditions, attach
from ...core.loop import Limits, run
from ...core.result import Multipliers, Result
from ...core.status import Status, first_that_holds, is_one_of
from ...linalg.basics import all_finite, dot, largest, matmul, select
from ...tracing.batching import execute
from ...tracing.compiling import compiled
from .branch_and_bound import BranchAndBound, IntegerProblem
from .presolve import presolved
from .program import Program, Tolerances, scaled

# Model files write this, or more, for a bound that is absent.
_INFINITE = 1e20


class _Solution(NamedTuple):
    """`reduced` holds the reduced costs of x and the rows' duals, positive at a lower bound."""

    x: Array
    reduced: Array
    fun: Array


class _Basis(NamedTuple):
    """Which entries of z are basic, or else at which bound. The others stay where they are."""

    basic: Array
    at_lower: Array
    at_upper: Array


@partial(compiled, static_argnames=("fast",))
def solve_integer_program(program: Program, limits: Limits, fast: bool) -> Result:
    """The flat result, whose `multipliers.ineq` are the duals of all rows, the last empty."""
    found = execute(_search, program, limits, fast=fast, in_turn=True, any_size=True)
    reduced, basis, valid = found.aux
    solution = _Solution(found.x, reduced, found.fun)
    x, reduced, fun = attach(_conditions, (program, basis), solution, valid)
    of_x = reduced[: x.size]
    sides = jnp.where(of_x > 0, of_x, 0), jnp.where(of_x < 0, -of_x, 0)
    multipliers = Multipliers(None, 0 - reduced[x.size :], *sides)
    return found.replace(x=x, fun=fun, multipliers=multipliers, aux=None)


class _Outcome(NamedTuple):
    """What one search found, in the units of the program that it was given.

    `allowed` is the gap that the tolerance allows. The rest is about the last relaxation.
    """

    x: Array
    found: Array
    endless: Array
    bound: Array
    allowed: Array
    status: Array
    nodes: Array
    pivots: Array
    basis: _Basis
    reduced: Array
    units: Array


def _search(given: Program, limits: Limits) -> Result:
    given, finite = _sanitised(given)
    n, usual = given.cost.size, BranchAndBound().tolerance(given.cost)
    tol = jnp.asarray(usual if limits.tol is None else limits.tol, given.cost.dtype)
    tol = jnp.maximum(tol, Tolerances.of(tol).rounding)

    whole, rest = _passes(given, tol, limits.max_iter)
    solved = whole.found & ~whole.endless & (rest.status == Status.CONVERGED)
    x = jnp.where(solved & ~given.integer, rest.x, whole.x) + 0.0
    fun, z = dot(given.cost, x), jnp.concatenate([x, matmul(given.matrix, x)])
    misses = jnp.maximum(jnp.maximum(given.lower - z, z - given.upper), 0)
    terms = jnp.concatenate([jnp.abs(x), matmul(jnp.abs(given.matrix), jnp.abs(x))])
    solved = solved & jnp.all(misses <= Tolerances.of(x).feasibility * (terms + rest.units))

    gap = jnp.maximum(fun - whole.bound, 0)
    status = first_that_holds(
        (~finite, Status.NON_FINITE),
        (whole.endless & whole.found, Status.UNBOUNDED),
        (~is_one_of(whole.status, Status.CONVERGED, Status.STALLED), whole.status),
        (solved & (gap <= whole.allowed), Status.CONVERGED),
        otherwise=Status.STALLED,
    )
    reduced = jnp.where(solved, rest.reduced, 0)
    slope = given.cost - matmul(reduced[n:], given.matrix) - reduced[:n]
    return Result(
        x=x,
        fun=jnp.where(finite, fun, jnp.nan),
        status=status,
        nit=whole.nodes,
        nfev=whole.pivots,
        njev=jnp.int32(0),
        optimality=largest(jnp.where(given.integer, 0, slope)),
        violation=largest(misses),
        multipliers=Multipliers(None, None, None, None),
        aux=(reduced, rest.basis, solved),
        gap=jnp.where(solved, gap, jnp.inf),
        discrete=True,
    )


def _passes(given: Program, tol: Array, max_iter: Array) -> tuple[_Outcome, _Outcome]:
    """Up to three searches, which share one compiled program.

    If the first stalls, the second knows that the objective is no worse than it found. That bounds
    variables that only a "big M" did, so the presolve can shrink it. The last finds the continuous
    variables for the best integers from the data as given, and so checks the presolve and the cuts.
    """
    usual = BranchAndBound().tolerance(tol)

    def one_pass(carry: tuple[Array, _Outcome, _Outcome]) -> tuple[Array, _Outcome, _Outcome]:
        stage, whole, _ = carry
        last = stage == 2
        ceiling = jnp.where(stage == 1, dot(given.cost, whole.x) + whole.allowed, jnp.inf)
        program = lax.cond(
            last,
            lambda: _with_integers_fixed(given, whole.x),
            lambda: presolved(_with_ceiling(given, ceiling)),
        )
        found = _branch_and_bound(program, jnp.where(last, usual, tol), max_iter - whole.nodes)
        total = found._replace(nodes=whole.nodes + found.nodes, pivots=whole.pivots + found.pivots)
        whole = select((stage == 0) | (~last & found.found), total, whole)
        unproved = dot(given.cost, whole.x) - whole.bound > whole.allowed
        again = (stage == 0) & (whole.status == Status.STALLED) & whole.found & unproved
        return jnp.where(again | (stage > 0), stage + 1, 2), whole, found

    zero, count, no = jnp.zeros_like(tol), jnp.int32(0), jnp.array(False)
    each = jnp.zeros_like(given.lower)
    basis = _Basis(*[each > 0] * 3)
    blank = _Outcome(given.cost, no, no, zero, zero, count, count, count, basis, each, each)
    return lax.while_loop(lambda carry: carry[0] <= 2, one_pass, (count, blank, blank))[1:]


def _with_ceiling(given: Program, ceiling: Array) -> Program:
    """The last row, which is empty, keeps the objective below a finite ceiling."""
    row = jnp.where(ceiling < jnp.inf, given.cost, 0)
    return given._replace(
        matrix=jnp.concatenate([given.matrix[:-1], row[None, :]]),
        upper=jnp.append(given.upper[:-1], ceiling),
    )


def _sanitised(given: Program) -> tuple[Program, Array]:
    """The program, and whether its data are numbers. If not, crossed bounds end the search."""
    cost, matrix, lower, upper, grid = given
    finite = all_finite(cost, matrix) & ~jnp.any(jnp.isnan(lower) | jnp.isnan(upper))
    possible = finite & jnp.all((lower < jnp.inf) & (upper > -jnp.inf))
    lower = jnp.where(possible, jnp.where(lower <= -_INFINITE, -jnp.inf, lower), 1)
    upper = jnp.where(possible, jnp.where(upper >= _INFINITE, jnp.inf, upper), 0)
    cost, matrix = (jnp.where(finite, data, 0) for data in (cost, matrix))
    return Program(cost, matrix, lower, upper, grid), finite


def _with_integers_fixed(given: Program, x: Array) -> Program:
    """The program of the continuous variables. What holds only integers is pinned at zero."""
    whole = jnp.where(given.integer, x, 0)
    matrix = jnp.where(given.integer[None, :], 0, given.matrix)
    shift = jnp.concatenate([jnp.zeros_like(x), matmul(given.matrix, whole)])
    moot = jnp.concatenate([given.integer, jnp.all(matrix == 0, axis=1)])
    lower, upper = (jnp.where(moot, 0, side - shift) for side in (given.lower, given.upper))
    return Program(jnp.where(given.integer, 0, given.cost), matrix, lower, upper, 0 * given.grid)


def _branch_and_bound(given: Program, tol: Array, max_iter: Array) -> _Outcome:
    program, units = scaled(given)
    problem, n, size = IntegerProblem.of(program, tol), given.cost.size, given.lower.size
    start = jnp.clip(jnp.zeros_like(given.cost), program.lower[:n], program.upper[:n])
    state, _ = run(BranchAndBound(), problem, start, Limits(max_iter=max_iter))
    search, last = state.memory, state.memory.relaxation
    z, reduced, basic = last.z[:size], last.reduced[:size], last.tableau.is_basic[:size]
    at_upper = ~basic & (z == program.upper) & ((program.lower < program.upper) | (reduced < 0))
    return _Outcome(
        state.x * units.z[:n],
        jnp.isfinite(search.best),
        search.endless,
        search.bound * units.value,
        problem.slack(state.x, stuck=True) * units.value,
        state.status,
        state.nit,
        last.pivots,
        _Basis(basic, ~basic & (z == program.lower) & ~at_upper, at_upper),
        jnp.where(basic, 0, reduced * units.value / units.z),
        units.z,
    )


def _conditions(data: tuple[Program, _Basis], solution: _Solution) -> Conditions:
    """The integers stay, the nonbasic variables follow their bounds, and the basic cost nothing."""
    (program, basis), n = data, solution.x.size

    def outputs(unknowns: Array) -> _Solution:
        x, duals = unknowns[:n], jnp.where(basis.basic[n:], 0, unknowns[n:])
        x = jnp.where(program.integer, solution.x, x)
        reduced = jnp.concatenate([program.cost - matmul(duals, program.matrix), duals])
        reduced = jnp.where(basis.basic | (program.grid > 0), 0, reduced)
        return _Solution(x, reduced, dot(program.cost, x))

    def residual(unknowns: Array) -> Array:
        x, duals = unknowns[:n], unknowns[n:]
        z = jnp.concatenate([x, matmul(program.matrix, x)])
        side = jnp.where(basis.at_lower, program.lower, jnp.where(basis.at_upper, program.upper, 0))
        reduced = jnp.concatenate([program.cost - matmul(duals, program.matrix), duals])
        return jnp.where(basis.basic, reduced, z - jnp.where(program.grid > 0, 0, side))

    unknowns = jnp.concatenate([solution.x, solution.reduced[n:]])
    return Conditions(unknowns, residual, outputs, dense=True)
