"""From the matrices of an integer linear program to its result."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..aliases import ArrayLike, Bounds, Scalar
from ..core.result import Result
from ..core.solver import Solver
from ..inputs.arguments import read_bounds
from ..inputs.arrays import as_array
from ..inputs.matrices import read_dtype, read_rows, read_vector
from ..inputs.trees import Layout
from ..solvers.convex.simplex import Simplex
from ..solvers.integer.program import Program
from ..solvers.integer.solution import solve_integer_program
from ..tracing import kernel
from ..tracing.record import is_concrete
from .limits import read_tolerance

# The tableau is dense: at this size it takes 32 MB, and a pivot up to a few milliseconds.
_MAX_ENTRIES = 4_000_000
# A node costs about a nanosecond for each entry of the tableau, cuts included, and no less than
# that of the second size. So the default budget is a few minutes.
_BUDGET_ENTRIES, _LEAST_ENTRIES = 5e10, 25_000


def has_integers(integrality: ArrayLike, cost: ArrayLike) -> bool:
    """Whether some variable is an integer, or may be."""
    if integrality is None:
        return False
    flags = _read_integrality(integrality, read_vector(cost, "c", read_dtype(cost)).size)
    return not is_concrete(flags) or bool(np.any(np.asarray(flags)))


def solve_with_integers(
    cost: ArrayLike,
    equal: tuple[ArrayLike, ArrayLike],
    unequal: tuple[ArrayLike, ArrayLike],
    bounds: Bounds,
    integrality: ArrayLike,
    solver: Solver | None,
    tol: Scalar | None,
    max_iter: int | None,
) -> Result:
    if not (solver is None or isinstance(solver, Simplex)):
        raise ValueError(
            f"`solver` is {type(solver).__name__}, which cannot honour `integrality`: branch and"
            " bound runs on its own simplex method. Leave `solver` out."
        )
    dtype = read_dtype(cost, *equal, *unequal)
    c = read_vector(cost, "c", dtype)
    _require_modest(c.size, sum(np.size(side) for _, side in (equal, unequal) if side is not None))
    A, b = read_rows((_dense(equal[0]), equal[1]), "Ab", c)
    G, h = read_rows((_dense(unequal[0]), unequal[1]), "Gh", c)
    lower, upper = read_bounds(bounds, Layout.of(c, "c"))
    endless, rows = np.full(c.size, np.inf, dtype), b.size + h.size
    # The simplex needs a row to work on, so a last one always holds.
    program = Program(
        c,
        jnp.concatenate([A, G, np.zeros((1, c.size), dtype)]),
        jnp.concatenate(
            [-endless if lower is None else lower, b, np.full(h.size + 1, -np.inf, dtype)]
        ),
        jnp.concatenate([endless if upper is None else upper, b, h, endless[:1]]),
        jnp.pad(_read_integrality(integrality, c.size).astype(dtype), (0, rows + 1)),
    )
    if max_iter is None:
        max_iter = int(_BUDGET_ENTRIES / (c.size * rows + _LEAST_ENTRIES))
    found = solve_integer_program(program, read_tolerance(tol, max_iter), kernel.is_enabled())
    duals = found.multipliers.ineq
    multipliers = found.multipliers.replace(
        eq=None if equal[0] is None else duals[: b.size],
        ineq=None if unequal[0] is None else duals[b.size : rows],
    )
    return found.replace(multipliers=multipliers)


def _dense(matrix: Any) -> Any:
    if hasattr(matrix, "toarray"):
        return matrix.toarray()
    return matrix.todense() if hasattr(matrix, "todense") else matrix


def _read_integrality(value: ArrayLike, n: int) -> Any:
    flags = as_array(value, "integrality")
    if flags.shape not in ((), (n,)):
        raise ValueError(
            f"`integrality` has shape {flags.shape}, but there are {n} variables: give a boolean"
            " for each, or one for all."
        )
    if not is_concrete(flags):
        return jnp.broadcast_to(flags != 0, (n,))
    if not np.isin(np.asarray(flags), (0, 1)).all():
        raise ValueError(
            f"`integrality` must hold booleans, or 0 and 1, but holds {np.unique(flags)}. It is a"
            " mask and not a list of indices. Model a semi-continuous variable with a binary one."
        )
    return np.broadcast_to(np.asarray(flags) != 0, (n,))


def _require_modest(variables: int, rows: int) -> None:
    if variables * max(rows, variables // 8) > _MAX_ENTRIES:
        raise ValueError(
            f"Integer programs are dense here, and the limit is {_MAX_ENTRIES} entries and"
            f" {int((8 * _MAX_ENTRIES) ** 0.5)} variables; this one has {rows} rows of {variables}."
            " Use HiGHS, as scipy.optimize.milp."
        )
