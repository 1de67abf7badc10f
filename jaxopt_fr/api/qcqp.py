"""`solve_qcqp`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import kernel
from ..core.accuracy import default_tolerance
from ..core.batching import execute
from ..core.conditions import Solution, optimality_conditions
from ..core.implicit import Conditions, attach, has_derivative
from ..core.problem import Problem
from ..core.record import is_concrete
from ..core.result import Multipliers, Result
from ..core.status import Status, first_that_holds
from ..core.trees import Layout
from ..linalg.basics import all_finite, divide, dot, epsilon, largest, matmul
from ..solvers.convex import uvqcqp
from ..solvers.convex.subspaces import Quadratics
from ..solvers.convex.uvqcqp import Walk
from .inputs import read_bounds
from .matrices import read_array, read_dtype, read_hessians, require_small

_RAISE = 30.0


def solve_qcqp(
    P: Any,
    q: Any,
    r: Any,
    *,
    bounds: Any = None,
    x0: Any = None,
    penalty: Any = None,
    fast_mode: bool = True,
) -> Result:
    """Minimise φ₀(x) subject to φᵢ(x) ≤ 0 and bounds, where φᵢ = ½xᵀP[i]x + q[i]ᵀx + r[i].

    The method is the thesis's UVQCQP (chapter 9), which minimises φ₀ + σ·Σ max(0, φᵢ) with exact
    searches. Use it for small convex programs, alone or in batches. The solution is differentiable
    in all the data. `multipliers.ineq` has an entry for each constraint.

    Args:
        P: The m + 1 semidefinite matrices, the objective's first, with shape (m + 1, n, n).
        q, r: The vectors, with shape (m + 1, n), and the constants, with shape (m + 1,).
        bounds: `(lower, upper)`, each a number or a vector.
        x0: The start; by default zero.
        penalty: A fixed σ. The penalised function is then the problem, `fun` is its value, and a
            success may violate constraints. By default σ is raised until they hold.
        fast_mode: Whether steps follow the curved constraints, which cures the Maratos effect.
    """
    dtype = read_dtype(P, q, r, x0)
    q, r = read_array(q, "q", dtype), read_array(r, "r", dtype)
    if q.ndim != 2 or q.size == 0 or r.shape != q.shape[:1]:
        raise ValueError(
            f"`q` has shape {q.shape} and `r` has shape {r.shape}, but they must be (m + 1, n) and"
            " (m + 1,): the objective, then each constraint."
        )
    require_small(q.shape[1], len(q))
    layout = Layout.of(q[0], "x")
    start = layout.spread(x0, 0.0, "x0")
    if penalty is not None and is_concrete(penalty) and not (np.ndim(penalty) == 0 and penalty > 0):
        raise ValueError(f"`penalty` must be a positive number, not {penalty!r}.")
    data = _Data(
        Quadratics(read_hessians(P, (*q.shape, q.shape[1]), dtype), q, r),
        *read_bounds(bounds or (None, None), layout),
        None if penalty is None else jnp.asarray(penalty, dtype),
    )
    return _solve(data, start, bool(fast_mode), kernel.is_enabled())


class _Data(NamedTuple):
    quadratics: Quadratics
    lower: Array
    upper: Array
    penalty: Array | None


@partial(jax.jit, static_argnames=("fast_mode", "fast"))
def _solve(data: _Data, start: Array, fast_mode: bool, fast: bool) -> Result:
    matrices = data.quadratics.matrices
    data = data._replace(quadratics=data.quadratics._replace(matrices=(matrices + matrices.mT) / 2))
    found = execute(partial(_search, fast_mode=fast_mode), data, start, fast=fast)
    paid, pulls = found.aux, found.multipliers
    solution = Solution(
        found.x, found.fun, start[:0], jnp.where(paid, 0, pulls.ineq), pulls.lower - pulls.upper
    )
    x, fun, _, ineq, bound, _ = attach(
        _conditions, (data, paid), solution, has_derivative(found.status)
    )
    ineq = ineq if data.penalty is None else jnp.where(paid, data.penalty, ineq)
    pulls = Multipliers(None, ineq, jnp.where(bound > 0, bound, 0), jnp.where(bound < 0, -bound, 0))
    return found.replace(x=x, fun=fun, multipliers=pulls, aux=None)


def _conditions(given: tuple[_Data, Array], solution: Solution) -> Conditions:
    """Those of the smooth program in which the violated constraints are part of the objective."""
    (quadratics, lower, upper, penalty), paid = given

    def objective(x: Array) -> Array:
        values = quadratics.at(x)[0]
        return (
            values[0]
            if penalty is None
            else values[0] + penalty * jnp.sum(jnp.where(paid, values[1:], 0))
        )

    problem = Problem(objective, ineq=lambda x: quadratics.at(x)[0][1:], lower=lower, upper=upper)
    return optimality_conditions(problem, solution, lambda x: None, solution.fun)


def _search(data: _Data, start: Array, fast_mode: bool) -> Result:
    quadratics, box, tol = data.quadratics, (data.lower, data.upper), default_tolerance(start)
    start = jnp.clip(start, *box)
    sizes = jnp.max(quadratics.magnitudes(jnp.abs(start) + 1)[1], axis=1)
    natural = divide(jnp.where(sizes[0] > 0, sizes[0], 1), sizes[1:], 1.0)

    def is_violated(x: Array) -> Array:
        bulk, forces = quadratics.magnitudes(x)
        return (
            quadratics.at(x)[0] > tol * bulk + epsilon(x) * jnp.sum(forces, axis=1) * largest(x)
        )[1:]

    def solve(carry: tuple[Walk, Array]) -> tuple[Walk, Array]:
        last, sigma = carry
        origin = jnp.where(uvqcqp.is_unbounded(start, last), start, last.x)
        walk = uvqcqp.minimise(
            quadratics.weighted(_RAISE * sigma * natural), origin, box, fast_mode
        )
        return walk._replace(
            nit=walk.nit + last.nit, passes=walk.passes + last.passes
        ), _RAISE * sigma

    def unfinished(carry: tuple[Walk, Array]) -> Array:
        return (carry[0].passes == 0) | (jnp.any(is_violated(carry[0].x)) & (carry[1] < tol**-1.25))

    if data.penalty is None:
        walk, sigma = lax.while_loop(
            unfinished, solve, (uvqcqp.start(quadratics, start, box), jnp.ones_like(sizes[0]))
        )
        weights = sigma * natural
    else:
        weights = jnp.full_like(natural, data.penalty)
        walk = uvqcqp.minimise(quadratics.weighted(weights), start, box, fast_mode)

    x, pulls, paid = walk.x, walk.shares * weights, is_violated(walk.x)
    (values, gradients), forces = quadratics.at(x), quadratics.magnitudes(x)[1]
    slope, force = (
        gradients[0] + matmul(pulls, gradients[1:]),
        forces[0] + matmul(pulls, forces[1:]),
    )
    left = Problem(lower=box[0], upper=box[1]).projected(x, slope)
    stationary = jnp.all(
        jnp.abs(left) <= tol**0.625 * (force + tol**0.5 * jnp.maximum(largest(force), sizes[0]))
    )
    status = first_that_holds(
        (~all_finite(*quadratics, x), Status.NON_FINITE),
        (jnp.any(box[0] > box[1]) | (jnp.any(paid) & (data.penalty is None)), Status.INFEASIBLE),
        (uvqcqp.is_unbounded(start, walk), Status.UNBOUNDED),
        (stationary, Status.CONVERGED),
        (walk.optimal, Status.STALLED),
        otherwise=Status.MAX_ITER,
    )
    excess = jnp.maximum(values[1:], 0)
    return Result(
        x=x,
        fun=values[0] + (0 if data.penalty is None else dot(weights, excess)),
        status=status,
        nit=walk.nit,
        nfev=walk.passes,
        njev=walk.passes,
        optimality=largest(left),
        violation=largest(excess),
        multipliers=Multipliers(
            None, pulls, jnp.maximum(slope - left, 0), jnp.maximum(left - slope, 0)
        ),
        aux=paid,
    )
