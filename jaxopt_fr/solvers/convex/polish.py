"""From an interior point of a sparse program to the exact solution on its active rows."""

import jax.numpy as jnp
from jax import Array, lax

from ...core.solver import State
from ...core.status import Status, is_one_of
from ...linalg.basics import matmul, select
from ...linalg.sparse import ldl
from .cone_program import ConeProgram, ConvexSolver
from .newton_system import face_matrix, in_parts

# Each round takes in the rows that the last one crossed, and lets go those with a negative dual.
_ROUNDS = 3


def polished(solver: ConvexSolver, program: ConeProgram, rough: State) -> State:
    """The nearest point that meets the active rows exactly, if it passes the test no worse.

    The ridge makes the move the shortest one where the solution or its duals are not unique.
    """
    allowed = jnp.maximum(rough.error, solver.tolerance(rough.x))

    def project(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        _, active, rounds_left = carry
        matrix, signs = face_matrix(program, active, [])
        system = ldl.Factored(matrix, ldl.RIDGE * signs)
        z = jnp.where(active, rough.ineq, 0)
        slack = jnp.where(active, program.b - matmul(program.A, rough.x), 0)
        dx, dz = in_parts(lambda b: system.solve(b)[0], matrix, -program.slope(rough.x, z), slack)
        x, z = rough.x + dx, z + dz
        misses, kept = program.violations(x), program.is_equality | (z > 0)
        exact = solver.rated(program, rough, x, jnp.where(kept, z, 0), misses)
        passed = exact.settled & (exact.error <= allowed)
        revised = jnp.where(active, kept, misses < 0)
        return (
            select(passed, exact.replace(status=jnp.int32(Status.CONVERGED)), rough),
            revised,
            jnp.where(passed | jnp.all(revised == active), 0, rounds_left - 1),
        )

    active = program.is_equality | (rough.ineq > program.b - matmul(program.A, rough.x))
    ended = is_one_of(rough.status, Status.CONVERGED, Status.STALLED)
    start = rough, active, jnp.where(ended, jnp.int32(_ROUNDS), 0)
    return lax.while_loop(lambda carry: carry[2] > 0, project, start)[0]
