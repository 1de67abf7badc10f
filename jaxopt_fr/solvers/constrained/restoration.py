"""What a constrained solver does when it stops: check the point, or mend it and begin again."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence import kkt
from ...core.convergence.accuracy import DENSE_LIMIT
from ...core.loop import Limits, run
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import Status, first_that_holds, is_one_of
from ...linalg.basics import divide, largest, matmul, only_if, select
from ..unconstrained.default import default_minimiser
from ..unconstrained.nested import NestedSolver
from ..unconstrained.sparse_marquardt import SparseLevenbergMarquardt
from .expansion import Expansion, lagrangian_hessian
from .second_order import Escape, find_escape

# Each attempt is ten or a hundred times as cautious as the last, so more would only add rounding.
_RESTORATIONS = 4
# One escape leaves along every direction of negative curvature at once, so few solves need two.
_ESCAPES = 12
# The budget of an inner solve, as for the subproblems of the sequential methods.
_RESTORATION_ITERATIONS = 500


class Attempt(NamedTuple):
    """The method's own state, which each restart makes afresh, and how many came before."""

    state: State
    number: Array


class ConstrainedSolver(Solver):
    """A subclass defines `begin` and `advance`. Ending `INFEASIBLE` there is only a suspicion.

    The squared violation is then minimised. If it vanishes the method begins again from that point,
    and if not the problem is reported infeasible there. A KKT point is put to the second-order
    test, and the method begins again from any lower point that this finds.
    """

    handles = frozenset({"bounds", "eq", "ineq", "multipliers"})
    budget = 1000

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        """Add the method's memory to a blank state. Later attempts should be more cautious.

        The state's multipliers are the user's in the first attempt, and otherwise zero.
        """
        return state

    def advance(self, problem: Problem, state: State) -> State:
        raise TypeError(f"{type(self).__name__} must define advance(problem, state).")

    def init(self, problem: Problem, x: Array) -> State:
        first = self._attempt(problem, State.at(x), jnp.int32(0))
        return first.state.replace(memory=first)

    def step(self, problem: Problem, state: State) -> State:
        before, number = state.memory
        after = self.advance(problem, before)
        total = state.moved(after.x, after.fun, after.grad).counted(
            after.nfev - before.nfev,
            after.njev - before.njev,
            iterated=(after.nit > before.nit) | before.fresh,
        )
        counts = {name: getattr(total, name) for name in ("nit", "nfev", "njev", "origin")}
        # A later attempt measures the fall of f from the first start too.
        after = after.replace(origin=after.origin._replace(fun=total.origin.fun))
        return after.replace(**counts, memory=Attempt(after, number))

    def resume(self, problem: Problem, state: State) -> State:
        stalled = is_one_of(state.status, Status.STALLED, Status.INFEASIBLE)
        hemmed_in = (state.status == Status.NON_FINITE) & (state.memory.state.nit > 0)
        at_rest = (state.status == Status.CONVERGED) | ((stalled | hemmed_in) & state.settled)
        lost = ~at_rest & (stalled | (hemmed_in & (state.violation > 0))) & self.restores
        number, stay = state.memory.number + 1, Escape(state.x, jnp.array(False), jnp.int32(0))

        escape = only_if(at_rest, lambda at: self._escape(problem, state.replace(x=at.x)), stay)
        status = first_that_holds(
            (escape.found & (number > _ESCAPES), Status.STALLED),
            (escape.found, Status.RUNNING),
            otherwise=state.status,
        )
        ended = state.counted(escape.nfev, 0, iterated=False).replace(
            status=status, settled=state.settled & ~escape.found, memory=None
        )
        start = jnp.where(escape.found, escape.x, state.x)
        if problem.constrained:
            ended, start = only_if(lost, partial(_restored, problem, number), (ended, start))
        anew = self._attempt(problem, State.at(start, origin=state.origin), number)
        return ended.replace(memory=select(ended.status == Status.RUNNING, anew, state.memory))

    def expansion(self, problem: Problem, state: State) -> Expansion:
        """The problem to second order at the state, for a method that does not hold that."""
        if state.x.size > DENSE_LIMIT:
            return Expansion.of_products(problem, state)
        values, columns = problem.columns(problem.stacked, state.x)
        jacobian = jnp.nan_to_num(columns.T, posinf=0, neginf=0)
        grad = state.grad - matmul(kkt.multipliers_of(state), jacobian)
        return Expansion.of_matrices(
            state, grad, values, jacobian, lagrangian_hessian(problem, state)
        )

    def _escape(self, problem: Problem, state: State) -> Escape:
        return find_escape(problem, state, self.expansion(problem, state))

    @property
    def restores(self) -> Array:
        return jnp.array(True)

    def verify(self, problem: Problem, state: State) -> State:
        return kkt.measure(problem, state, kkt.multipliers_of(state))

    def _attempt(self, problem: Problem, blank: State, number: Array) -> Attempt:
        x = blank.x
        equality = problem.is_equality(x)
        eq, ineq = (jnp.zeros(int(kind.sum()), x.dtype) for kind in (equality, ~equality))
        if (given := problem.multipliers) is not None:
            usable = (number == 0) & jnp.isfinite(given) & (equality | (given > 0))
            eq, ineq = jnp.split(jnp.where(usable, given, 0), [eq.size])
        caution = jnp.minimum(number, _RESTORATIONS)
        return Attempt(self.begin(problem, blank.replace(eq=eq, ineq=ineq), caution), number)


