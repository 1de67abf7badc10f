"""Branch and bound: each step solves one node's relaxation, and closes or splits the node."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence.lengths import default_tolerance
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import Status, first_that_holds
from ...linalg.basics import divide, dot, select, take
from .branching import Pseudocosts, choose_split
from .cuts import Rounds, next_round, with_room_for_cuts
from .dual_simplex import Relaxation, leeway, relax
from .pool import Node, Pool
from .program import Program, Tolerances, first_largest, for_each, when

# The newest node shares most of its basis with the last, so it is the cheapest to solve. It goes
# before the lowest while its bound is in this share of the gap, for this many dead ends.
_PLUNGE_SHARE, _PLUNGE_ENDS = 0.5, 4
# Unbounded integers allow an endless dive, so one is left after this many nodes for each variable.
_PLUNGE_NODES = 4
# Where the objective cancels to zero, the gap is measured against this share of its terms.
_CANCELLED = 0.01
# A stall is allowed this many default tolerances, as in `minimize`: each row has its own.
_STALL_FACTOR = 100
# A bound this near a multiple of the objective's step, in steps, may be that multiple.
_STEP_MARGIN = 1e-3


@dataclasses.dataclass(frozen=True)
class IntegerProblem(Problem):
    """A scaled program with room for cuts, and what the search derives from them once.

    Attributes:
        rows: How many rows are its own.
        tol: The relative gap at which a node is closed.
        allowed: The `leeway` of the simplex.
        step: What the objective is a multiple of at integer points, or zero.
        safe_way: For each variable, −1 or 1 if no row objects to rounding it that way, or zero.
    """

    program: Program = None  # type: ignore[assignment]
    rows: int = 0
    tol: Array = None  # type: ignore[assignment]
    allowed: Array = None  # type: ignore[assignment]
    step: Array = None  # type: ignore[assignment]
    safe_way: Array = None  # type: ignore[assignment]

    @classmethod
    def of(cls, program: Program, tol: Array) -> "IntegerProblem":
        (rows, n), matrix = program.matrix.shape, program.matrix
        program = with_room_for_cuts(program)
        floored, capped = (
            jnp.isfinite(s[n : n + rows, None]) for s in (program.lower, program.upper)
        )
        no_rise = jnp.any(((matrix > 0) & capped) | ((matrix < 0) & floored), axis=0)
        no_fall = jnp.any(((matrix < 0) & capped) | ((matrix > 0) & floored), axis=0)
        way = no_fall.astype(matrix.dtype) - no_rise.astype(matrix.dtype)
        step = _objective_step(program)
        return cls(
            program=program, rows=rows, tol=tol, allowed=leeway(program), step=step, safe_way=way
        )

    def slack(self, x: Array, stuck: bool = False) -> Array:
        """The gap that `tol` allows at x, or that rounding explains where the search is stuck."""
        terms = 1 + dot(jnp.abs(self.program.cost), jnp.abs(x))
        tol = self.tol + stuck * _STALL_FACTOR * BranchAndBound().tolerance(x)
        return tol * jnp.maximum(jnp.abs(dot(self.program.cost, x)), _CANCELLED * terms)

    def raised(self, bound: Array) -> Array:
        """The least value that an integer point can take at or above the bound."""
        steps = jnp.ceil(divide(bound, self.step) - _STEP_MARGIN)
        return jnp.where(self.step > 0, jnp.maximum(bound, steps * self.step), bound)


def _objective_step(program: Program) -> Array:
    """The costs' greatest common divisor, by Euclid's method, which is exact in floating point."""
    sizes = jnp.abs(program.cost)

    def include(j: Array, divisor: Array) -> Array:
        pair = take(sizes, j), divisor
        return lax.while_loop(lambda p: p[1] > 0, lambda p: (p[1], lax.rem(*p)), pair)[0]

    step = for_each(sizes > 0, include, jnp.zeros((), sizes.dtype))
    coarse = _STEP_MARGIN * step > Tolerances.of(sizes).rounding * jnp.max(sizes)
    return jnp.where(coarse & jnp.all(program.integer | (sizes == 0)), step, 0)


class Search(NamedTuple):
    """The state of the search. `State.x` is the best integer point, if there is one.

    Attributes:
        program: The problem's, with its cuts.
        endless: Whether the relaxation is unbounded. With rational data, one integer point makes
            the program so too, and the costs are set to zero to look for one.
        best: The objective of the best point, or infinity.
        lowest: The least bound of an open node, when that was last looked for.
        closed: The least bound of a node that is no longer in the pool, and was not split.
        plunge: The nodes, and the dead ends, since the lowest node was last taken.
    """

    program: Program
    rounds: Rounds
    endless: Array
    pool: Pool
    relaxation: Relaxation
    pseudocosts: Pseudocosts
    best: Array
    lowest: Array
    closed: Array
    plunge: tuple[Array, Array]

    @property
    def bound(self) -> Array:
        """No integer point has a lower objective."""
        return jnp.minimum(jnp.minimum(jnp.min(self.pool.nodes.bound), self.closed), self.best)


class BranchAndBound(Solver):
    """An iteration is a node after the root, whose rounds of cuts take a step each.

    It ends `STALLED` if it had to give up a node whose bound is too low, because the simplex failed
    there or the pool was full.
    """

    @property
    def exact_error(self) -> bool:
        return True

    def tolerance(self, x: Array) -> float:
        return default_tolerance(x) ** 1.125

    def init(self, problem: Problem, x: Array) -> State:
        assert isinstance(problem, IntegerProblem)
        program, n, zero = problem.program, x.size, jnp.zeros((), x.dtype)
        none, endless, unseen = jnp.int32(0), zero + jnp.inf, jnp.zeros(2 * n, x.dtype)
        root = Node(program.lower[:n], program.upper[:n], -endless, zero, none, zero - 1)
        no = jnp.array(False)
        search = Search(
            program, Rounds(zero, -endless, none, none, no), no, Pool.of(root),
            Relaxation.blank(program), Pseudocosts(unseen, unseen), endless, -endless, endless,
            (none, none),
        )  # fmt: skip
        return State.at(x, search)

    def step(self, problem: Problem, state: State) -> State:
        assert isinstance(problem, IntegerProblem)
        n, whole = state.x.size, state.memory.program
        search, node = _next_node(state.memory, state.memory.best - problem.slack(state.x))
        program = whole._replace(
            lower=jnp.concatenate([node.lower, whole.lower[n:]]),
            upper=jnp.concatenate([node.upper, whole.upper[n:]]),
        )
        margin = jnp.maximum(problem.slack(state.x), (1 - 2 * _STEP_MARGIN) * problem.step)
        found = relax(program, problem.allowed, search.relaxation, search.best - margin)
        bound = problem.raised(jnp.maximum(found.bound, node.bound))
        known = jnp.isfinite(found.bound + node.value) & (
            node.distance > Tolerances.of(bound).integrality
        )
        rise = divide(jnp.maximum(found.bound - node.value, 0), node.distance)
        x, best = _rounded_if_better(problem, program, found, state.x, search.best)
        search = search._replace(
            relaxation=found,
            pseudocosts=search.pseudocosts.learnt(node.branch, rise, known),
            best=best,
        )

        target = best - problem.slack(x)
        pool, count, at_root = search.pool, search.pool.height, ~search.rounds.over
        splits, again = (bound < target) & ~at_root, (bound < target) & at_root
        needed = bound < best - problem.slack(x, stuck=True)
        pool = when(splits, lambda p: _split(problem, program, search, (bound, needed), p), pool)
        pool = when(again, lambda p: p.pushed(node._replace(bound=bound)), pool)
        # Left out of the branch, the pool is not copied.
        search = search._replace(pool=None)  # type: ignore[arg-type]
        search = when(again, lambda s: _with_root_revised(problem, s), search)
        ended = pool.height == count
        lowest = jnp.where(state.nit == 0, bound, search.lowest)
        closed = jnp.where(ended, jnp.minimum(search.closed, bound), search.closed)
        pool, closed = pool.trimmed(target, closed)
        search = search._replace(
            pool=pool,
            lowest=lowest,
            closed=closed,
            plunge=(search.plunge[0] + 1, search.plunge[1] + ended),
        )
        over = search.pool.height == 0
        status = first_that_holds(
            (over & (search.closed < target), Status.STALLED),
            (over & jnp.isinf(best), Status.INFEASIBLE),
            (over, Status.CONVERGED),
        )
        # Until there is an integer point, the search reports the root's.
        x = jnp.where(jnp.isinf(best) & state.fresh, _rounded(problem, program, found), x)
        state = state.moved(x, dot(problem.program.cost, x), state.grad)
        state = state.counted(iterated=node.distance >= 0)
        return state.replace(status=status, memory=search)


def _with_root_revised(problem: IntegerProblem, search: Search) -> Search:
    found = search.relaxation
    program, rounds = next_round(search.program, found, search.rounds, problem.rows)
    endless = (found.status == Status.UNBOUNDED) & (search.rounds.number == 0)
    return search._replace(
        program=program._replace(cost=jnp.where(endless, 0, program.cost)),
        rounds=rounds,
        endless=search.endless | endless,
        best=jnp.where(endless & jnp.isfinite(search.best), 0, search.best),
        # A relaxation that stalled is rebuilt from the program before it is solved again.
        relaxation=found._replace(status=jnp.int32(Status.STALLED)),
    )


def _next_node(search: Search, target: Array) -> tuple[Search, Node]:
    """The newest node or the lowest. A pool that is half full gives the newest, to drain it."""
    pool, (nodes, ends) = search.pool, search.plunge
    top, n = pool.height - 1, pool.nodes.lower.shape[1]
    high = pool.newest_bound - search.lowest > _PLUNGE_SHARE * (target - search.lowest)
    jump = (high | (ends >= _PLUNGE_ENDS) | (nodes >= _PLUNGE_NODES * n)) & (2 * top < pool.size)
    slot = lax.cond(jump, lambda: first_largest(-pool.nodes.bound), lambda: top)
    pool, node = pool.popped(slot)
    return search._replace(
        pool=pool,
        lowest=jnp.where(jump, node.bound, search.lowest),
        plunge=(jnp.where(jump, 0, nodes), jnp.where(jump, 0, ends)),
    ), node


def _rounded(problem: IntegerProblem, program: Program, found: Relaxation) -> Array:
    n = program.cost.size
    vertex = jnp.clip(jnp.nan_to_num(found.z[:n]), program.lower[:n], program.upper[:n])
    nudge = problem.safe_way * (0.5 - Tolerances.of(vertex).integrality)
    return jnp.where(program.integer, jnp.round(vertex + nudge), vertex)


def _rounded_if_better(
    problem: IntegerProblem, program: Program, found: Relaxation, x: Array, best: Array
) -> tuple[Array, Array]:
    """The best point and its objective, after trying the vertex with its integers rounded."""
    point = _rounded(problem, program, found)
    value = dot(program.cost, point)
    promising = (value < best) & (found.status != Status.INFEASIBLE)
    better = lax.cond(promising, lambda: program.admits(point), lambda: promising)
    return select(better, (point, value), (x, best))


def _split(
    problem: IntegerProblem,
    program: Program,
    search: Search,
    verdict: tuple[Array, Array],
    pool: Pool,
) -> Pool:
    """The pool with the node's children, if it has any and there is room.

    The verdict is the node's bound, and whether to split it even if its vertex is integral.
    """
    bound, needed = verdict
    n, found = program.cost.size, search.relaxation
    lower, upper = program.lower[:n], program.upper[:n]
    variable, below, up_first, possible = choose_split(program, found, search.pseudocosts, needed)
    # An integer can only leave its cheaper bound as far as its reduced cost leaves room to improve.
    reduced = jnp.where(program.integer & (jnp.arange(n) != variable), found.reduced[:n], 0)
    room = search.best - (1 - _STEP_MARGIN) * problem.step - found.bound
    reach = jnp.floor(divide(jnp.maximum(room, 0), jnp.abs(reduced), jnp.inf) + _STEP_MARGIN)
    lower, upper = (
        jnp.where(reduced < 0, jnp.fmax(lower, upper - reach), lower),
        jnp.where(reduced > 0, jnp.fmin(upper, lower + reach), upper),
    )

    def push(k: Array, pool: Pool) -> Pool:
        up, here = (k == 1) == up_first, jnp.arange(n) == variable
        child = Node(
            jnp.where(here & up, below + 1, lower),
            jnp.where(here & ~up, below, upper),
            bound,
            found.bound,
            jnp.where(up, variable + n, variable),
            jnp.abs(below + up - take(found.z, variable)),
        )
        return pool.pushed(child)

    children = jnp.where(possible & (pool.height + 2 <= pool.size), jnp.int32(2), 0)
    return lax.fori_loop(jnp.int32(0), children, push, pool)
