"""ADMM for a conic program, which needs only products with its matrices.

The splitting is that of Garstka, Cannon and Goulart, "COSMO: a conic operator splitting method for
convex conic problems", Journal of Optimization Theory and Applications 190 (2021). Its linear
system is solved by conjugate gradients, so nothing is factorised and nothing leaves the device.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.convergence.accuracy import default_tolerance
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds
from ...linalg.basics import divide, dot, epsilon, largest, matmul
from ...linalg.krylov import conjugate_gradient
from .cone_program import ConeProgram, ConvexSolver, duality_gap, program_of, proves_infeasible

# The over-relaxation and the first penalty are COSMO's. So is the weight of the proximal term,
# which is here a share of the penalty.
_RELAXATION, _FIRST_PENALTY, _PROXIMAL = 1.6, 0.1, 1e-5
# An equality is always active, so its penalty is higher. More would slow the linear solves.
_EQUALITY_PENALTY = 30.0
# The penalty is reviewed at iterations that grow by this ratio, so that it comes to rest.
_FIRST_REVIEW, _REVIEW_RATIO, _MOST_CHANGE = 15, 1.3, 10.0
# Each linear solve starts from the last, and need only remove most of what has changed since.
_LINEAR_TOLERANCE, _LINEAR_STEPS = 1e-2, 200
# A certificate is made of inexact solves, and may miss by this many tolerances.
_PROOF_LEEWAY = 10.0


class SplittingMemory(NamedTuple):
    """`image` is the point of b − cone that Ax is drawn to, and `solved` the last linear solve."""

    image: Array
    solved: Array
    penalty: Array
    next_review: Array


class OperatorSplitting(ConvexSolver):
    """For a program in units where its rows, its columns, b and q are all near one.

    `UNBOUNDED` says that there is a ray of endless descent, and not that any point is feasible.
    """

    budget = 50_000

    def tolerance(self, x: Array) -> float:
        """1e-7 in float64: the method converges linearly at best."""
        return default_tolerance(x) ** 0.875

    def init(self, problem: Problem, x: Array) -> State:
        zeros = jnp.zeros_like(program_of(problem).b)
        numbers = (jnp.asarray(value, x.dtype) for value in (_FIRST_PENALTY, _FIRST_REVIEW))
        return State.at(x, SplittingMemory(zeros, x, *numbers), ineq=zeros)

    def step(self, problem: Problem, state: State) -> State:
        program, (image, solved, penalty, next_review) = program_of(problem), state.memory
        P, A, weight = program.P, program.A, _PROXIMAL * penalty
        penalties = jnp.where(program.is_equality, _EQUALITY_PENALTY * penalty, penalty)
        pulls = state.ineq + penalties * (matmul(A, solved) - image)
        solved += conjugate_gradient(
            lambda v: matmul(P, v) + weight * v + matmul(penalties * matmul(A, v), A),
            weight * (state.x - solved) - program.slope(solved, pulls),
            _LINEAR_TOLERANCE,
            _LINEAR_STEPS,
        ).x
        x = state.x + _RELAXATION * (solved - state.x)
        aim = image + _RELAXATION * (matmul(A, solved) - image) + state.ineq / penalties
        beyond = -program.outside(program.b - aim)
        image, z = aim - beyond, penalties * beyond

        primal, dual, gap = _errors(program, x, z, image)
        error = jnp.maximum(jnp.maximum(primal, dual), gap)
        change = jnp.clip(jnp.sqrt(divide(primal, dual, 1.0)), 1 / _MOST_CHANGE, _MOST_CHANGE)
        due, least = state.nit >= next_review, epsilon(x) ** 0.5
        memory = SplittingMemory(
            image,
            solved,
            jnp.where(due, jnp.clip(penalty * change, least, 1 / least), penalty),
            jnp.where(due, _REVIEW_RATIO * next_review + _FIRST_REVIEW, next_review),
        )

        # The iterates of a program with no solution run off along its certificate.
        growth, tol = z - state.ineq, _PROOF_LEEWAY * self.tolerance(x)
        growth = growth - jnp.where(program.is_equality, 0, program.outside(growth))
        infeasible = proves_infeasible(program, growth, tol)
        unbounded = _proves_unbounded(program, x, tol)
        return (
            state.moved(x, program.value(x), x)
            .counted()
            .replace(
                ineq=jnp.where(infeasible, growth, z),
                error=jnp.where(infeasible, jnp.inf, error),
                status=first_that_holds(
                    (infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED)
                ),
                memory=memory,
            )
        )


def _errors(program: ConeProgram, x: Array, z: Array, image: Array) -> tuple[Array, Array, Array]:
    """The primal and dual residuals and the gap, each against the largest of its terms."""
    rows, curved, pulls = matmul(program.A, x), matmul(program.P, x), matmul(z, program.A)
    floor = default_tolerance(x) ** 0.25
    forces = largest(jnp.stack([program.q, curved, pulls]))
    return (
        largest(rows - image) / (jnp.maximum(largest(rows), largest(x)) + floor),
        largest(program.q + curved + pulls) / (forces + floor),
        jnp.abs(duality_gap(program, x, z)) / (jnp.abs(program.value(x)) + floor),
    )


def _proves_unbounded(program: ConeProgram, ray: Array, tol: float) -> Array:
    margin = -dot(program.q, ray)
    leak = jnp.maximum(
        largest(matmul(program.P, ray)), largest(program.outside(-matmul(program.A, ray)))
    )
    return (margin > tol * dot(jnp.abs(program.q), jnp.abs(ray))) & (leak < tol * margin)