class _Restoration(NamedTuple):
    """`nearest` is where the plain squared violation is least, and `weights` are the next ones."""

    x: Array
    nearest: Array
    weights: Array
    infeasible: Array
    rounds: Array
    nfev: Array
    njev: Array


class _Feasibility(SparseLevenbergMarquardt):
    """Without the look at the true curvature: its stop is no answer to the user."""

    resume = Solver.resume


def _restored(problem: Problem, number: Array, stop: tuple[State, Array]) -> tuple[State, Array]:
    """The state with the verdict of a search for a feasible point, and where that ended."""
    state, start = stop

    def misses(x: Array) -> Array:
        return kkt.violations(problem, x, problem.stacked(x))

    def attempt(last: _Restoration) -> _Restoration:
        def residuals(x: Array) -> Array:
            return last.weights * misses(x)

        posed = problem.replace(fun=None, residuals=residuals, eq=None, ineq=None, scale=None)
        if problem.sparsity is not None:
            solver: Solver = _Feasibility()
        else:
            solver = default_minimiser(start.size, problem.modes)
            posed = Problem(
                posed.value, lower=problem.lower, upper=problem.upper, modes=problem.modes
            )
        found, _ = run(solver, posed, last.x, Limits(max_iter=_RESTORATION_ITERATIONS))
        left = misses(found.x)
        scale = kkt.constraint_scales(problem, found.x, kkt.variable_lengths(state, found.x))
        feasible = kkt.is_feasible(state, found.x, left, scale)
        stuck = ~feasible & (found.status == Status.CONVERGED)
        weights = divide(1.0, jnp.maximum(scale, jnp.abs(left)))
        return _Restoration(
            found.x,
            jnp.where(last.rounds == 0, found.x, last.nearest),
            divide(weights, largest(weights * left)),
            stuck | (last.infeasible & ~feasible),
            last.rounds + 1,
            last.nfev + found.nfev,
            last.njev + found.njev,
        )

    # A large row can hide the fall of a small one, so a verdict is tried again with even rows.
    zero, plain = (
        jnp.int32(0),
        divide(1.0, state.violation) * jnp.ones_like(kkt.multipliers_of(state)),
    )
    first = _Restoration(start, start, plain, jnp.array(False), zero, zero, zero)
    found = lax.while_loop(
        lambda r: (r.rounds == 0) | (r.infeasible & (r.rounds == 1)), attempt, first
    )
    infeasible, nearest = found.infeasible, found.nearest
    status = first_that_holds(
        (infeasible, Status.INFEASIBLE),
        ((number > _RESTORATIONS) & (state.status == Status.NON_FINITE), Status.NON_FINITE),
        (number > _RESTORATIONS, Status.STALLED),
    )
    least = state.replace(x=nearest, fun=problem.value(nearest), violation=largest(misses(nearest)))
    state = select(infeasible, least, state).counted(found.nfev, found.njev, iterated=False)
    return state.replace(status=status), found.x


class NestedConstrainedSolver(NestedSolver, ConstrainedSolver):
    """A constrained solver whose iterations are whole solves, each rated by the KKT test."""

    @property
    def handles(self) -> frozenset[str]:  # type: ignore[override]
        return super().handles | {"eq", "ineq", "multipliers"}

    @property
    def exact_error(self) -> bool:
        return True
