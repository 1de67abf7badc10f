"""The subgradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.convergence.accuracy import secant_accuracy
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import Status, first_that_holds
from ...curvature import Sample
from ...inputs.options import require_positive
from ...linalg.basics import all_finite, divide, dot, epsilon, norm, select

_PATIENCE = 100


class SubgradientMemory(NamedTuple):
    """The point to try, which wanders, and the steps since the best one improved."""

    trial: Array
    idle: Array


class Subgradient(Solver):
    """Steps against JAX's derivative, which at a kink is a subgradient, projected on the bounds.

    It is slow, and at a kink it cannot tell that it has arrived: it then ends `STALLED` at its best
    point, unless it knows the `target`. Use it as a baseline, and `Bundle` to solve.
    `GradientSampling(random=False)` steps against the subgradient of least norm.

    Attributes:
        initial_step: The first step's length; by default a tenth of the start's norm. It is halved
            whenever 100 steps have found nothing better.
        target: The least value of f, if it is known. Steps are then Polyak's.
    """

    initial_step: Scalar | None = None
    target: Scalar | None = None

    handles = frozenset({"bounds"})
    budget = 100_000

    def __post_init__(self) -> None:
        require_positive(self, "initial_step")

    @property
    def exact_error(self) -> bool:
        return self.target is not None

    def init(self, problem: Problem, x: Array) -> State:
        first = jnp.maximum(norm(x), 1) / 10 if self.initial_step is None else self.initial_step
        return State.at(
            x, SubgradientMemory(x, jnp.int32(0)), step_size=jnp.asarray(first, x.dtype)
        )

    def step(self, problem: Problem, state: State) -> State:
        tried, idle = state.memory
        new, best = (
            Sample(tried, *problem.value_and_grad(tried)),
            Sample(state.x, state.fun, state.grad),
        )
        finite = all_finite(new.fun, new.grad)
        better = state.fresh | (finite & (new.fun < best.fun))
        best, idle = select(better, new, best), jnp.where(better, 0, idle + 1)
        retreat = ~finite | ((idle >= _PATIENCE) & (self.target is None))
        after = (
            state.moved(*best[:3])
            .counted()
            .replace(step_size=state.step_size / jnp.where(retreat, 2, 1))
        )

        origin = select(retreat, best, new)
        slope, best_slope = (problem.projected(at.x, at.grad) for at in (origin, best))
        if self.target is None:
            length = divide(after.step_size, norm(slope))
            step = best_slope * divide(after.step_size, norm(best_slope))
            after = after.rated(secant_accuracy(step, best_slope, after.point, after.origin))
        else:
            length = divide(origin.fun - self.target, dot(slope, slope)) / jnp.where(
                finite, 1, 2 ** (idle % 32)
            )
            error = divide(jnp.abs(best.fun - self.target), jnp.abs(after.origin.fun - self.target))
            after = after.replace(error=error)
        spent = (
            (after.step_size <= epsilon(tried) * norm(best.x))
            | (idle > 100 * _PATIENCE)
            | jnp.all(slope == 0)
        )
        status = first_that_holds(
            (state.fresh & ~finite, Status.NON_FINITE), (spent, Status.STALLED)
        )
        memory = SubgradientMemory(
            problem.clip(origin.x - length * slope), jnp.where(retreat & finite, 0, idle)
        )
        return after.replace(status=status, memory=memory)
