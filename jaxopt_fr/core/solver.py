"""What a solver is, and the state that it carries."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..tracing.record import Record
from .convergence.accuracy import Accuracy, Point, is_settled, measure
from .convergence.lengths import default_tolerance
from .convergence.roots import check_root
from .problem import Problem
from .status import Status

# A matrix of this order takes 200 MB, and seconds to factorise.
DENSE_VARIABLES = 5000


class State(Record):
    """What a solver carries from one step to the next.

    Attributes:
        x, fun: The current point and its objective.
        grad: The gradient of the Lagrangian, without the terms of the bounds.
        error: The estimated relative distance to a solution, which `tol` is compared with.
        settled: Whether a stall at this point would be convergence to rounding.
        status: `Status.RUNNING`, unless the solver itself knows that it has ended.
        nit, nfev, njev: Counts of iterations, and of values and derivatives evaluated.
        step_size: The trust radius or the step length.
        violation, slackness: The largest constraint violation, and the largest |μᵢ·ineqᵢ|.
        eq, ineq: The multipliers, zero for an inactive inequality.
        origin: The start and its objective.
        memory: Any pytree that the solver keeps for itself.
        accuracy: What `rated` was last given.
        curvature: The dense Hessian that `Solver.verify` went by. Otherwise it is None.
    """

    x: Array
    fun: Array
    grad: Array
    error: Array
    settled: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    step_size: Array
    violation: Array
    slackness: Array
    eq: Array
    ineq: Array
    origin: Point
    memory: Any
    accuracy: Any = None
    curvature: Array | None = None

    @classmethod
    def at(cls, x: Array, memory: Any = None, **known: Any) -> "State":
        """The state at a start that has not been evaluated yet, but for the `known` fields."""
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        blank = cls(
            x, zero + jnp.inf, jnp.zeros_like(x), zero + jnp.inf, jnp.array(False),
            jnp.int32(Status.RUNNING), count, count, count, zero, zero, zero, x[:0], x[:0],
            Point(x, zero), memory, Accuracy(zero + jnp.inf, zero + jnp.inf).as_arrays(),
        )  # fmt: skip
        return blank.replace(**known)

    @property
    def fresh(self) -> Array:
        """Whether the start has yet to be evaluated."""
        return self.nfev == 0

    @property
    def point(self) -> Point:
        return Point(self.x, self.fun)

    def moved(self, x: Array, fun: Array, grad: Array) -> "State":
        """The state at a new point. The first one evaluated is also the origin."""
        origin = Point(self.origin.x, jnp.where(self.fresh, fun, self.origin.fun))
        return self.replace(x=x, fun=fun, grad=grad, origin=origin)

    def counted(self, nfev: Any = 1, njev: Any = 1, *, iterated: Any = True) -> "State":
        """The state after more evaluations. Evaluating the start is not an iteration."""
        return self.replace(
            nit=self.nit + (jnp.asarray(iterated) & ~self.fresh).astype(jnp.int32),
            nfev=self.nfev + jnp.asarray(nfev, jnp.int32),
            njev=self.njev + jnp.asarray(njev, jnp.int32),
        )

    def rated(self, accuracy: Accuracy) -> "State":
        """The state with the `error` and `settled` that follow from a model's accuracy."""
        return self.replace(
            error=accuracy.error,
            settled=is_settled(accuracy, self.fun, self.origin.fun),
            accuracy=self.accuracy and accuracy.as_arrays(),
        )


class Solver(Record):
    """The base of all solvers. Subclass it, with options as fields, to write a new one.

    A subclass is a frozen dataclass and a pytree with no decorator. It defines two pure methods:
    `init(problem, x)` and `step(problem, state)`. The shared loop supplies stopping, history,
    callbacks, batching and derivatives. The built-in solvers evaluate the start in their first
    step, so that the model is compiled once.

    Class attributes:
        handles: Which of "bounds", "eq", "ineq", "prox", "root", "norm" and "multipliers" it can
            honour.
        needs_residuals: Whether it only solves least-squares problems.
        only_roots: Whether it only solves equations.
        monotone: Whether the current point is always the best. If not, the loop keeps the best.
        budget: The default `max_iter`.
        restartable: Whether its first step only evaluates the start, and `verify` suits any stop.
            The loop can then use it to look around a doubtful stop, and start it again.
        estimates_gradient: Whether a solver of order zero fills in `State.grad` by itself.
    """

    handles: ClassVar[frozenset[str]] = frozenset()
    needs_residuals: ClassVar[bool] = False
    only_roots: ClassVar[bool] = False
    monotone: ClassVar[bool] = True
    budget: ClassVar[int] = 10_000
    restartable: ClassVar[bool] = False
    estimates_gradient: ClassVar[bool] = False

    def init(self, problem: Problem, x: Array) -> State:
        """The state before the first step, from a start inside the bounds."""
        return State.at(x)

    def step(self, problem: Problem, state: State) -> State:
        """Advance the state, usually by one evaluation of the function."""
        raise TypeError(f"{type(self).__name__} must define step(problem, state).")

    @property
    def order(self) -> int:
        """The order of the derivatives that it takes."""
        return 1

    @property
    def max_variables(self) -> int | None:
        """The largest problem that it accepts, if it stores dense matrices."""
        return None

    @property
    def exact_error(self) -> bool:
        """Whether `State.error` can be trusted. If not, `verify` checks it before success."""
        return self.order != 1

    def tolerance(self, x: Array) -> float:
        """The default `tol`."""
        return default_tolerance(x)

    def verify(self, problem: Problem, state: State) -> State:
        """The state with its `error` and `settled` measured independently of the method."""
        if problem.seeks_root:
            error, settled, hessian, count = check_root(problem, state.point, state.origin)
            state = state.replace(error=error, settled=settled, curvature=hessian)
            return state.counted(count, 0, iterated=False)
        accuracy, hessian, evaluations = measure(problem, state.grad, state.point, state.origin)
        state = state.rated(accuracy).replace(curvature=hessian)
        return state.counted(evaluations, evaluations, iterated=False)

    @property
    def resumes(self) -> bool:
        """Whether it defines `resume`."""
        return type(self).resume is not Solver.resume

    def resume(self, problem: Problem, state: State) -> State:
        """The state after any stop, which may be `RUNNING` again. Rare, costly work goes here."""
        return state

    def resume_screen(self, x: Array) -> Callable[[Problem, State], Array] | None:
        """A cheap test that is false only where `resume` would change nothing, if there is one.

        A plain call then compiles `resume` only for a stop that needs it.
        """
        return None

    def finish(self, problem: Problem, state: State) -> State:
        """The last state as it is to be reported."""
        return state

    def sensitivity_data(self, state: State) -> Any:
        """What the derivative of the solution needs from the method: by default, its last step."""
        return state.step_size

    def witness(self, state: State) -> Any:
        """Another name for `sensitivity_data`. A subclass may override either."""
        return self.sensitivity_data(state)

    def for_layout(self, layout: Any) -> "Solver":
        """The solver for variables that come from this pytree layout. Few care."""
        return self

    def hessian(self, state: State) -> Array | None:
        """The current model of the Hessian, for solvers that hold one."""
        return None
