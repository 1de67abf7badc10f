"""The conditions that the solution of a convex program is differentiated by."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.implicit.rule import Conditions
from ...linalg.basics import divide, epsilon, largest, matmul
from ...linalg.sparse import ldl
from . import frames
from .cone_program import ConeProgram
from .newton_system import face_matrix, in_parts


class Solution(NamedTuple):
    x: Array
    z: Array
    fun: Array


def conditions(data: tuple[ConeProgram, Array], solution: Solution) -> Conditions:
    """Stationarity, and complementarity: by active set for linear rows, and s∘z = 0 in a cone."""
    (program, active), n = data, solution.x.size
    linear = program.linear_rows

    def residual(unknowns: Array) -> Array:
        x, z = unknowns[:n], unknowns[n:]
        slack = program.b - matmul(program.A, x)
        rows = jnp.where(active, slack, z)[:linear]
        multipliers = jnp.where(active | (jnp.arange(z.size) >= linear), z, 0)
        return jnp.concatenate(
            [program.slope(x, multipliers), program.by_cone(rows, _complementarity, slack, z)]
        )

    def outputs(unknowns: Array) -> Solution:
        return Solution(unknowns[:n], unknowns[n:], program.value(unknowns[:n]))

    solver = partial(_sparse_solver, program, active, solution) if program.is_sparse else None
    unknowns = jnp.concatenate([solution.x, solution.z])
    return Conditions(unknowns, residual, outputs, dense=True, solver=solver)


def _complementarity(cone: Any, slack: Array, z: Array) -> Array:
    return cone._product(slack, z)


def _sparse_solver(
    program: ConeProgram, active: Array, solution: Solution
) -> Callable[[Array, bool], Array]:
    """Solves with the Jacobian of the conditions, by the interior-point method's own system.

    On the central path, z∘ds + s∘dz = r is the same as ds + (TᵀT)⁻¹dz = r / z.
    """
    program, (x, z, _) = lax.stop_gradient((program, solution))
    linear = program.linear_rows
    slack, z = _centred(program, program.b - matmul(program.A, x), z)
    parts = zip(program.blocks, program.split(slack), program.split(z), strict=True)
    scalings = [jax.vmap(cone._scaling)(u, v)[0] for (cone, _), u, v in parts]
    matrix, signs = face_matrix(program, active | (np.arange(z.size) >= linear), scalings)
    system = ldl.Equilibrated.of(matrix, signs)

    def divided(rows: Array) -> Array:
        return -program.by_cone(rows[:linear], lambda cone, *v: cone._division(*v), z, rows)

    def solve(b: Array, transpose: bool) -> Array:
        top, bottom = b[: x.size], b[x.size :]
        top, bottom = in_parts(system.solve, matrix, top, bottom if transpose else divided(bottom))
        return jnp.concatenate([top, divided(bottom) if transpose else bottom])

    return solve


def _centred(program: ConeProgram, slack: Array, z: Array) -> tuple[Array, Array]:
    """The nearest slacks and duals on the central path, at √ε from the boundary of each cone."""
    if not program.blocks:
        return slack, z
    rows = frames.balance(program).rows
    units = largest(slack * rows) / rows, largest(z / rows) * rows
    sizes = [
        jnp.maximum(program.evened(jnp.abs(v)), epsilon(z) ** 0.125 * jnp.where(u > 0, u, 1))
        for v, u in zip((slack, z), units, strict=True)
    ]
    difference, weight = divide(z, sizes[1]) - divide(slack, sizes[0]), epsilon(z) ** 0.5

    def positive(values: Array) -> Array:
        larger = (jnp.abs(values) + jnp.sqrt(values**2 + 4 * weight)) / 2
        return jnp.where(values > 0, larger, weight / larger)

    def part(v: Array) -> Array:
        return program.by_cone(v[: program.linear_rows], lambda k, u: k._spectral(positive, u), v)

    return part(-difference) * sizes[0], part(difference) * sizes[1]
