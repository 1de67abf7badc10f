"""What the region solvers on a dense quadratic model share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.convergence.accuracy import NewtonStep, newton_step
from ...core.problem import Problem
from ...core.solver import State
from ...curvature import BFGS, Curvature, QuasiNewton, Sample
from ..dense_model import DenseModel
from .region import RegionSolver


class QuadraticSolver(DenseModel, RegionSolver):  # type: ignore[override]
    """A region solver whose model is the matrix of a `Curvature`."""

    curvature: Curvature = BFGS()

    @property
    def saves_gradients(self) -> bool:
        return isinstance(self.curvature, QuasiNewton) and self.curvature.conditional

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
        return newton._replace(accuracy=newton.accuracy_as_minimum) if self.order == 2 else newton

    def verify(self, problem: Problem, state: State) -> State:
        if self.exact_error:
            return state.replace(curvature=self.hessian(state))
        return super().verify(problem, state)
