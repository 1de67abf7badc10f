"""The solve of a conic program whose matrices are operators: scale, run, and attach derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence.accuracy import scattered
from ...core.implicit.rule import Conditions, attach, has_derivative
from ...core.loop import Limits, run
from ...core.result import Multipliers, Result
from ...core.solver import State
from ...core.status import Status
from ...linalg.basics import divide, dot, epsilon, largest, matmul, norm
from ...linalg.krylov import conjugate_gradient, least_squares_solver
from ...linalg.matrices import scaled
from ...tracing.compiling import compiled
from .cone_program import ConeProblem, ConeProgram, result_of
from .frames import Units
from .operator_splitting import OperatorSplitting
from .sensitivity import Solution

# Products with this many vectors of random signs give each row's length to about a quarter.
_PROBES, _SWEEPS = 8, 4
# Conjugate gradients find the ends of a spectrum first, and so any negative curvature of note.
_CONVEXITY_STEPS = 50


@compiled
def solve_by_products(program: ConeProgram, limits: Limits) -> Result:
    """The flat result. It is `NOT_CONVEX` also if an operator is not linear."""
    distant = program.is_distant
    rows = jnp.where(distant, 0, jnp.ones_like(program.b))
    program = program.replace(
        A=scaled(program.A, rows, jnp.ones_like(program.q)), b=jnp.where(distant, 1, program.b)
    )
    held, limits = lax.stop_gradient((program, limits))
    units = _units(held)
    balanced = _in_units(held, units)
    convex = _is_convex(balanced)
    state = _solved(balanced, limits, convex)
    status = jnp.where(
        convex | (state.status == Status.NON_FINITE), state.status, Status.NOT_CONVEX
    )
    x, z = state.x * units.x, state.ineq * units.rows * units.fun
    found = result_of(held, x, z, state.grad * units.x, status, state.nit, state.nfev)
    solution = Solution(x, found.multipliers.ineq, found.fun)
    x, z, fun = attach(_conditions, (program, units), solution, has_derivative(status))
    return found.replace(x=x, fun=fun, multipliers=Multipliers(None, z, None, None))


def _solved(program: ConeProgram, limits: Limits, convex: Array) -> State:
    """The last state. After a ray of endless descent, a second run looks for a feasible point."""
    solver, start = OperatorSplitting(), jnp.zeros_like(program.q)
    budget = jnp.where(convex, solver.budget if limits.max_iter is None else limits.max_iter, 0)

    def attempt(last: State) -> State:
        probing = last.status == Status.UNBOUNDED
        problem = ConeProblem(program=program.replace(q=jnp.where(probing, 0, program.q)))
        found, _ = run(solver, problem, start, limits.replace(max_iter=budget - last.nit))
        feasible = probing & (found.status == Status.CONVERGED)
        return found.counted(last.nfev, last.njev, iterated=False).replace(
            nit=found.nit + last.nit,
            status=jnp.where(feasible, last.status, found.status),
            grad=jnp.where(probing, last.grad, found.grad),
            memory=(found.status == Status.UNBOUNDED) & ~probing,
        )

    first = State.at(start, jnp.array(True), ineq=jnp.zeros_like(program.b))
    return lax.while_loop(lambda last: last.memory, attempt, first)


def _row_lengths(product: Callable[[Array], Array], like: Array) -> Array:
    signs = jax.random.rademacher(jax.random.key(0), (_PROBES, like.size), like.dtype)
    # Unequal sizes keep the entries of a short row from cancelling in every probe.
    return jnp.sqrt(jnp.mean(lax.map(product, signs * scattered(like)[None, :]) ** 2, axis=0))


def _units(program: ConeProgram) -> Units:
    """Ruiz's equilibration from random products, and then the typical sizes of b and q."""

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = factors
        A = scaled(program.A, rows, columns)
        rows = divide(rows, program.evened(_row_lengths(partial(matmul, A), columns)), rows)
        A = scaled(program.A, rows, columns)
        return rows, divide(columns, _row_lengths(lambda z: matmul(z, A), rows), columns)

    ones = jnp.ones_like(program.b), jnp.ones_like(program.q)
    rows, columns = lax.fori_loop(0, _SWEEPS, sweep, ones)
    bend = largest(_row_lengths(partial(matmul, scaled(program.P, columns, columns)), columns))
    slope = largest(program.q * columns)
    # The size of x is the way to the rows that zero violates, or else to the nearest limit.
    travel, heights = largest(program.outside(program.b * rows)), jnp.abs(program.b * rows)
    nearest = jnp.min(jnp.where(heights > 0, heights, jnp.inf), initial=jnp.inf)
    size = jnp.where(travel > 0, travel, jnp.minimum(nearest, divide(slope, bend, jnp.inf)))
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    fun = jnp.maximum(slope * size, bend * size**2)
    return Units(columns * size, rows / size, jnp.where(fun > 0, fun, 1))


def _in_units(program: ConeProgram, units: Units) -> ConeProgram:
    return program.replace(
        P=scaled(program.P, units.x / units.fun, units.x),
        q=program.q * units.x / units.fun,
        A=scaled(program.A, units.rows, units.x),
        b=program.b * units.rows,
    )


def _is_convex(program: ConeProgram) -> Array:
    """Whether A and P are linear, P is symmetric, and no direction that is tried curves down."""
    u, w, slack = scattered(program.q), scattered(program.b), epsilon(program.q) ** 0.5
    image, bent, v = matmul(program.A, u), matmul(program.P, u), jnp.roll(u, 1) ** 3
    pairs = [(image, w, matmul(w, program.A), u), (bent, v, matmul(program.P, v), u)]
    agree = [
        jnp.abs(dot(a, b) - dot(c, d)) <= slack * (norm(a) * norm(b) + norm(c) * norm(d))
        for a, b, c, d in pairs
    ]
    found = conjugate_gradient(
        lambda d: matmul(program.P, d) + slack * d, u, slack, _CONVEXITY_STEPS
    )
    return agree[0] & agree[1] & found.interior


def _conditions(data: tuple[ConeProgram, Units], solution: Solution) -> Conditions:
    """Stationarity, and the duals as a fixed point of their projection, in balanced units."""
    (stated, units), n = data, solution.x.size
    program = _in_units(stated, units)

    def residual(unknowns: Array) -> Array:
        x, z = unknowns[:n], unknowns[n:]
        projected = program.outside(program.b - matmul(program.A, x) - z)
        return jnp.concatenate([program.slope(x, z), z + projected])

    def outputs(unknowns: Array) -> Solution:
        x = unknowns[:n] * units.x
        return Solution(x, unknowns[n:] * units.rows * units.fun, stated.value(x))

    unknowns = jnp.concatenate([solution.x / units.x, solution.z / units.rows / units.fun])
    return Conditions(
        unknowns, residual, outputs, solver=lambda: least_squares_solver(residual, unknowns)
    )
