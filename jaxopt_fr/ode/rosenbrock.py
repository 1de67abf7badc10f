"""One step of the linearly implicit methods, for stiff systems and mass matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.basics import diagonal, divide, matmul, put, tiny
from ..linalg.dense import solver_of
from ..tracing.modes import jacobian_columns
from .methods import Field, Method, Step, in_stages, mix
from .sparsity import SparseField
from .tableaus import RODAS, RODAS5P, RosenbrockTableau

# Where the interpolant is checked. Its error may be odd about the middle, and so vanish there.
_CHECKED_AT = 0.65

# Up to this order the inverse is written in `lax`, so that merely holding a stiff method in reserve
# does not take a non-stiff model off the CPU fast path.
KERNEL_ORDER = 64


class Rosenbrock(Method):
    """Hairer and Wanner's RODAS: adaptive, L-stable and of order 4, for stiff systems.

    Each step factorises one Jacobian, which JAX supplies, and needs no Newton iteration.
    The default method turns to a relative of order 5 when it meets stiffness, and is usually
    faster. This one has no options.
    """

    error_order = 4
    is_explicit = False
    tableau: ClassVar[RosenbrockTableau] = RODAS

    def step(
        self, f: Field, t: Array, y: Array, slope: Array, h: Array, mass: Array | None = None
    ) -> Step:
        def weigh(v: Array) -> Array:
            return v if mass is None else matmul(mass, v)

        gamma, (*table, shapes) = self.tableau.gamma, _passes(self.tableau, y.dtype)
        solve, damp = _stage_solver(f, t, y, slope, h, mass, gamma)
        drift = h * jax.jvp(lambda s: f(s, y), (t,), (jnp.ones_like(t),))[1]

        # The stages are divided by h, so that a step of length zero is harmless.
        def stage(carry: tuple[Array, Array], row: Any) -> tuple[Array, Array]:
            (stages, value), (i, coupling, weight, node, point) = carry, row
            stages = put(stages, i, solve(value + weigh(mix(coupling, stages)) + weight * drift))
            return stages, f(t + node * h, y + h * mix(point, stages))

        blank = jnp.zeros((len(table[0]), y.size), y.dtype)
        stages, last = in_stages(stage, (blank, slope), table)
        change, first, final, quartic = (mix(weights, stages) for weights in shapes)
        shape = h * change, first, final, h * quartic
        return Step(y + shape[0], last, shape, h * stages[-2:], damp)


class Rodas5P(Rosenbrock):
    """Steinebach's method of order 5, which keeps its order on stiff and algebraic problems."""

    error_order = 5
    tableau = RODAS5P


def _passes(tableau: RosenbrockTableau, dtype: np.dtype) -> list[np.ndarray]:
    """The coefficients of each pass, which solves for a stage and then evaluates the next point.

    A stiff state can be exact at the end of a step and far off within it. So one more pass solves
    for the interpolant's defect, which estimates that error, and evaluates the slope at the end.
    """
    size, theta = len(tableau.drift) + 1, _CHECKED_AT

    def matrix(*rows: tuple[float, ...]) -> np.ndarray:
        return np.array([[*row, *[0.0] * (size - len(row))] for row in rows])

    shapes = matrix((*tableau.rows[-1], 1.0), *tableau.dense)
    powers = np.arange(4)
    value = theta ** (powers + (powers == 0)) * np.where(powers == 0, 1, 1 - theta)
    rate = np.where(powers == 0, 1, theta ** (powers - 1.0) * (powers - (powers + 1) * theta))
    coupling = np.vstack([matrix((), *tableau.coupling), -rate @ shapes])
    points = np.vstack([matrix(*tableau.rows), value @ shapes, shapes[0]])
    change, a, b, c = shapes
    shapes = np.stack([change, change + a, change - a - b - c, -c])
    columns = coupling, [*tableau.drift, 0.0], [*tableau.nodes, theta, 1.0], points, shapes
    return [np.arange(size, dtype=np.int32), *(np.asarray(column, dtype) for column in columns)]


def _stage_solver(
    field: Field, t: Array, y: Array, slope: Array, h: Array, mass: Array | None, gamma: float
) -> tuple[Callable[[Array], Array], Callable[[Array, Array], Array]]:
    """The solve with M/γ − hJ, and a bound on what it makes of noise in its right-hand side."""
    f = partial(field, t)
    if isinstance(field, SparseField):
        # No rows are exchanged. A poor pivot spoils the last stage, which is the error's estimate,
        # and the shorter step that follows brings the matrix nearer to the identity.
        jacobian = field.sparsity.jacobian(f, y)
        identity = jnp.asarray(np.arange(jacobian.size) < y.size, y.dtype)
        entries = lax.stop_gradient(identity / gamma - h * jacobian)
        pivots, inverse = entries[: y.size], field.sparsity.elimination.solver(entries, y.size)
    else:
        weights = jnp.eye(y.size, dtype=y.dtype) if mass is None else mass
        matrix = lax.stop_gradient(weights / gamma - h * jacobian_columns(f, y)[1].T)
        sizes = lax.stop_gradient(jnp.abs(y) + jnp.abs(h * slope)) + tiny(y) ** 0.25
        pivots, inverse = diagonal(matrix), _dense_solver(matrix, sizes)

    def product(v: Array) -> Array:
        return (v if mass is None else matmul(mass, v)) / gamma - h * jax.jvp(f, (y,), (v,))[1]

    def solve(b: Array) -> Array:
        return lax.custom_linear_solve(
            product, b, lambda _, r: inverse(r, False), lambda _, r: inverse(r, True)
        )

    def damp(size: Array, sample: Array) -> Array:
        # The signs matter: the rounding of a fast reaction cancels from the slow totals.
        alone = divide(size, jnp.abs(pivots)) if mass is None else 0
        return h * jnp.maximum(jnp.abs(inverse(sample, False)), alone) / gamma

    return solve, damp


def _dense_solver(matrix: Array, sizes: Array) -> Callable[[Array, bool], Array]:
    """Pivots are chosen as if each state were of size one, whatever its units."""
    rows = divide(1.0, jnp.max(jnp.abs(matrix) * sizes[None, :], axis=1), 1.0)
    inverse = solver_of(rows[:, None] * matrix, KERNEL_ORDER)
    return lambda b, transpose: rows * inverse(b, True) if transpose else inverse(rows * b, False)
