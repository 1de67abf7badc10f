"""The one loop that drives every solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..linalg.basics import norm, only_if, select
from ..tracing.record import Record, static
from .convergence import review as reviews
from .convergence.accuracy import DENSE_LIMIT, Point
from .convergence.criterion import Criterion, Progress
from .convergence.runaway import has_underflowed, is_endless, is_fading, runaway
from .problem import Problem
from .reporting import blank_history, call_back, record
from .result import Iterate
from .solver import Solver, State
from .status import Status, first_that_holds, is_one_of

# A solver may take several steps to an iteration, as in a line search, but never without end.
_STEPS_PER_ITERATION = 200
# After a false proposal to stop, the solver's estimate must fall by a factor within this range.
_CAUTION = 1e-3, 0.5


class Limits(Record):
    """When to stop, and what to report on the way. `history` is the number of rows to keep."""

    tol: Any = None
    max_iter: Any = None
    history: int = static(default=0)
    callback: Callable[[Iterate], Any] | None = static(default=None)


class TentativeLimits(Limits):
    """Limits under which a stop that needs a second look is left `RUNNING`, to be redone."""


class _Carry(NamedTuple):
    """`threshold` is the error at which the solver proposes to stop.

    A review needs `visit`, its current request, and each variable's `steepest` slope so far.
    `fading` says that f is vanishing down a tail.
    """

    state: State
    threshold: Array
    first_gradient: Array
    idle: Array
    best: tuple[Array, ...] | None
    history: Iterate | None
    visit: reviews.Request | None = None
    steepest: Array | None = None
    fading: Array | None = None


class _Reviewed(NamedTuple):
    """A solve with its review, its true origin, and the evaluations of states that it dropped."""

    carry: _Carry
    review: reviews.Review
    origin: Point
    dropped: tuple[Array, Array]


class _Loop:
    """The parts of one solve that do not change, and the stages that it goes through."""

    def __init__(
        self, solver: Solver, problem: Problem, limits: Limits, x0: Array, review: Array | bool
    ) -> None:
        self.solver, self.problem, self.limits, self.review = solver, problem, limits, review
        self.explicit = isinstance(limits.tol, Criterion)
        number = solver.tolerance(x0) if self.explicit or limits.tol is None else limits.tol
        self.tol = jnp.asarray(number, x0.dtype)
        self.max_iter = solver.budget if limits.max_iter is None else limits.max_iter

    def advance(self, carry: _Carry) -> _Carry:
        problem, limits, before = self.problem, self.limits, carry.state
        state = self.solver.step(problem, before)
        first_gradient = carry.first_gradient
        if self.explicit:
            size = norm(problem.projected(state.x, state.grad))
            first_gradient = jnp.where(state.nit == 0, size, first_gradient)
            verdict = limits.tol.verdict(problem, state, Progress(before.point, first_gradient))
        else:
            verdict = first_that_holds((state.error <= carry.threshold, Status.CONVERGED))
        iterated = (state.nit > before.nit) | before.fresh
        idle = jnp.where(iterated, 0, carry.idle + 1)
        spent, shown, steepest = state.nit >= self.max_iter, jnp.array(True), carry.steepest
        if (request := carry.visit) is not None and steepest is not None:
            over = (state.nit >= request.iterations) | (state.fun < request.target)
            spent, shown = jnp.where(request.visit, over, spent), ~request.visit
            steepest = jnp.fmax(steepest, jnp.where(shown, jnp.abs(state.grad), 0))
        status = first_that_holds(
            (~jnp.isfinite(state.fun), Status.NON_FINITE),
            (is_one_of(state.status, Status.NON_FINITE) & before.fresh, Status.NON_FINITE),
            (verdict == Status.CONVERGED, Status.CONVERGED),
            *runaway(problem, state),
            (state.status != Status.RUNNING, state.status),
            (verdict != Status.RUNNING, verdict),
            (idle > _STEPS_PER_ITERATION, Status.STALLED),
            (spent, Status.MAX_ITER),
        )
        history = record(problem, state, carry.history, shown)
        status = call_back(problem, state, limits.callback, iterated & shown, status)
        best = carry.best
        if best is not None:
            best = select(before.fresh | (state.fun < best[1]), _essentials(state), best)
        state, fading = state.replace(status=status), carry.fading
        if fading is not None:
            fading = jnp.where(shown, is_fading(before, state, fading), fading)
        return _Carry(
            state, carry.threshold, first_gradient, idle, best, history, request, steepest, fading
        )

    def converge(self, carry: _Carry) -> _Carry:
        steps = partial(lax.while_loop, _running, self.advance)
        if not self.solver.resumes:
            return steps(carry)
        return lax.while_loop(_running, lambda carry: self.resume(steps(carry)), carry)

    def resume(self, carry: _Carry) -> _Carry:
        state = self.solver.resume(self.problem, carry.state)
        spent = (state.status == Status.RUNNING) & (state.nit >= self.max_iter)
        status = first_that_holds((spent, Status.MAX_ITER), otherwise=state.status)
        return carry._replace(state=state.replace(status=status))

    def check(self, carry: _Carry) -> tuple[_Carry, State]:
        """A solver's own estimate only proposes to stop. If it was wrong, ask more of it."""
        state, checked = carry.state, self.solver.verify(self.problem, carry.state)
        doubted = (state.status == Status.CONVERGED) & ~(checked.error <= self.tol)
        status = first_that_holds(
            (doubted & (state.nit >= self.max_iter), Status.MAX_ITER),
            (doubted & ~(state.error > 0), Status.STALLED),
            (doubted, Status.RUNNING),
            otherwise=state.status,
        )
        caution = jnp.clip(jnp.nan_to_num(self.tol / checked.error / 2), *_CAUTION)
        state = state.replace(
            status=status, settled=checked.settled, nfev=checked.nfev, njev=checked.njev
        )
        carry = carry._replace(state=state, threshold=state.error * caution)
        return carry, checked.replace(status=status)

    def converge_tentatively(self, carry: _Carry) -> tuple[_Carry, Array]:
        """Converge and check, and say whether the stop needs a review."""

        def turn(outer: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
            carry = self.converge(outer[0])
            if self.solver.exact_error:
                checked = self.solver.verify(self.problem, carry.state)
            else:
                carry, checked = self.check(carry)
            return carry, reviews.is_doubtful(self.problem, checked) & self.review

        start = carry, jnp.array(False)
        if self.solver.exact_error:
            return turn(start)
        return lax.while_loop(lambda outer: _running(outer[0]), turn, start)

    def converge_and_review(self, carry: _Carry, blank: State) -> _Carry:
        """Converge and check, and make the visits and restarts that a review asks for."""
        problem, zero, no = self.problem, jnp.int32(0), jnp.array(False)

        def turn(outer: _Reviewed) -> _Reviewed:
            carry, visiting = self.converge(outer.carry), _request(outer.carry).visit
            first = ~visiting & (outer.review.restarts == 0)
            origin = select(first, carry.state.origin, outer.origin)
            carry = carry._replace(state=carry.state.replace(origin=origin))
            if self.solver.exact_error:
                checked = self.solver.verify(problem, carry.state)
            else:
                carry, checked = lax.cond(
                    visiting, lambda: (carry, outer.review.state), lambda: self.check(carry)
                )
            doubtful = reviews.is_doubtful(problem, checked) & self.review
            outer = outer._replace(carry=carry, origin=origin)
            return only_if(visiting | doubtful, partial(self.consult, checked=checked), outer)

        idle = reviews.Request(no, no, blank.x, zero, blank.fun)
        review = reviews.blank(problem, blank)
        steepest = jnp.zeros_like(blank.x) if carry.steepest is None else carry.steepest
        carry = carry._replace(visit=idle, steepest=steepest)
        outer = _Reviewed(carry, review, blank.origin, (zero, zero))
        carry, _, _, (nfev, njev) = lax.while_loop(lambda o: _running(o.carry), turn, outer)
        return carry._replace(state=carry.state.counted(nfev, njev, iterated=False))

    def consult(self, outer: _Reviewed, checked: State) -> _Reviewed:
        """Open the review or tell it what a visit found, and set up what it asks for."""
        problem, carry, seen = self.problem, outer.carry, outer.carry.state
        steepest = carry.steepest
        assert steepest is not None
        review = lax.cond(
            _request(carry).visit,
            lambda: reviews.observe(problem, outer.review, seen),
            lambda: reviews.begin(problem, checked, steepest, outer.review.restarts),
        )
        review, request = reviews.decide(problem, review)
        zero, kept = jnp.int32(0), review.state
        resumed = jnp.minimum(kept.nit + 1, jnp.maximum(kept.nit, self.max_iter)).astype(jnp.int32)
        start = self.solver.init(problem, request.x).replace(
            origin=outer.origin, nit=jnp.where(request.visit, zero, resumed)
        )
        final = kept.replace(curvature=None, nfev=zero, njev=zero)
        state = lax.cond(request.visit | request.restart, lambda: start, lambda: final)
        carry = carry._replace(state=state, threshold=self.tol, visit=request)
        dropped = outer.dropped[0] + seen.nfev, outer.dropped[1] + seen.njev
        return _Reviewed(carry, review, outer.origin, dropped)


def run(
    solver: Solver,
    problem: Problem,
    x0: Array,
    limits: Limits = Limits(),
    *,
    verify: bool = True,
    review: Array | bool = False,
    steepest: Array | None = None,
) -> tuple[State, Iterate | None]:
    """Step until the solver, the criterion or a limit ends the solve. Returns the history too.

    An inner solve whose answer is judged elsewhere need not `verify` it. One whose answer goes to
    the user asks for a `review` of plateaus, kinks and singular points. If earlier solves led to
    x0, `steepest` is each variable's largest slope in them.
    """
    loop, state = _Loop(solver, problem, limits, x0, review), solver.init(problem, problem.clip(x0))
    best = None if solver.monotone else _essentials(state)
    history = blank_history(problem, state, limits.history)
    carry = _Carry(state, loop.tol, jnp.zeros_like(loop.tol), jnp.int32(0), best, history)
    verify = verify and (problem.modes.second or not problem.constrained)
    verify = verify and (problem.modes.first or problem.seeks_root)
    if verify and solver.order > 0 and not (problem.constrained or problem.seeks_root):
        carry = carry._replace(fading=jnp.array(False))
    dense = problem.modes.first and (solver.exact_error or x0.size <= DENSE_LIMIT)
    review = review is not False and solver.restartable and solver.monotone and not loop.explicit
    review, tentative = review and verify and dense, isinstance(limits, TentativeLimits)
    doubtful: Array | bool = False
    if review and tentative:
        carry, doubtful = loop.converge_tentatively(carry)
    elif review:
        blank = state.replace(curvature=jnp.zeros((x0.size, x0.size), x0.dtype))
        carry = loop.converge_and_review(carry._replace(steepest=steepest), blank)
    elif tentative and solver.exact_error and (screen := solver.resume_screen(x0)):
        carry = lax.while_loop(_running, loop.advance, carry)
        doubtful = screen(problem, carry.state)
    elif solver.exact_error or not verify:
        carry = loop.converge(carry)
    elif loop.explicit:
        carry = loop.converge(carry)
        carry = carry._replace(state=_verify_if_stuck(solver, problem, carry.state))
    else:
        carry = lax.while_loop(_running, lambda c: _refuse_plateau(loop, loop.converge(c)), carry)
    state = solver.finish(problem, _conclude(problem, carry, solver.budget))
    status = first_that_holds((doubtful, Status.RUNNING), otherwise=state.status)
    return state.replace(status=status), carry.history


def _running(carry: _Carry) -> Array:
    return carry.state.status == Status.RUNNING


def _request(carry: _Carry) -> reviews.Request:
    assert carry.visit is not None
    return carry.visit


def _refuse_plateau(loop: _Loop, carry: _Carry) -> _Carry:
    """Check a stop that gets no review: with no slope and no curvature, nothing speaks for it."""
    carry, checked = loop.check(carry)
    if checked.curvature is None or loop.problem.seeks_root:
        return carry
    level = jnp.all(checked.curvature == 0) & jnp.all(checked.grad == 0)
    level = level & ((checked.fun > 0) | (loop.problem.fun is not None))
    state = carry.state
    status = first_that_holds(
        (level & (state.status == Status.CONVERGED), Status.STALLED), otherwise=state.status
    )
    return carry._replace(state=state.replace(status=status, settled=state.settled & ~level))


def _is_stuck(state: State) -> Array:
    hemmed_in = (state.status == Status.NON_FINITE) & (state.nfev > 1) & jnp.isfinite(state.fun)
    return (state.status == Status.STALLED) | hemmed_in


def _verify_if_stuck(solver: Solver, problem: Problem, state: State) -> State:
    bare = state.replace(memory=None)
    settled = lax.cond(
        _is_stuck(state), lambda: solver.verify(problem, bare).settled, lambda: state.settled
    )
    return state.replace(settled=settled)


def _conclude(problem: Problem, carry: _Carry, budget: int) -> State:
    state = carry.state
    converged = (state.status == Status.CONVERGED) | (_is_stuck(state) & state.settled)
    faded = False if carry.fading is None else converged & carry.fading & has_underflowed(state)
    status = first_that_holds(
        (is_endless(problem, state, converged, state.nit >= budget), Status.UNBOUNDED),
        (faded, Status.STALLED),
        (converged, Status.CONVERGED),
        otherwise=state.status,
    )
    state = state.replace(status=status)
    if carry.best is None:
        return state
    keep = state.status == Status.CONVERGED
    x, fun, grad, violation = select(keep, _essentials(state), carry.best)
    return state.replace(x=x, fun=fun, grad=grad, violation=violation)


def _essentials(state: State) -> tuple[Array, ...]:
    return state.x, state.fun, state.grad, state.violation
