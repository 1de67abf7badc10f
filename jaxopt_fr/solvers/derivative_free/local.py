"""What the local searches share: their first steps, the test of a stop, and restarts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence.lengths import default_tolerance, least_step, rounding
from ...core.implicit.conditions import Smoothness
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds, is_one_of
from ...inputs.options import require_positive
from ...linalg.basics import divide, epsilon, largest, select
from .axes import Axes, balance, guessed_steps, lower_median, variable_lengths
from .ledger import CountingSolver, Ledger, rounding_noise
from .optimality import examine, is_lower
from .underflow import refuse_underflow

# A search that has shrunk to a width is seldom further than this many widths from its limit.
_SLACK = 3.0
# No Newton step sharpens a rough point, so the search itself must gain two more digits.
_ROUGH_SHARE = 1e-2
# Each restart has lowered f. A search that keeps stopping short is not going to arrive.
_MOST_RESTARTS = 30


class Progress(NamedTuple):
    """What an iteration reports: how far each variable is still tried, and how much f varied."""

    method: Any
    ledger: Ledger
    widths: Array
    variation: Array
    gradients: Array | int = 0


class SearchMemory(NamedTuple):
    """The record of a search and its restarts.

    Attributes:
        method: What the method itself keeps.
        opened: Whether it has begun. If not, `steps` are those to begin with.
        first_steps, effect: The steps that it first began with, and how f last felt such steps.
        last_x, last_fun: Where it last stopped.
        restarts: How often it was restarted.
        rough: Whether it last stopped at a rough point.
    """

    method: Any
    opened: Array
    steps: Array
    first_steps: Array
    effect: Array
    last_x: Array
    last_fun: Array
    restarts: Array
    rough: Array


class LocalSearch(CountingSolver):
    """A method that shrinks onto a point, which `optimality.examine` then accepts or improves.

    A subclass has an `initial_size`, and defines `begin` and `advance`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "initial_size")

    def begin(
        self, problem: Problem, x: Array, fun: Array, axes: Axes, earlier: SearchMemory | None
    ) -> Any:
        """The method's memory, from probes around x. `earlier` is None only in `init`."""
        raise TypeError(f"{type(self).__name__} must define begin.")

    def advance(self, problem: Problem, method: Any, ledger: Ledger) -> Progress:
        """One iteration."""
        raise TypeError(f"{type(self).__name__} must define advance.")

    def vouches(self, memory: SearchMemory, x: Array, fun: Array, reach: Array) -> Array:
        """Whether a restart that found nothing lower shows a rough point to be a minimum.

        What shows it must be within `reach` of x.
        """
        return jnp.array(False)

    def sensitivity_data(self, state: State) -> Any:
        return Smoothness(~(state.memory.rough & (state.status == Status.CONVERGED)))

    def finish(self, problem: Problem, state: State) -> State:
        return refuse_underflow(problem, state, self.ledger(state))

    @property
    def share(self) -> Array:
        return vars(self)["initial_size"]

    def first_steps(self, problem: Problem, x: Array) -> Array:
        return guessed_steps(problem, x, self.share)

    def tolerance(self, x: Array) -> float:
        # The Newton step of the test supplies the remaining digits.
        return default_tolerance(x) ** 0.75

    def init(self, problem: Problem, x: Array) -> State:
        steps, zero = self.first_steps(problem, x), jnp.zeros((), x.dtype)
        method = self.begin(problem, x, zero, Axes.planned(problem, x, steps), None)
        no, none = jnp.array(False), jnp.int32(0)
        memory = SearchMemory(method, no, steps, steps, zero, x, zero + jnp.inf, none, no)
        return State.at(x, memory, grad=jnp.full_like(x, jnp.nan))

    def step(self, problem: Problem, state: State) -> State:
        memory = state.memory
        ledger = self.ledger(state).open_if(state.status == Status.RUNNING)

        def opening() -> tuple[SearchMemory, Ledger, Array, Array]:
            after, axes = balance(problem, ledger.open_if(~memory.opened), memory.steps, self.share)
            effects = axes.effects(state.fun)
            effect = lower_median(effects, (effects > 0) & (effects < jnp.inf))
            opened = memory._replace(
                method=self.begin(problem, state.x, state.fun, axes, memory),
                opened=jnp.array(True),
                first_steps=jnp.where(memory.restarts == 0, axes.steps, memory.first_steps),
                effect=jnp.where(effect < jnp.inf, effect, 0),
            )
            endless = jnp.full_like(state.x, jnp.inf)
            return select(state.fresh, memory, opened), after, endless, jnp.int32(0)

        def iteration() -> tuple[SearchMemory, Ledger, Array, Array]:
            found = self.advance(problem, memory.method, ledger.open_if(memory.opened))
            # Where f tends to zero its own rounding never ends the search, but this does.
            unseen = rounding_noise(state.fun) + epsilon(state.x) ** 1.5 * memory.effect
            widths = jnp.where(found.variation <= unseen, 0, found.widths)
            gradients = jnp.asarray(found.gradients, jnp.int32)
            return memory._replace(method=found.method), found.ledger, widths, gradients

        memory, ledger, widths, gradients = lax.cond(memory.opened, iteration, opening)
        after = self.booked(state, ledger, ledger.nfev > state.nfev)
        after = after.counted(0, gradients, iterated=False)
        lengths = variable_lengths(after.x, state.origin.x, memory.first_steps)
        lengths = lengths * jnp.where(memory.rough, _ROUGH_SHARE, 1).astype(lengths.dtype)
        error = largest(divide(jnp.maximum(widths - rounding(after.x), 0), lengths))
        error = jnp.where(state.memory.opened, error, jnp.inf)
        status = first_that_holds((error == 0, Status.STALLED), otherwise=after.status)
        size = largest(jnp.where(state.memory.opened, widths, memory.steps))
        return after.replace(memory=memory, error=error, status=status, step_size=size)

    def resume(self, problem: Problem, state: State) -> State:
        memory, x = state.memory, state.x
        stopped = is_one_of(state.status, Status.CONVERGED, Status.STALLED)
        # A stall that a criterion declared is tested too, but the search is not taken up again.
        shrunk = (state.status == Status.CONVERGED) | (state.error == 0)
        share = jnp.where(memory.rough, _ROUGH_SHARE, 1).astype(x.dtype)
        width = jnp.maximum(jnp.where(shrunk, state.error * share, 0), self.tolerance(x))
        lengths = variable_lengths(x, state.origin.x, memory.first_steps)
        tolerances = _SLACK * jnp.minimum(width, 1) * lengths
        sizes = jnp.maximum(lengths, memory.first_steps)
        ledger, found = examine(problem, self.ledger(state).open_if(stopped), sizes, tolerances)

        gained = is_lower(ledger.fun, memory.last_fun) | (memory.restarts == 0)
        near = jnp.all(jnp.abs(ledger.x - memory.last_x) <= tolerances + 2 * rounding(x))
        back = found.rough & memory.rough & ~found.refuted & (near | ~gained)
        # Nearer than this, the fall along a kink may be lost in the rounding of f.
        reach = jnp.maximum(default_tolerance(x) ** 0.5 * lengths, tolerances) + least_step(x)
        vouched = back & self.vouches(memory, ledger.x, ledger.fun, reach)
        # Nothing is lower than residuals that vanish, or than the zero that a penalty fell to.
        # `finish` then makes sure that it is no underflow.
        vanished = (ledger.fun == 0) & ((state.origin.fun > 0) | (problem.fun is None))
        level = found.plateau & ~found.refuted
        passed = found.passed | (level & vanished) | vouched
        untested = found.rough & ~memory.rough
        hopeless = level | (~gained & ~untested) | (memory.restarts >= _MOST_RESTARTS)
        status = first_that_holds(
            (ledger.spent, Status.MAX_ITER),
            (passed, Status.CONVERGED),
            (hopeless | ~shrunk, Status.STALLED),
        )
        memory = memory._replace(
            opened=jnp.array(False), steps=found.steps, last_x=ledger.x, last_fun=ledger.fun,
            restarts=memory.restarts + 1, rough=found.rough,
        )  # fmt: skip
        ended = is_one_of(status, Status.CONVERGED, Status.STALLED)
        after = self.booked(state, ledger, False).replace(
            memory=memory, status=status, grad=jnp.where(ended, found.grad, jnp.nan)
        )
        return select(stopped, after, state)
