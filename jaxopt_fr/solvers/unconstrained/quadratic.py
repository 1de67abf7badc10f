"""What the region solvers on a dense quadratic model share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.accuracy import Accuracy, NewtonStep, newton_step
from ...core.problem import Problem
from ...core.record import require_instance
from ...core.solver import DENSE_VARIABLES, State
from ...curvature import BFGS, Curvature, Sample
from .region import RegionSolver


class QuadraticSolver(RegionSolver):
    """A region solver whose model is the matrix of a `Curvature`."""

    curvature: Curvature = BFGS()

    def __post_init__(self) -> None:
        require_instance("curvature", self.curvature, Curvature, "jo.curvature.BFGS()")

    @property
    def needs_residuals(self) -> bool:  # type: ignore[override]
        return self.curvature.needs_residuals

    @property
    def order(self) -> int:
        return self.curvature.order

    @property
    def max_variables(self) -> int:
        return DENSE_VARIABLES

    def hessian(self, state: State) -> Array:
        return state.memory.model

    def blank_model(self, problem: Problem, x: Array) -> Any:
        return jnp.eye(x.size, dtype=x.dtype)

    def sample(self, problem: Problem, x: Array) -> Sample:
        return self.curvature.sample(problem, x)

    def revise(self, problem: Problem, state: State, sample: Sample, accepted: Array) -> Any:
        here = Sample(state.x, state.fun, state.grad)
        return self.curvature.update(problem, self.hessian(state), here, sample, accepted)

    def newton(self, problem: Problem, state: State, matrix: Array) -> NewtonStep:
        """The model's Newton step. With the exact Hessian, a saddle does not count as accurate."""
        newton = newton_step(
            matrix, state.grad, problem.free(state.x, state.grad), state.point, state.origin
        )
        if self.order != 2:
            return newton
        return newton._replace(
            accuracy=Accuracy(
                *(jnp.where(newton.convex, part, jnp.inf) for part in newton.accuracy)
            )
        )
