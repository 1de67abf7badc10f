"""The Newton system of a convex program at an interior point, dense or sparse."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linalg.basics import epsilon, matmul
from ...linalg.dense import cholesky
from ...linalg.matrices import entrywise
from ...linalg.saddle import augmented, factor_saddle, ridged, solve_saddle
from ...linalg.sparse import ldl
from ...linalg.sparse.matrix import Sparse
from .cone_program import ConeProgram

Solve = Callable[[Array, Array], tuple[Array, Array]]


class Scaling(NamedTuple):
    """The map T with T s = T⁻ᵀz = `centre`: a diagonal for the linear rows, and a stack a block."""

    diagonal: Array
    curved: list[Any]
    centre: Array

    @classmethod
    def between(cls, program: ConeProgram, s: Array, z: Array) -> "Scaling":
        parts = zip(program.blocks, program.split(s), program.split(z), strict=True)
        curved = [jax.vmap(cone._scaling)(u, v) for (cone, _), u, v in parts]
        s, z = (jnp.where(program.is_equality, 1, v)[: program.linear_rows] for v in (s, z))
        centre = jnp.concatenate([jnp.sqrt(s * z), *(centre.reshape(-1) for _, centre in curved)])
        return cls(jnp.sqrt(z / s), [scaling for scaling, _ in curved], centre)

    def apply(
        self, program: ConeProgram, rows: Array, transpose: bool = False, inverse: bool = False
    ) -> Array:
        """T times a vector, or a dense matrix, with a row for each constraint."""
        columns = rows if rows.ndim > 1 else rows[:, None]
        linear, diagonal = columns[: program.linear_rows], self.diagonal[:, None]
        parts = [linear / diagonal if inverse else linear * diagonal]
        blocks = zip(program.blocks, self.curved, program.split(columns), strict=True)
        for (cone, _), scaling, part in blocks:
            mapped = jax.vmap(partial(cone._apply, transpose=transpose, inverse=inverse))
            parts.append(mapped(scaling, part).reshape(-1, columns.shape[1]))
        return jnp.concatenate(parts).reshape(rows.shape)


def factor(program: ConeProgram, scaling: Scaling) -> Solve:
    """A solver of Px + Āᵀz = top and Āx − z = bottom, for Ā = TA. Equalities have no z there."""
    return (_by_ldl if program.is_sparse else _by_cholesky)(program, scaling)


def _by_cholesky(program: ConeProgram, scaling: Scaling) -> Solve:
    scaled = scaling.apply(program, program.A)
    count, eps = program.equalities, epsilon(scaled)
    equal, conic, weight = scaled[:count], scaled[count:], jnp.ones((), scaled.dtype)
    normal = augmented(program.P + matmul(conic.T, conic), equal, weight)
    system = factor_saddle(cholesky(ridged(normal, eps**0.8)), equal, weight)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            x, z = found
            upper = top - matmul(program.P, x) - matmul(z, scaled)
            lower = bottom - matmul(scaled, x) + jnp.where(program.is_equality, 0, z)
            dx, dy = solve_saddle(system, upper + matmul(lower[count:], conic), lower[:count])
            return x + dx, z + jnp.concatenate([dy, matmul(conic, dx) - lower[count:]])

        return lax.fori_loop(0, 3, refine, (jnp.zeros_like(top), jnp.zeros_like(bottom)))

    return solve


def _by_ldl(program: ConeProgram, scaling: Scaling) -> Solve:
    linear = jnp.where(program.is_equality[: program.linear_rows], 0, 1 / scaling.diagonal**2)
    matrix, signs = saddle_matrix(program, linear, scaling.curved)
    system = ldl.Factored(matrix, ldl.RIDGE * signs, quasidefinite=True)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        bottom = scaling.apply(program, bottom, inverse=True)
        x, z = in_parts(lambda b: system.solve(b)[0], matrix, top, bottom)
        return x, scaling.apply(program, z, transpose=True, inverse=True)

    return solve


def saddle_matrix(program: ConeProgram, linear: Array, curved: list[Any]) -> tuple[Sparse, Array]:
    """[P, Aᵀ; A, −(TᵀT)⁻¹] and the signs of its pivots. Some cones add unknowns at its end.

    `linear` is the diagonal of (TᵀT)⁻¹ in the linear rows, and `curved` holds the cones' scalings.
    """
    n, m = program.q.size, program.b.size
    bottom = -jnp.pad(linear, (0, m - linear.size))
    parts = [ldl.saddle(program.P, program.A, jnp.zeros_like(program.q), bottom)]
    signs, start, order = [ldl.saddle_signs(n, m, linear.dtype)], n + linear.size, n + m
    for (cone, count), scalings in zip(program.blocks, curved, strict=True):
        extra = count * len(cone._extra_signs)
        own, added = start + np.arange(count * cone.size), order + np.arange(extra)
        places = jnp.asarray(np.c_[own.reshape(count, -1), added.reshape(count, extra // count)])
        blocks = jax.vmap(cone._compliance)(scalings)
        rows, columns = (
            jnp.take_along_axis(places, index, axis=1).astype(jnp.int32).reshape(-1)
            for index in (blocks.rows, blocks.columns)
        )
        start, order = start + own.size, order + extra
        parts.append(Sparse(rows, columns, blocks.values.reshape(-1), (order, order)))
        signs.append(jnp.asarray(np.tile(cone._extra_signs, count), linear.dtype))
    return Sparse.of_blocks((order, order), [(part, 0, 0) for part in parts]), jnp.concatenate(
        signs
    )


def face_matrix(program: ConeProgram, kept: Array, curved: list[Any]) -> tuple[Sparse, Array]:
    """The `saddle_matrix` that holds the kept linear rows exactly, and cuts the others loose."""
    held = program.replace(A=entrywise(lambda a, on: jnp.where(on, a, 0), program.A, kept))
    loose = jnp.where(kept, 0, jnp.ones_like(program.b))
    return saddle_matrix(held, loose[: program.linear_rows], curved)


def in_parts(
    solve: Callable[[Array], Array], matrix: Sparse, top: Array, bottom: Array
) -> tuple[Array, Array]:
    """x and z from a solver of `saddle_matrix`."""
    both = top.size + bottom.size
    found = solve(jnp.pad(jnp.concatenate([top, bottom]), (0, matrix.shape[0] - both)))
    return found[: top.size], found[top.size : both]
